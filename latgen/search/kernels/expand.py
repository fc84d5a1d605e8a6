"""The first half of a step: each hypothesis offers links to the hypotheses that it leads to."""

import warp as wp

from latgen.graph.graph import NO_ARC, NO_STATE, ROLE_BITS, ROLE_MASK
from latgen.lm.kernels import look_up
from latgen.search.kernels import layout as at
from latgen.search.kernels.layout import Cohyp, Lane, Link, Model, State, Touched
from latgen.search.kernels.look_ahead import look_ahead

_SCRAMBLE = wp.uint64(0x9E3779B97F4A7C15)


@wp.func(inline=True)
def offer(model: Model, lane: Lane, link: Link, state: int, token: int, ahead: int) -> None:
    """Chain a link to its destination's slot in the table."""
    index = wp.atomic_add(lane.counts, at.LINKS, 1)
    if index >= lane.links.shape[0]:
        lane.counts[at.FULL] = at.LINKS_FULL
        return
    # One slot per link at most, so the table stays half empty and probing ends.
    if index - lane.counts[at.LINKS_AT_OPEN] >= lane.touched.shape[0]:
        lane.counts[at.FULL] = at.TABLE_FULL
        return
    key = wp.int64(state) * wp.int64(model.num_tokens) + wp.int64(token)
    if model.lm_state_stride != wp.int64(0):
        key += model.lm_state_stride * wp.int64(lane.cohyps[link.first_cohyp].lm_state)
    mask = 2 * lane.touched.shape[0] - 1
    slot = int((wp.uint64(key) * _SCRAMBLE) >> wp.uint64(34)) & mask
    held = wp.atomic_cas(lane.table, 2 * slot, wp.int64(at.NONE), key)
    while held != key and held != wp.int64(at.NONE):
        slot = (slot + 1) & mask
        held = wp.atomic_cas(lane.table, 2 * slot, wp.int64(at.NONE), key)
    if held != key:
        lane.touched[wp.atomic_add(lane.counts, at.TOUCHED, 1)] = Touched(slot, state, token, ahead)
    link.next = int(wp.atomic_exch(lane.table, 2 * slot + 1, wp.int64(index)))
    lane.links[index] = link
    wp.atomic_max(lane.ranks, at.BEST_RANK, at.rank(link.score + ahead, int(key)))


@wp.func(inline=True)
def read_word(model: Model, lane: Lane, link: Link, least_offset: int) -> Link:
    """Give a link its own co-hypotheses: its source's, moved past its word in the LM."""
    count = int(1)
    while count < link.num_cohyps and lane.cohyps[link.first_cohyp + count].offset >= least_offset:
        count += 1
    first = wp.atomic_add(lane.counts, at.COHYPS, count)
    if first + count > lane.cohyps.shape[0]:
        lane.counts[at.FULL] = at.COHYPS_FULL
        return link
    unigram = model.lm.successors[link.word].score
    best = int(at.LOWEST)
    for i in range(count):
        before = lane.cohyps[link.first_cohyp + i]
        score, lm_state = look_up(model.lm, before.lm_state, link.word)
        offset = before.offset + at.fixed(score - unigram, model.lm_scale)
        lane.cohyps[first + i] = Cohyp(lm_state, offset, score - unigram)
        best = wp.max(best, offset)
    for i in range(first, first + count):
        lane.cohyps[i].offset = lane.cohyps[i].offset - best
    link.score = link.score + best - at.fixed(model.word_penalty, 1.0)
    link.first_cohyp = first
    link.num_cohyps = count
    return link


@wp.func(inline=True)
def open_buckets(model: Model, lane: Lane, step: int, state: State, least_gain: float) -> wp.uint64:
    """The state's buckets whose best arc may gain enough. Most fail, so no branch tests them."""
    left = state.buckets & lane.token_masks[step * at.LEVELS + at.level_of(model, least_gain)]
    passed = wp.uint64(0)
    while left != wp.uint64(0):
        arc = model.arcs[at.head_arc(state, left)]
        gain = arc.score * (model.lm_scale * float(at.UNIT))
        gain += lane.bucket_scores[step * model.num_buckets + at.bucket_of(arc)]
        passed = passed | (wp.uint64(gain >= least_gain) << wp.uint64(at.bucket_of(arc)))
        left = at.without_lowest(left)
    return passed


@wp.func(inline=True)
def expand(model: Model, lane: Lane, index: int, first_cutoff: int, is_best: bool) -> int:
    """Offer the links that reach the cutoff. The best hypothesis raises it, and returns it."""
    step = lane.counts[at.STEP]
    row = step * model.num_tokens
    hyp = lane.hyps[index]
    start = hyp.score - lane.hyps[lane.counts[at.BEST_HYP]].priority
    cutoff = int(first_cutoff)

    is_ctc = model.blank != at.NONE
    repeated = wp.where(is_ctc, hyp.token, at.NONE)
    for stay in range(wp.where(is_ctc, wp.where(hyp.token == model.blank, 1, 2), 0)):
        token = wp.where(stay == 0, model.blank, hyp.token)
        if lane.token_scores[row + token] >= float(cutoff - start):
            score = start + int(lane.token_scores[row + token])
            ahead = look_ahead(model, lane, step + 1, hyp.state, token, cutoff - score)
            if score + ahead >= cutoff:
                link = Link(index, 0, score, hyp.first_cohyp, hyp.num_cohyps, 0, at.STAYS, 0.0)
                offer(model, lane, link, hyp.state, token, ahead)
                if is_best:
                    cutoff = wp.max(cutoff, score + ahead - model.beam)

    lm_scale = model.lm_scale * float(at.UNIT)
    fallen = float(0.0)
    current = wp.where(lane.steps[step].best_token == at.NEVER, NO_STATE, hyp.state)
    while current != NO_STATE:
        record = model.states[current]
        least_gain = float(cutoff - start - model.word_margin)
        buckets = open_buckets(model, lane, step, record, least_gain - fallen * lm_scale)
        following = int(NO_ARC)
        while following != NO_ARC or buckets != wp.uint64(0):
            if following == NO_ARC:
                following = at.head_arc(record, buckets)
                buckets = at.without_lowest(buckets)
            arc = model.arcs[following]
            least_gain = float(cutoff - start - model.word_margin)
            weight = (fallen + arc.score) * lm_scale
            bound = weight + lane.bucket_scores[step * model.num_buckets + at.bucket_of(arc)]
            following = wp.where(bound < least_gain, NO_ARC, arc.next)
            token = arc.symbol >> ROLE_BITS
            gain = weight + lane.token_scores[row + token]
            if gain < least_gain:
                continue
            score = start + int(wp.min(gain, at.LARGEST_WEIGHT))
            # The LM may like a word better than the unigram does, so words get a margin.
            needed = cutoff - score - wp.where(arc.word != 0, model.word_margin, 0)
            if needed > 0 or token == repeated:
                continue
            ahead = look_ahead(model, lane, step + 1, arc.destination, token, needed)
            if ahead < needed:
                continue
            role = arc.symbol & ROLE_MASK
            link = Link(
                index, 0, score, hyp.first_cohyp, hyp.num_cohyps, arc.word, role, fallen + arc.score
            )
            if arc.word != 0:
                link = read_word(model, lane, link, needed - ahead)
            if link.score + ahead >= cutoff:
                offer(model, lane, link, arc.destination, token, ahead)
                if is_best:
                    cutoff = wp.max(cutoff, link.score + ahead - model.beam)
        fallen += record.fallback_score
        current = record.fallback
    return cutoff
