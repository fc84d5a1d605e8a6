"""Reads the lattice out of the recorded links (Ljolje et al. 1999), from the end backwards.

The search's scores are the forward scores, and the slack carried back gives the backward ones, so
one sweep prunes, projects to words and removes epsilons, and visits only what it may keep.
"""

import warp as wp

from latgen.fsa.fsa import FINAL_LABEL
from latgen.graph.graph import BEGINS_WORD, BETWEEN_WORDS, ROLE_BITS, ROLE_MASK
from latgen.lm.ngram import START_STATE
from latgen.search.kernels import layout as at
from latgen.search.kernels.choices import (
    cohyp_score,
    cohyp_state,
    complete,
    list_endings,
    list_ways_back,
    slack_of,
)
from latgen.search.kernels.layout import (
    LaneRef,
    LatticeArc,
    LatticeState,
    ModelRef,
    Node,
    Span,
    Trail,
)

# Flat scores put nearly every path within the beam. Past this much work, in comparisons, the
# lattice is given up as too dense, and the driver asks again with a narrower beam.
_FREE_WORK = 30_000_000
_WORK_PER_STEP = 200_000.0
_MOST_WORK = 2_000_000_000
_WORK_PER_TRAIL = 20


@wp.func(inline=True)
def reach_node(lane: LaneRef, hyp: int, index: int, step: int, slack: int) -> int:
    """The node of a co-hypothesis, new if need be, with one more arc leaving it."""
    node = int(lane.steps[step].first_node)
    while node != at.NONE and (lane.nodes[node].hyp != hyp or lane.nodes[node].index != index):
        node = lane.nodes[node].next
        wp.atomic_add(lane.counts, at.WORK, 1)
    if node == at.NONE:
        node = lane.counts[at.NODES]
        if node == lane.rooms[at.NODES_FULL]:
            lane.counts[at.FULL] = at.NODES_FULL
            return 0
        lane.counts[at.NODES] = node + 1
        lane.nodes[node] = Node(hyp, index, step, slack, lane.steps[step].first_node, 0, 0)
        lane.steps[step].first_node = node
    lane.nodes[node].slack = wp.min(lane.nodes[node].slack, slack)
    lane.nodes[node].num_arcs = lane.nodes[node].num_arcs + 1
    return node


@wp.func(inline=True)
def add_arc(lane: LaneRef, arc: LatticeArc) -> None:
    count = lane.counts[at.ARCS]
    if count == lane.rooms[at.ARCS_FULL]:
        lane.counts[at.FULL] = at.ARCS_FULL
        return
    lane.found_arcs[count] = arc
    lane.counts[at.ARCS] = count + 1


@wp.func(inline=True)
def keep_best(trails: wp.array[Trail], lane: LaneRef, first: int, end: int, trail: Trail) -> int:
    """Add to `trails[first:end]`, which holds one per word and history. Returns the new end."""
    wp.atomic_add(lane.counts, at.WORK, _WORK_PER_TRAIL + end - first)
    for i in range(first, end):
        if (
            trails[i].graph_history == trail.graph_history
            and trails[i].lm_history == trail.lm_history
            and trails[i].word == trail.word
            and trails[i].token_history == trail.token_history
        ):
            if trail.slack < trails[i].slack:
                trails[i] = trail
            return end
    if end == lane.rooms[at.TRAILS_FULL]:
        lane.counts[at.FULL] = at.TRAILS_FULL
        return end
    trails[end] = trail
    return end + 1


