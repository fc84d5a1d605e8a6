"""Step 6 of `latgen.search.reference`: reads the lattice out of the links, from the end backwards.

The search's scores are the forward scores, and the extra costs carried back give the backward ones.
So one sweep prunes, projects to words and removes epsilons, and visits only what it may keep
(Ljolje et al. 1999).
"""

import warp as wp

from latgen.fsa.fsa import FINAL_LABEL
from latgen.graph.layout import BETWEEN_WORDS
from latgen.search.core.arc_starts import find_arc_starts, keep_best
from latgen.search.core.backpointers import (
    cohyp_lm_state,
    cohyp_score,
    complete,
    extra_cost_of,
    history_key,
    list_endings,
)
from latgen.search.core.counters import NONE, Buffer, Counter, Goal
from latgen.search.core.fixed_point import UNIT
from latgen.search.core.graph_view import is_final
from latgen.search.core.parameters import ParamsRef, lm_word
from latgen.search.core.records import (
    STAYS,
    DecoderRef,
    LatticeArc,
    LatticeState,
    Node,
    Span,
    Trace,
)

# Flat scores put nearly every path within the beam. Past this much work, in comparisons, the
# lattice is given up as too dense, and the driver asks again with a narrower beam.
_FREE_WORK = 30_000_000
_WORK_PER_STEP = 200_000.0
_MOST_WORK = 2_000_000_000
_NO_PAUSE = 2**31 - 1

_FINAL_NODE = 0


@wp.func(inline=True)
def _source_node(decoder: DecoderRef, hyp: int, cohyp: int, step: int, extra_cost: int) -> int:
    """Finds or makes the node of a co-hypothesis, and counts one more arc that leaves it."""
    node = int(decoder.steps[step].first_node)
    while node != NONE and (decoder.nodes[node].hyp != hyp or decoder.nodes[node].cohyp != cohyp):
        node = decoder.nodes[node].next
        wp.atomic_add(decoder.counts, Counter.WORK, 1)
    if node == NONE:
        node = decoder.counts[Counter.NODES]
        if node == decoder.capacities[Buffer.NODES]:
            decoder.counts[Counter.FULL] = Buffer.NODES
            return 0
        decoder.counts[Counter.NODES] = node + 1
        decoder.nodes[node] = Node(
            hyp=hyp,
            cohyp=cohyp,
            step=step,
            extra_cost=extra_cost,
            next=decoder.steps[step].first_node,
            order=0,
            num_arcs=0,
        )
        decoder.steps[step].first_node = node
    decoder.nodes[node].extra_cost = wp.min(decoder.nodes[node].extra_cost, extra_cost)
    decoder.nodes[node].num_arcs = decoder.nodes[node].num_arcs + 1
    return node


@wp.func(inline=True)
def _add_arc(decoder: DecoderRef, arc: LatticeArc) -> None:
    count = decoder.counts[Counter.ARCS]
    if count == decoder.capacities[Buffer.ARCS]:
        decoder.counts[Counter.FULL] = Buffer.ARCS
        return
    decoder.traced_arcs[count] = arc
    decoder.counts[Counter.ARCS] = count + 1


@wp.func(inline=True)
def _aligned_arc(params: ParamsRef, decoder: DecoderRef, start: Trace) -> LatticeArc:
    """A new arc with the spans of the tokens from `start` on. Its times are those of its word's own
    tokens, without a separator or silence."""
    arc = LatticeArc()
    arc.first_span = decoder.counts[Counter.SPANS]
    arc.start = decoder.steps[start.step].frame
    arc.end = NONE
    count = int(arc.first_span)
    in_word = bool(False)
    previous = int(NONE)
    trace = start
    while trace.later != NONE:
        if trace.token != params.unaligned_token:
            frame = decoder.steps[trace.step].frame
            if params.links_carry_tokens or (trace.role != STAYS and trace.token != previous):
                if count == decoder.capacities[Buffer.SPANS]:
                    decoder.counts[Counter.FULL] = Buffer.SPANS
                    break
                decoder.traced_spans[count] = Span(token=trace.token, start=frame, end=0)
                count += 1
                in_word = trace.role != BETWEEN_WORDS or params.token_arcs
            decoder.traced_spans[count - 1].end = frame + 1
            if in_word:
                arc.start = wp.where(arc.end == NONE, frame, arc.start)
                arc.end = frame + 1
        previous = trace.token
        trace = decoder.traces[trace.later]
    if arc.end == NONE:
        arc.end = decoder.steps[trace.step].frame
    arc.num_spans = count - arc.first_span
    decoder.counts[Counter.SPANS] = count
    return arc


