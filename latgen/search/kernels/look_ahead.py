"""What a hypothesis is bound to lose in the coming frames, which pruning counts against it now."""

import warp as wp

from latgen.graph.graph import BUCKETS, NO_STATE
from latgen.search.kernels import layout as at
from latgen.search.kernels.layout import LaneRef, ModelRef, State
from latgen.search.kernels.rows import FAR, Rows, least_sum, sums_within
from latgen.search.kernels.timing import is_worth_repeating


@wp.func(inline=True)
def _head_cost(model: ModelRef, record: State, buckets: wp.uint64, costs: Rows, step: int) -> int:
    """For a state with no row: what the sum of two rows would be, at the lowest of `buckets`."""
    arc = model.arcs[at.head_arc(record, buckets)]
    cost = at.cost_of(model, arc.score * (model.lm_scale * float(at.UNIT)))
    return wp.min(cost + int(costs[step * BUCKETS + at.bucket_of(arc)]), FAR)


@wp.func(inline=True)
def least_cost(model: ModelRef, state: int, record: State, costs: Rows, step: int) -> int:
    """Of any of the state's arcs with its token."""
    if state < model.states_with_rows:
        return least_sum(model.arc_costs, state, costs, step)
    cost = int(FAR)
    left = wp.uint64(record.buckets)
    while left != wp.uint64(0):
        cost = wp.min(cost, _head_cost(model, record, left, costs, step))
        left = at.without_lowest(left)
    return cost


@wp.func(inline=True)
def open_buckets(
    model: ModelRef, state: int, record: State, costs: Rows, step: int, most: int
) -> wp.uint64:
    """The state's buckets whose best arc, with its token, costs at most so much."""
    if state < model.states_with_rows:
        return record.buckets & sums_within(model.arc_costs, state, costs, step, most)
    passed = wp.uint64(0)
    left = wp.uint64(record.buckets)
    while left != wp.uint64(0):
        if _head_cost(model, record, left, costs, step) <= most:
            passed = passed | (left ^ at.without_lowest(left))
        left = at.without_lowest(left)
    return passed


@wp.func(inline=True)
def best_arc(model: ModelRef, state: int, costs: Rows, step: int, end: float) -> float:
    """A bound on the score of the `end`, or of an arc with its bucket's cost at this step."""
    lm_scale = model.lm_scale * float(at.UNIT)
    best = float(at.WORST_TOKEN)
    fallen = float(0.0)
    current = int(state)
    while current != NO_STATE:
        record = model.states[current]
        cost = least_cost(model, current, record, costs, step)
        ending = wp.where(at.is_final(record), record.final * lm_scale + end, at.NEVER)
        best = at.larger(best, fallen + at.larger(ending, -float(cost * model.grain)))
        fallen += record.fallback_score * lm_scale
        current = record.fallback
    return best


@wp.func(inline=True)
def later_reach(model: ModelRef, lane: LaneRef, step: int, state: int) -> float:
    """A bound on the score of blanks from `step` on and then an arc or the end."""
    return best_arc(model, state, lane.reach, step, lane.steps[step].end_reach)


@wp.func(inline=True)
def look_ahead(model: ModelRef, lane: LaneRef, step: int, state: int, token: int) -> int:
    """For a hypothesis that has read `token` and is about to read `step`. Never positive."""
    if not model.looks_ahead:
        return 0
    best = later_reach(model, lane, step, state)
    if (
        token != model.blank
        and model.blank != at.NONE
        and is_worth_repeating(model, lane, step, token)
    ):
        repeating = lane.token_scores[step * model.num_tokens + token]
        repeating_twice = lane.token_scores[(step + 1) * model.num_tokens + token]
        best = at.larger(
            best, repeating + at.larger(repeating_twice, later_reach(model, lane, step + 1, state))
        )
    return int(wp.where(best < 0.0, best, 0.0))
