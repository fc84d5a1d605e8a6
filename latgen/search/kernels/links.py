"""Turns candidates into links: the look-ahead, the LM, and the table of destinations."""

import warp as wp

from latgen.graph.graph import ROLE_BITS, ROLE_MASK
from latgen.lm.kernels import CONTEXT_BYTES, expect_look_up, look_up, prefetch
from latgen.search.kernels import layout as at
from latgen.search.kernels.layout import (
    Candidate,
    Cohyp,
    LaneRef,
    Link,
    ModelRef,
    Touched,
)
from latgen.search.kernels.look_ahead import look_ahead
from latgen.search.kernels.rows import sums_within

_SCRAMBLE = wp.uint64(0x9E3779B97F4A7C15)


@wp.func(inline=True)
def offer(model: ModelRef, lane: LaneRef, link: Link, state: int, token: int, ahead: int) -> None:
    """Chain a link to its destination's slot in the table."""
    index = wp.atomic_add(lane.counts, at.LINKS, 1)
    if index >= lane.rooms[at.LINKS_FULL]:
        lane.counts[at.FULL] = at.LINKS_FULL
        return
    # One slot per link at most, so the table stays half empty and probing ends.
    if index - lane.counts[at.LINKS_AT_OPEN] >= lane.rooms[at.TABLE_FULL]:
        lane.counts[at.FULL] = at.TABLE_FULL
        return
    key = wp.int64(state) * wp.int64(model.num_tokens) + wp.int64(token)
    if model.lm_state_stride != wp.int64(0):
        key += model.lm_state_stride * wp.int64(lane.cohyps[link.first_cohyp].lm_state)
    mask = 2 * lane.rooms[at.TABLE_FULL] - 1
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
def read_word(model: ModelRef, lane: LaneRef, link: Link, least_offset: int) -> Link:
    """Give a link its own co-hypotheses: its source's, moved past its word in the LM."""
    count = int(1)
    while count < link.num_cohyps and lane.cohyps[link.first_cohyp + count].offset >= least_offset:
        count += 1
    first = wp.atomic_add(lane.counts, at.COHYPS, count)
    if first + count > lane.rooms[at.COHYPS_FULL]:
        lane.counts[at.FULL] = at.COHYPS_FULL
        return link
    word = at.lm_word(model, link.word)
    unigram = model.lm.successors[word].score
    best = int(at.LOWEST)
    for i in range(count):
        before = lane.cohyps[link.first_cohyp + i]
        score, lm_state = look_up(model.lm, before.lm_state, word)
        offset = before.offset + at.fixed(score - unigram, model.lm_scale)
        lane.cohyps[first + i] = Cohyp(lm_state, offset, score - unigram)
        best = wp.max(best, offset)
        prefetch(model.lm.contexts.ptr, lm_state, CONTEXT_BYTES)
    for i in range(first, first + count):
        lane.cohyps[i].offset = lane.cohyps[i].offset - best
    link.score = link.score + best - at.fixed(model.word_penalty, 1.0)
    link.first_cohyp = first
    link.num_cohyps = count
    return link


@wp.func(inline=True)
def look_past(model: ModelRef, lane: LaneRef, candidate: Candidate, cutoff: int) -> int:
    """The candidate's look-ahead, or `FAILS`."""
    arc = model.arcs[candidate.arc]
    ahead = look_ahead(
        model, lane, lane.counts[at.STEP] + 1, arc.destination, arc.symbol >> ROLE_BITS
    )
    return wp.where(candidate.score + ahead < cutoff, at.FAILS, ahead)


@wp.func(inline=True)
def expect_word(model: ModelRef, lane: LaneRef, candidate: Candidate, cutoff: int) -> None:
    """Start fetching what `take` will want of the LM."""
    word = model.arcs[candidate.arc].word
    least_offset = cutoff - candidate.score - candidate.look_ahead
    hyp = lane.hyps[candidate.source]
    for i in range(hyp.first_cohyp, hyp.first_cohyp + hyp.num_cohyps):
        if lane.cohyps[i].offset < least_offset:
            break
        expect_look_up(model.lm, lane.cohyps[i].lm_state, at.lm_word(model, word))


@wp.func(inline=True)
def expect_arcs(model: ModelRef, lane: LaneRef, state: int, least_gain: int) -> None:
    """Start fetching the arcs that a new hypothesis is likely to take."""
    record = model.states[state]
    buckets = wp.uint64(record.buckets)
    if model.looks_ahead and state < model.states_with_rows:
        most = at.cost_of(model, float(least_gain))
        buckets = buckets & sums_within(
            model.arc_costs, state, lane.reach, lane.counts[at.STEP] + 1, most
        )
    for _ in range(3):
        prefetch(model.arcs.ptr, at.head_arc(record, buckets), at.ARC_BYTES)
        buckets = at.without_lowest(buckets)


@wp.func(inline=True)
def take(model: ModelRef, lane: LaneRef, candidate: Candidate, cutoff: int) -> int:
    """Offer the link of a candidate that has passed its look-ahead. Returns its priority."""
    arc = model.arcs[candidate.arc]
    hyp = lane.hyps[candidate.source]
    ahead = candidate.look_ahead
    link = Link(
        candidate.source,
        0,
        candidate.score,
        hyp.first_cohyp,
        hyp.num_cohyps,
        arc.word,
        arc.symbol & ROLE_MASK,
        candidate.graph_score,
    )
    if arc.word != 0:
        link = read_word(model, lane, link, cutoff - link.score - ahead)
    if link.score + ahead >= cutoff:
        expect_arcs(model, lane, arc.destination, cutoff - link.score)
        offer(model, lane, link, arc.destination, arc.symbol >> ROLE_BITS, ahead)
    return link.score + ahead


@wp.func(inline=True)
def count_candidates(lane: LaneRef) -> int:
    return wp.min(lane.counts[at.CANDIDATES], lane.rooms[at.CANDIDATES_FULL])
