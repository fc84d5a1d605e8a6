"""The beam search of a phone lattice, on the first search's hypotheses, links and tracing.

Each state of the lattice has a step in which hypotheses arrive, and then the steps of its errors.
A hypothesis's token is the blank, or the phone that it has withheld: then it is pending, and the
error is chosen later, and only together with a match on an arc that leaves the state.
"""

import warp as wp

from latgen.fsa.fsa import FINAL_LABEL
from latgen.graph.graph import BUCKETS, NO_ARC, NO_STATE, ROLE_BITS, ROLE_MASK
from latgen.search.kernels import layout as at
from latgen.search.kernels.contiguous import plain_lane, plain_model
from latgen.search.kernels.layout import Lane, LaneRef, Link, Model, ModelRef, Step
from latgen.search.kernels.links import offer, read_word
from latgen.search.kernels.look_ahead import later_reach
from latgen.search.kernels.merge import merge
from latgen.search.kernels.prepare import seed
from latgen.search.kernels.rows import FAR
from latgen.search.kernels.step import begin_step, end_step, least_active_rank
from latgen.search.kernels.trace import trace

wp.set_module_options({"enable_backward": False})

BASELINE, FILLER, INDELS, SINGLE_ERROR = range(4)
_LARGEST_SHIFT = 4000.0


@wp.struct
class Task:
    """A batch of phone lattices, whose labels are tokens plus one, and the errors' scores."""

    state_splits: wp.array[int]
    arc_splits: wp.array[int]
    arcs: wp.array[wp.vec3i]
    entering_splits: wp.array[int]
    entering: wp.array[int]  # each state's incoming arcs
    oldest: wp.array[int]  # [states]: the first state with an arc that reaches it or passes it
    to_end: wp.array[wp.float64]
    gains: wp.array[wp.float64]  # [arcs]: what taking it loses against the best way on
    frontier: wp.array[wp.float64]  # [states]: the best estimate of any path that passes there
    mode: int
    steps_per_state: int
    # In fixed-point units, and never positive.
    substitutions: wp.array[float]  # [heard, said]
    deletions: wp.array[float]
    insertions: wp.array[float]
    least_pending: wp.array[float]  # for each phone heard, the best of its errors
    least_error: float
    filler: float


@wp.func(inline=True)
def _between_words(model: ModelRef, state: int) -> bool:
    return state == model.start or at.is_final(model.states[state])


@wp.func(inline=True)
def _ahead(model: ModelRef, lane: LaneRef, task: Task, row: int, state: int, may_err: bool) -> int:
    """The most that a hypothesis can gain at its next arc."""
    floor = float(at.WORST_TOKEN)
    if may_err and (task.mode != FILLER or _between_words(model, state)):
        floor = at.larger(floor, task.least_error)
    return int(wp.min(at.larger(later_reach(model, lane, row, state), floor), 0.0))


@wp.func(inline=True)
def _take(
    model: ModelRef, lane: LaneRef, task: Task, link: Link, arc: at.Arc, row: int, may_err: bool
) -> None:
    """Offer a link over an arc of the graph. It comes with the score up to that arc."""
    link.graph_score = link.graph_score + arc.score
    link.score = link.score + at.fixed(link.graph_score, model.lm_scale)
    needed = -model.beam - link.score
    if needed > 0:
        return
    ahead = _ahead(model, lane, task, row, arc.destination, may_err)
    if ahead < needed:
        return
    link.word = arc.word
    link.role = link.role | (arc.symbol & ROLE_MASK)
    if arc.word != 0:
        link = read_word(model, lane, link, needed - ahead)
    if link.score + ahead >= -model.beam:
        offer(model, lane, link, arc.destination, model.blank, ahead)


@wp.func(inline=True)
def _stay(
    model: ModelRef, lane: LaneRef, task: Task, link: Link, state: int, row: int, may_err: bool
) -> None:
    if link.score >= -model.beam:
        ahead = _ahead(model, lane, task, row, state, may_err)
        if link.score + ahead >= -model.beam:
            offer(model, lane, link, state, model.blank, ahead)