@wp.func(inline=True)
def _acoustic_score(params: ParamsRef, decoder: DecoderRef, start: Trace, end: Node) -> float:
    """What remains of the search's own score without the LM's part, so both rank paths alike."""
    gained = cohyp_score(decoder, end.hyp, end.cohyp) - cohyp_score(decoder, start.hyp, start.cohyp)
    total = wp.float64(gained - start.extra_cost) / wp.float64(UNIT)
    total += decoder.offsets[end.step] - decoder.offsets[start.step]
    total -= wp.float64(params.lm_scale) * wp.float64(start.lm_score)
    total += wp.float64(wp.where(start.word != 0, params.word_penalty, 0.0))
    return float(total / wp.float64(params.acoustic_scale))


@wp.func(inline=True)
def _add_arcs_into(
    params: ParamsRef, decoder: DecoderRef, destination: int, most_work: int
) -> None:
    node = decoder.nodes[destination]
    unfinished_word = int(0)
    unfinished_score = float(0.0)
    if node.step == decoder.counts[Counter.STEPS]:
        lm_state = cohyp_lm_state(decoder, node.hyp, node.cohyp)
        word, rest, _ending = complete(params, decoder, decoder.hyps[node.hyp].state, lm_state)
        unfinished_word = word
        unfinished_score = rest
    for i in range(find_arc_starts(params, decoder, node, most_work)):
        start = decoder.arc_starts[i]
        arc = _aligned_arc(params, decoder, start)
        extra_cost = node.extra_cost + start.extra_cost
        arc.source = _source_node(decoder, start.hyp, start.cohyp, start.step, extra_cost)
        arc.destination = destination
        arc.label = wp.where(start.word != 0, start.word, unfinished_word)
        arc.acoustic = _acoustic_score(params, decoder, start, node)
        arc.lm = start.lm_score + unfinished_score
        if start.word != 0 and unfinished_score == 0.0:
            unigram = params.lm.successors[lm_word(params, start.word)].score
            arc.pronunciation = start.graph_score - unigram
        _add_arc(decoder, arc)


@wp.func
def _add_final_arcs(params: ParamsRef, decoder: DecoderRef) -> None:
    step = decoder.counts[Counter.STEPS]
    budget = decoder.counts[Counter.LATTICE_BEAM]
    decoder.nodes[_FINAL_NODE] = Node(
        hyp=NONE, cohyp=0, step=step, extra_cost=0, next=NONE, order=0, num_arcs=0
    )
    decoder.counts[Counter.NODES] = 1
    kept = int(0)
    for position in range(list_endings(params, decoder, budget)):
        ending = decoder.backpointers[position]
        extra_cost = extra_cost_of(decoder, position)
        if extra_cost > budget:
            break
        state = decoder.hyps[ending.target].state
        lm_state = cohyp_lm_state(decoder, ending.target, ending.cohyp)
        if not params.full_lattices:  # only the best ending after each history
            by_state = params.history_in_state or decoder.counts[Counter.IS_PARTIAL] != 0
            history = Trace()
            history.extra_cost = extra_cost
            history.graph_key = wp.where(by_state, state, 0)
            history.lm_key = history_key(decoder, ending.target, ending.cohyp)
            if keep_best(decoder.arc_starts, decoder, 0, kept, history) == kept:
                continue
            kept += 1
        if decoder.counts[Counter.GOAL] == Goal.PEEK:
            decoder.counts[Counter.IS_PARTIAL] = wp.where(is_final(params.states[state]), 0, 1)
        _word, _rest, end_score = complete(params, decoder, state, lm_state)
        arc = LatticeArc()
        arc.source = _source_node(decoder, ending.target, ending.cohyp, step, extra_cost)
        arc.destination = _FINAL_NODE
        arc.label = FINAL_LABEL
        arc.start = decoder.counts[Counter.FRAMES]
        arc.end = decoder.counts[Counter.FRAMES]
        # 0, but for an ending that lost a tie.
        arc.acoustic = float(ending.extra_cost - extra_cost) / (float(UNIT) * params.acoustic_scale)
        arc.lm = end_score
        _add_arc(decoder, arc)