@wp.func(inline=True)
def find_arc_starts(model: ModelRef, lane: LaneRef, node: Node, most_work: int) -> int:
    """Fill `arc_starts` with the boundaries that lead to a node. Returns how many.

    Unless the lattice is full, a word keeps only its best start after each history.
    """
    budget = lane.counts[at.LATTICE_BEAM] - node.slack
    lane.trails[0] = Trail(node.hyp, node.index, node.step, 0, 0, 0.0, 0.0, at.NONE, 0, 0, 0, 0, 0)
    found = int(0)
    first = int(0)
    end = int(1)
    while first < end and lane.counts[at.FULL] == 0:
        earlier = int(end)
        for position in range(first, earlier):
            later = lane.trails[position]
            # Before its label, a word's history is settled: other ways differ only in timing.
            is_settled = later.word != 0 and not (model.full_lattices or model.history_in_state)
            spare = wp.where(is_settled, 0, budget - later.slack)
            for choice in range(list_ways_back(lane, later.hyp, later.index, spare)):
                slack = slack_of(lane, choice)
                if slack > spare:
                    break
                link = lane.links[lane.choices[choice].target]
                index = lane.choices[choice].index
                trail = Trail(
                    link.source,
                    index,
                    later.step - 1,
                    later.slack + slack,
                    wp.where(link.word != 0, link.word, later.word),
                    later.lm_score + link.graph_score,
                    later.graph_score + link.graph_score,
                    position,
                    lane.hyps[later.hyp].token,
                    link.role & ROLE_MASK,
                    link.source,
                    index,
                    0,
                )
                if model.reads_lattice:
                    trail.token = (link.role >> ROLE_BITS) - 1
                    while lane.steps[trail.step].first_hyp > link.source:
                        trail.step = trail.step - 1
                if link.word != 0:
                    trail.lm_score = trail.lm_score + lane.cohyps[link.first_cohyp + index].lm_score
                # The first word's arc runs on through the silence before it.
                is_boundary = wp.where(model.token_arcs, link.role != at.STAYS, False)
                if (
                    trail.role == BEGINS_WORD
                    and cohyp_state(lane, link.source, index) != START_STATE
                ):
                    is_boundary = True
                if is_boundary or trail.step == 0:
                    if not model.full_lattices:
                        state = lane.hyps[link.source].state
                        trail.graph_history = wp.where(model.history_in_state, state, 0)
                        trail.lm_history = cohyp_state(lane, link.source, index)
                    trail.token_history = wp.where(model.token_arcs, trail.token, 0)
                    found = keep_best(lane.arc_starts, lane, 0, found, trail)
                else:
                    end = keep_best(lane.trails, lane, earlier, end, trail)
            if lane.counts[at.WORK] > most_work:
                lane.counts[at.FULL] = at.TOO_DENSE
                return 0
        first = earlier
    return found


@wp.func(inline=True)
def align_arc(model: ModelRef, lane: LaneRef, start: Trail) -> LatticeArc:
    """A new arc with the spans of the tokens along a trail, and the times of its word's own."""
    arc = LatticeArc()
    arc.first_span = lane.counts[at.SPANS]
    arc.start = lane.steps[start.step].frame
    arc.end = at.NONE
    count = int(arc.first_span)
    in_word = bool(False)
    previous = int(at.NONE)
    trail = start
    while trail.later != at.NONE:
        if trail.token != model.quiet:
            frame = lane.steps[trail.step].frame
            if (trail.role != at.STAYS or model.reads_lattice) and trail.token != previous:
                if count == lane.rooms[at.SPANS_FULL]:
                    lane.counts[at.FULL] = at.SPANS_FULL
                    break
                lane.found_spans[count] = Span(trail.token, frame, 0)
                count += 1
                in_word = trail.role != BETWEEN_WORDS or model.token_arcs
            lane.found_spans[count - 1].end = frame + 1
            if in_word:
                arc.start = wp.where(arc.end == at.NONE, frame, arc.start)
                arc.end = frame + 1
        previous = trail.token
        trail = lane.trails[trail.later]
    if arc.end == at.NONE:
        arc.end = lane.steps[trail.step].frame
    arc.num_spans = count - arc.first_span
    lane.counts[at.SPANS] = count
    return arc


@wp.func(inline=True)
def add_arcs_into(model: ModelRef, lane: LaneRef, destination: int, most_work: int) -> None:
    node = lane.nodes[destination]
    unfinished_word = int(0)
    unfinished_score = float(0.0)
    if node.step == lane.counts[at.STEPS]:
        lm_state = cohyp_state(lane, node.hyp, node.index)
        word, rest, _ending = complete(model, lane, lane.hyps[node.hyp].state, lm_state)
        unfinished_word = word
        unfinished_score = rest
    for i in range(find_arc_starts(model, lane, node, most_work)):
        start = lane.arc_starts[i]
        arc = align_arc(model, lane, start)
        arc.source = reach_node(lane, start.hyp, start.index, start.step, node.slack + start.slack)
        arc.destination = destination
        arc.label = wp.where(start.word != 0, start.word, unfinished_word)
        arc.lm = start.lm_score + unfinished_score
        if start.word != 0 and unfinished_score == 0.0:
            arc.pronunciation = (
                start.graph_score - model.lm.successors[at.lm_word(model, start.word)].score
            )
        # The acoustic score is what remains of the search's own, so both rank paths alike.
        gained = cohyp_score(lane, node.hyp, node.index) - cohyp_score(lane, start.hyp, start.index)
        total = wp.float64(gained - start.slack) / wp.float64(at.UNIT)
        total += lane.bases[node.step] - lane.bases[start.step]
        total -= wp.float64(model.lm_scale) * wp.float64(start.lm_score)
        total += wp.float64(wp.where(start.word != 0, model.word_penalty, 0.0))
        arc.acoustic = float(total / wp.float64(model.acoustic_scale))
        add_arc(lane, arc)