@wp.func(inline=True)
def _match(
    model: ModelRef, lane: LaneRef, task: Task, link: Link, state: int, phone: int, row: int
) -> None:
    bucket = at.bucket_bit(phone)
    current = int(state)
    while current != NO_STATE:
        record = model.states[current]
        if (record.buckets & bucket) != wp.uint64(0):
            index = int(at.head_arc(record, bucket))
            while index != NO_ARC:
                arc = model.arcs[index]
                if arc.symbol >> ROLE_BITS == phone:
                    _take(model, lane, task, link, arc, row, True)
                index = arc.next
        link.graph_score = link.graph_score + record.fallback_score
        current = record.fallback


@wp.func(inline=True)
def _arrive(model: ModelRef, lane: LaneRef, task: Task, first: int, state: int) -> None:
    """Every hypothesis at the source of an incoming arc reads that arc's phone."""
    row = state * task.steps_per_state
    for entry in range(
        task.entering_splits[first + state], task.entering_splits[first + state + 1]
    ):
        arc = task.entering[entry]
        source = task.arcs[arc][0]
        phone = task.arcs[arc][2] - 1
        first_step = source * task.steps_per_state
        begin = lane.steps[first_step].first_hyp
        end = lane.steps[first_step + task.steps_per_state].first_hyp
        if begin == end:
            continue
        moved = task.frontier[first + source] + task.gains[arc] - task.frontier[first + state]
        shift = int(wp.clamp(float(moved), -_LARGEST_SHIFT, _LARGEST_SHIFT) * float(at.UNIT))
        role = (arc - task.arc_splits[first] + 1) << ROLE_BITS
        for index in range(begin, end):
            hyp = lane.hyps[index]
            if (
                hyp.score + shift < -model.beam
                or hyp.token != model.blank
                or hyp.priority == at.LOWEST
            ):
                continue
            link = Link(index, 0, hyp.score + shift, hyp.first_cohyp, hyp.num_cohyps, 0, role, 0.0)
            if task.arcs[arc][2] == FINAL_LABEL:
                if at.is_final(model.states[hyp.state]):
                    offer(model, lane, link, hyp.state, model.blank, 0)
                continue
            _match(model, lane, task, link, hyp.state, phone, row)
            if task.mode == SINGLE_ERROR:
                ahead = int(task.least_pending[phone])
                if (
                    index < lane.steps[first_step + 1].first_hyp
                    and link.score + ahead >= -model.beam
                ):
                    offer(model, lane, link, hyp.state, phone, ahead)
            elif task.mode == INDELS or (task.mode == FILLER and _between_words(model, hyp.state)):
                link.score = link.score + int(
                    wp.where(task.mode == INDELS, task.insertions[phone], task.filler)
                )
                _stay(model, lane, task, link, hyp.state, row, True)


@wp.func(inline=True)
def _err(model: ModelRef, lane: LaneRef, task: Task, step: int, row: int) -> None:
    """The last step's hypotheses skip a phone of the lexicon, or settle the one they withheld."""
    may_err = task.mode == INDELS
    for index in range(lane.steps[step - 1].first_hyp, lane.steps[step].first_hyp):
        hyp = lane.hyps[index]
        is_pending = hyp.token != model.blank
        least = wp.where(is_pending, task.least_pending[hyp.token], task.least_error)
        if hyp.score + int(least) < -model.beam or hyp.priority == at.LOWEST:
            continue
        link = Link(index, 0, hyp.score, hyp.first_cohyp, hyp.num_cohyps, 0, at.STAYS, 0.0)
        if is_pending:
            link.score = hyp.score + int(task.insertions[hyp.token])
            _stay(model, lane, task, link, hyp.state, row, False)
        current = int(hyp.state)
        while current != NO_STATE:
            record = model.states[current]
            buckets = wp.uint64(record.buckets)
            following = int(NO_ARC)
            while following != NO_ARC or buckets != wp.uint64(0):
                if following == NO_ARC:
                    following = at.head_arc(record, buckets)
                    buckets = at.without_lowest(buckets)
                arc = model.arcs[following]
                following = arc.next
                said = arc.symbol >> ROLE_BITS
                link.score = hyp.score + int(task.deletions[said])
                if is_pending:
                    link.score = hyp.score + int(
                        task.substitutions[hyp.token * model.num_tokens + said]
                    )
                if said != hyp.token:
                    _take(model, lane, task, link, arc, row, may_err)
            link.graph_score = link.graph_score + record.fallback_score
            current = record.fallback