@wp.func
def _write_lattice(decoder: DecoderRef) -> None:
    """Numbers the states forward in time, and sorts the arcs and their spans by source."""
    last = decoder.counts[Counter.NODES] - 1
    for i in range(last + 1):
        node = decoder.nodes[i]
        decoder.lattice_states[last - node.order] = LatticeState(
            frame=decoder.steps[node.step].frame, num_arcs=node.num_arcs, next_arc=0
        )
    arcs = int(0)
    for i in range(last + 1):
        decoder.lattice_states[i].next_arc = arcs
        arcs += decoder.lattice_states[i].num_arcs
    for i in range(arcs):
        arc = decoder.traced_arcs[i]
        arc.source = last - decoder.nodes[arc.source].order
        arc.destination = last - decoder.nodes[arc.destination].order
        position = decoder.lattice_states[arc.source].next_arc
        decoder.lattice_states[arc.source].next_arc = position + 1
        decoder.lattice_arcs[position] = arc
    spans = int(0)
    for i in range(arcs):
        first_span = decoder.lattice_arcs[i].first_span
        for span in range(decoder.lattice_arcs[i].num_spans):
            decoder.lattice_spans[spans] = decoder.traced_spans[first_span + span]
            spans += 1


@wp.func(inline=True)
def trace_within(params: ParamsRef, decoder: DecoderRef, allowance: int) -> None:
    """As `trace_lattice`, but it pauses after about so much work. The next call goes on."""
    if decoder.counts[Counter.GOAL] == Goal.ADVANCE:
        decoder.counts[Counter.IS_DONE] = 1
        return
    steps = decoder.counts[Counter.STEPS]
    most_work = int(wp.min(float(_FREE_WORK) + float(steps) * _WORK_PER_STEP, float(_MOST_WORK)))
    if decoder.counts[Counter.LATTICE_BEAM] == 0:
        most_work = _MOST_WORK
    untraced = int(decoder.counts[Counter.UNTRACED_STEPS])
    order = int(decoder.counts[Counter.TRACED_NODES])
    decoder.counts[Counter.UNTRACED_STEPS] = 0
    if untraced == 0:
        untraced = steps + 1
        order = 0
        decoder.counts[Counter.ARCS] = 0
        decoder.counts[Counter.SPANS] = 0
        decoder.counts[Counter.WORK] = 0
        for step in range(steps + 1):
            decoder.steps[step].first_node = NONE
        _add_final_arcs(params, decoder)
    work_before = int(decoder.counts[Counter.WORK])
    for step in range(untraced - 1, -1, -1):
        if decoder.counts[Counter.FULL] != 0:
            return
        if decoder.counts[Counter.WORK] - work_before > allowance:
            decoder.counts[Counter.UNTRACED_STEPS] = step + 1
            decoder.counts[Counter.TRACED_NODES] = order
            return
        node = int(decoder.steps[step].first_node)
        while node != NONE and decoder.counts[Counter.FULL] == 0:
            order += 1
            decoder.nodes[node].order = order
            if step > 0:
                _add_arcs_into(params, decoder, node, most_work)
            node = decoder.nodes[node].next
    if decoder.counts[Counter.FULL] == 0:
        _write_lattice(decoder)
        decoder.counts[Counter.IS_DONE] = 1


@wp.func(inline=True)
def trace_lattice(params: ParamsRef, decoder: DecoderRef) -> None:
    """Finishes the goal of an utterance whose steps are all taken."""
    trace_within(params, decoder, _NO_PAUSE)
