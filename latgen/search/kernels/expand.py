"""The start of a step: each hypothesis lists the arcs that it may take, and stays where it is.

The best one leads: it stays and takes its likeliest arcs at once, and so sets the cutoff. Its other
arcs wait with everyone else's.
"""

import warp as wp

from latgen.graph.graph import BUCKETS, NO_ARC, NO_STATE, ROLE_BITS
from latgen.lm.kernels import prefetch
from latgen.search.kernels import layout as at
from latgen.search.kernels.layout import Candidate, LaneRef, Link, ModelRef
from latgen.search.kernels.links import expect_word, look_past, offer, take
from latgen.search.kernels.look_ahead import least_cost, look_ahead, open_buckets
from latgen.search.kernels.rows import FAR
from latgen.search.kernels.timing import is_worth_a_blank, is_worth_repeating

_LEAD_GRAINS = 35  # how far behind its best arc a likely one may be


@wp.func(inline=True)
def _stay_on(model: ModelRef, lane: LaneRef, index: int, token: int, cutoff: int) -> int:
    step = lane.counts[at.STEP]
    hyp = lane.hyps[index]
    score = (
        hyp.score - lane.counts[at.SHIFT] + int(lane.token_scores[step * model.num_tokens + token])
    )
    ahead = hyp.priority - hyp.score  # which sure blanks do not change
    if lane.steps[step].best_token != at.NEVER:
        ahead = look_ahead(model, lane, step + 1, hyp.state, token)
    if score + ahead >= cutoff:
        link = Link(index, 0, score, hyp.first_cohyp, hyp.num_cohyps, 0, at.STAYS, 0.0)
        offer(model, lane, link, hyp.state, token, ahead)
    return score + ahead


@wp.func(inline=True)
def stay(model: ModelRef, lane: LaneRef, index: int, first_cutoff: int, leads: bool) -> int:
    """Read a blank, or the last token again."""
    step = lane.counts[at.STEP]
    hyp = lane.hyps[index]
    cutoff = int(first_cutoff)
    if model.blank == at.NONE or (index == lane.counts[at.BEST_HYP] and not leads):
        return cutoff
    may_repeat = hyp.token != model.blank and lane.steps[step].best_token != at.NEVER
    repeats = may_repeat and is_worth_repeating(model, lane, step, hyp.token)
    for way in range(wp.where(is_worth_a_blank(model, lane, step, hyp), 0, 1), 1 + int(repeats)):
        priority = _stay_on(model, lane, index, wp.where(way == 0, model.blank, hyp.token), cutoff)
        cutoff = wp.where(leads, wp.max(cutoff, priority - model.beam), cutoff)
    return cutoff


@wp.func(inline=True)
def _propose(model: ModelRef, lane: LaneRef, candidate: Candidate, destination: int) -> None:
    prefetch(model.states.ptr, destination, at.STATE_BYTES)
    prefetch(model.arc_costs.ptr, wp.min(destination, model.states_with_rows), BUCKETS)
    position = wp.atomic_add(lane.counts, at.CANDIDATES, 1)
    if position < lane.rooms[at.CANDIDATES_FULL]:
        lane.candidates[position] = candidate
    else:
        lane.counts[at.FULL] = at.CANDIDATES_FULL


@wp.func(inline=True)
def expand(model: ModelRef, lane: LaneRef, index: int, first_cutoff: int, leads: bool) -> int:
    step = lane.counts[at.STEP]
    hyp = lane.hyps[index]
    start = hyp.score - lane.counts[at.SHIFT]
    cutoff = int(first_cutoff)
    repeated = wp.where(model.blank != at.NONE, hyp.token, at.NONE)
    lm_scale = model.lm_scale * float(at.UNIT)
    fallen = float(0.0)
    current = wp.where(lane.steps[step].best_token == at.NEVER, NO_STATE, hyp.state)
    while current != NO_STATE:
        record = model.states[current]
        most = at.cost_of(model, float(cutoff - start) - fallen * lm_scale)
        buckets = open_buckets(model, current, record, lane.costs, step, most)
        if index == lane.counts[at.BEST_HYP]:
            most = least_cost(model, current, record, lane.costs, step) + _LEAD_GRAINS
            leading = open_buckets(model, current, record, lane.costs, step, wp.min(most, FAR))
            buckets = buckets & wp.where(leads, leading, ~leading)
        following = int(NO_ARC)
        while following != NO_ARC or buckets != wp.uint64(0):
            place = wp.where(following == NO_ARC, at.head_arc(record, buckets), following)
            buckets = wp.where(following == NO_ARC, at.without_lowest(buckets), buckets)
            arc = model.arcs[place]
            least_gain = float(cutoff - start)
            weight = (fallen + arc.score) * lm_scale
            bound = weight - float(
                int(lane.costs[step * BUCKETS + at.bucket_of(arc)]) * model.grain
            )
            following = wp.where(bound < least_gain, NO_ARC, arc.next)
            token = arc.symbol >> ROLE_BITS
            gain = weight + lane.token_scores[step * model.num_tokens + token]
            if gain < least_gain:
                continue
            score = start + int(wp.min(gain, at.LARGEST_WEIGHT))
            if score < cutoff or token == repeated:
                continue
            candidate = Candidate(index, place, score, fallen + arc.score, 0)
            if not leads:
                _propose(model, lane, candidate, arc.destination)
                continue
            candidate.look_ahead = look_past(model, lane, candidate, cutoff)
            if candidate.look_ahead != at.FAILS:
                if arc.word != 0:
                    expect_word(model, lane, candidate, cutoff)
                cutoff = wp.max(cutoff, take(model, lane, candidate, cutoff) - model.beam)
        fallen += record.fallback_score
        current = record.fallback
    return cutoff
