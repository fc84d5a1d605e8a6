"""After a token, CTC allows a blank or a repeat. The frames' scores often show that one is
enough."""

import warp as wp

from latgen.graph.graph import BUCKETS, NO_STATE
from latgen.search.kernels import layout as at
from latgen.search.kernels.layout import Hyp, LaneRef, ModelRef
from latgen.search.kernels.rows import FAR


@wp.func(inline=True)
def lead(model: ModelRef, lane: LaneRef, step: int, token: int) -> float:
    """How much better than the blank the token is."""
    row = step * model.num_tokens
    return lane.token_scores[row + token] - lane.token_scores[row + model.blank]


@wp.func(inline=True)
def lasting_lead(model: ModelRef, lane: LaneRef, step: int, token: int) -> float:
    """At most how much better than blanks it is to read the token here and for a while after."""
    if not model.looks_ahead:
        return -at.NEVER
    later = int(lane.linger[(step + 1) * BUCKETS + (token & (BUCKETS - 1))])
    return lead(model, lane, step, token) + wp.where(
        later == FAR, -0.5 * at.NEVER, float(later * model.grain)
    )


@wp.func(inline=True)
def is_worth_repeating(model: ModelRef, lane: LaneRef, step: int, token: int) -> bool:
    return model.blank == at.NONE or lasting_lead(model, lane, step, token) >= 0.0


@wp.func(inline=True)
def is_worth_a_blank(model: ModelRef, lane: LaneRef, step: int, hyp: Hyp) -> bool:
    """Where a repeat is as good, a blank only serves to part the token from its like."""
    if (
        model.blank == at.NONE
        or hyp.token == model.blank
        or lead(model, lane, step, hyp.token) < 0.0
    ):
        return True
    state = model.states[hyp.state]
    return state.fallback != NO_STATE or (state.buckets & at.bucket_bit(hyp.token)) != wp.uint64(0)
