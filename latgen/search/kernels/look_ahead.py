"""What a hypothesis is bound to lose in the coming frames, which pruning counts against it now."""

import warp as wp

from latgen.graph.graph import NO_STATE
from latgen.search.kernels import layout as at
from latgen.search.kernels.layout import Lane, Model


@wp.func(inline=True)
def best_reach(model: Model, lane: Lane, step: int, state: int, floor: float) -> float:
    """The best score, if above `floor`, of blanks from `step` on and then an arc or the end."""
    within_reach = lane.reach_masks[step * at.LEVELS + at.level_of(model, floor)]
    lm_scale = model.lm_scale * float(at.UNIT)
    best = float(floor)
    fallen = float(0.0)
    current = int(state)
    while current != NO_STATE:
        record = model.states[current]
        if at.is_final(record):
            ending = (fallen + record.final) * lm_scale + lane.steps[step].end_reach
            best = at.larger(best, ending)
        buckets = record.buckets & within_reach
        while buckets != wp.uint64(0):
            arc = model.arcs[at.head_arc(record, buckets)]
            reach = lane.reach[step * model.num_buckets + at.bucket_of(arc)]
            best = at.larger(best, (fallen + arc.score) * lm_scale + reach)
            buckets = at.without_lowest(buckets)
        fallen += record.fallback_score
        current = record.fallback
    return best


@wp.func(inline=True)
def known_reach(model: Model, lane: Lane, step: int, state: int, floor: float) -> float:
    if state == model.start:
        return at.larger(floor, lane.steps[step].start_reach)
    return best_reach(model, lane, step, state, floor)


@wp.func(inline=True)
def look_ahead(model: Model, lane: Lane, step: int, state: int, token: int, needed: int) -> int:
    """For a hypothesis that has read `token` and is about to read `step`. Never positive.

    A value below `needed` is only a bound.
    """
    # The margin is more than float32 can round a score by.
    best = known_reach(model, lane, step, state, at.larger(float(needed - 64), at.WORST_TOKEN))
    repeating = lane.token_scores[step * model.num_tokens + token]
    if token != model.blank and repeating > best and model.blank != at.NONE:
        repeating_twice = lane.token_scores[(step + 1) * model.num_tokens + token]
        floor = at.larger(best - repeating, repeating_twice)
        best = at.larger(best, repeating + known_reach(model, lane, step + 1, state, floor))
    return int(wp.where(best < 0.0, best, 0.0))