@wp.func(inline=False)
def _prepare(model: ModelRef, lane: LaneRef, task: Task, first: int, last: int) -> None:
    """Each state's best gain by phone, for the look-ahead, and the first hypothesis."""
    for state in range(last + 1):
        row = state * task.steps_per_state
        for step in range(row, row + task.steps_per_state):
            lane.steps[step] = Step(state, 0.0, 0, at.NONE, at.NEVER)
        for bucket in range(BUCKETS):
            lane.reach[row * BUCKETS + bucket] = wp.uint8(FAR)
        for arc in range(task.arc_splits[first + state], task.arc_splits[first + state + 1]):
            gain = at.larger(float(task.gains[arc]) * float(at.UNIT), at.NEVER)
            if task.arcs[arc][2] == FINAL_LABEL:
                lane.steps[row].end_reach = at.larger(lane.steps[row].end_reach, gain)
            else:
                cell = row * BUCKETS + ((task.arcs[arc][2] - 1) & (BUCKETS - 1))
                lane.reach[cell] = wp.min(lane.reach[cell], wp.uint8(at.cost_of(model, gain)))
    seed(model, lane)
    lane.counts[at.STEPS] = last * task.steps_per_state
    lane.counts[at.FRAMES] = last
    lane.counts[at.IS_PREPARED] = 1
    task.frontier[first] = task.to_end[first]
    _spread(task, first, 0, _ahead(model, lane, task, 0, model.start, True))


@wp.func(inline=True)
def _spread(task: Task, first: int, state: int, priority: int) -> None:
    """The best hypothesis here sets the beam at every state that its arcs reach or pass."""
    estimate = task.frontier[first + state] + wp.float64(priority) / wp.float64(at.UNIT)
    for arc in range(task.arc_splits[first + state], task.arc_splits[first + state + 1]):
        for passed in range(first + state + 1, first + task.arcs[arc][1] + 1):
            task.frontier[passed] = wp.max(task.frontier[passed], estimate + task.gains[arc])


@wp.func(inline=True)
def _commit(model: ModelRef, lane: LaneRef, task: Task, first: int, step: int, state: int) -> None:
    begin = lane.steps[step].first_hyp
    end = lane.counts[at.HYPS]
    lane.counts[at.STEP] = step
    lane.counts[at.LAG] = step - task.oldest[first + state] * task.steps_per_state
    lane.bases[step] = task.frontier[first + state] - task.to_end[first + state]
    if end > begin:
        _spread(task, first, state, lane.hyps[lane.counts[at.NEXT_BEST_HYP]].priority)
    if end - begin > model.max_active:
        least = least_active_rank(lane, begin, end, model.max_active)
        for index in range(begin, end):
            if at.rank(lane.hyps[index].priority, lane.hyps[index].key) < least:
                lane.hyps[index].priority = at.LOWEST
    wp.atomic_add(lane.counts, at.EXPANDED, wp.min(end - begin, model.max_active))


@wp.func(inline=False)
def _search(given_model: Model, given_lane: Lane, task: Task, first: int) -> None:
    model, lane = plain_model(given_model), plain_lane(given_lane)
    while lane.counts[at.STEP] < lane.counts[at.STEPS]:
        step = lane.counts[at.STEP] + 1
        state = step // task.steps_per_state
        begin_step(lane)
        if step == state * task.steps_per_state:
            _arrive(model, lane, task, first, state)
        else:
            _err(model, lane, task, step, state * task.steps_per_state)
        for index in range(lane.counts[at.TOUCHED]):
            merge(model, lane, index)
        if not end_step(lane):
            return
        _commit(model, lane, task, first, step, state)


@wp.kernel
def decode(model: Model, task: Task, lanes: wp.array[Lane]) -> None:
    """A thread per lattice runs until its words are written or a buffer is full."""
    lane = lanes[wp.tid()]
    first = task.state_splits[lane.counts[at.MEMBER]]
    if lane.counts[at.IS_PREPARED] == 0:
        _prepare(
            model, lane, task, first, task.state_splits[lane.counts[at.MEMBER] + 1] - first - 1
        )
    _search(model, lane, task, first)
    if lane.counts[at.FULL] == 0:
        trace(model, lane)