@wp.func
def add_final_arcs(model: ModelRef, lane: LaneRef) -> None:
    step = lane.counts[at.STEPS]
    frame = lane.counts[at.FRAMES]
    budget = lane.counts[at.LATTICE_BEAM]
    by_state = model.history_in_state
    lane.nodes[0] = Node(at.NONE, 0, step, 0, at.NONE, 0, 0)
    lane.counts[at.NODES] = 1
    kept = int(0)
    for position in range(list_endings(model, lane, budget)):
        choice = lane.choices[position]
        slack = slack_of(lane, position)
        if slack > budget:
            break
        state = lane.hyps[choice.target].state
        lm_state = cohyp_state(lane, choice.target, choice.index)
        if not model.full_lattices:
            ending = Trail()
            ending.slack = slack
            ending.graph_history = wp.where(by_state or lane.counts[at.IS_PARTIAL] != 0, state, 0)
            ending.lm_history = lm_state
            if keep_best(lane.arc_starts, lane, 0, kept, ending) == kept:
                continue
            kept += 1
        if lane.counts[at.GOAL] == at.PEEK:
            lane.counts[at.IS_PARTIAL] = wp.where(at.is_final(model.states[state]), 0, 1)
        _word, _rest, score = complete(model, lane, state, lm_state)
        source = reach_node(lane, choice.target, choice.index, step, slack)
        tie = float(choice.slack - slack) / (float(at.UNIT) * model.acoustic_scale)
        add_arc(lane, LatticeArc(source, 0, FINAL_LABEL, frame, frame, 0, 0, tie, score, 0.0))


@wp.func
def write_lattice(lane: LaneRef) -> None:
    """Number the states forward in time, and sort the arcs and their spans by source."""
    last = lane.counts[at.NODES] - 1
    for i in range(last + 1):
        node = lane.nodes[i]
        frame = lane.steps[node.step].frame
        lane.lattice_states[last - node.order] = LatticeState(frame, node.num_arcs, 0)
    arcs = int(0)
    for i in range(last + 1):
        lane.lattice_states[i].next_arc = arcs
        arcs += lane.lattice_states[i].num_arcs
    for i in range(arcs):
        arc = lane.found_arcs[i]
        arc.source = last - lane.nodes[arc.source].order
        arc.destination = last - lane.nodes[arc.destination].order
        position = lane.lattice_states[arc.source].next_arc
        lane.lattice_states[arc.source].next_arc = position + 1
        lane.lattice_arcs[position] = arc
    spans = int(0)
    for i in range(arcs):
        for span in range(lane.lattice_arcs[i].num_spans):
            lane.lattice_spans[spans] = lane.found_spans[lane.lattice_arcs[i].first_span + span]
            spans += 1


@wp.func(inline=True)
def trace(model: ModelRef, lane: LaneRef) -> None:
    if lane.counts[at.GOAL] == at.ADVANCE:
        return
    steps = lane.counts[at.STEPS]
    most_work = int(wp.min(float(_FREE_WORK) + float(steps) * _WORK_PER_STEP, float(_MOST_WORK)))
    if lane.counts[at.LATTICE_BEAM] == 0:
        most_work = _MOST_WORK
    lane.counts[at.ARCS] = 0
    lane.counts[at.SPANS] = 0
    lane.counts[at.WORK] = 0
    for step in range(steps + 1):
        lane.steps[step].first_node = at.NONE
    add_final_arcs(model, lane)
    order = int(0)
    for step in range(steps, -1, -1):
        node = int(lane.steps[step].first_node)
        while node != at.NONE and lane.counts[at.FULL] == 0:
            order += 1
            lane.nodes[node].order = order
            if step > 0:
                add_arcs_into(model, lane, node, most_work)
            node = lane.nodes[node].next
    if lane.counts[at.FULL] == 0:
        write_lattice(lane)
