"""The CPU's schedule: one thread carries a whole utterance."""

import warp as wp

from latgen.search.kernels import layout as at
from latgen.search.kernels.layout import Lane, Model
from latgen.search.kernels.merge import merge
from latgen.search.kernels.prepare import (
    fill_reach,
    index_reach,
    plan_steps,
    score_tokens,
    survey_frame,
)
from latgen.search.kernels.step import close_step, count_active, expand_active, open_step
from latgen.search.kernels.trace import trace

wp.set_module_options({"enable_backward": False})


@wp.func(inline=False)
def prepare(model: Model, lane: Lane) -> None:
    for frame in range(lane.counts[at.FRAMES]):
        survey_frame(model, lane, frame)
    plan_steps(model, lane)
    for step in range(lane.counts[at.STEPS] + 1, -1, -1):
        score_tokens(model, lane, step)
        if step < lane.counts[at.STEPS]:
            fill_reach(model, lane, step, 0, model.num_buckets)
        index_reach(model, lane, step)


@wp.func(inline=False)
def search(model: Model, lane: Lane) -> None:
    while open_step(model, lane):
        for position in range(count_active(lane)):
            expand_active(model, lane, position)
        for index in range(lane.counts[at.TOUCHED]):
            merge(model, lane, index)
        close_step(model, lane)


@wp.kernel
def decode(model: Model, lanes: wp.array[Lane]) -> None:
    """Run until the lattice is written or a buffer is full. Another launch carries on."""
    lane = lanes[wp.tid()]
    if lane.counts[at.IS_PREPARED] == 0:
        prepare(model, lane)
    search(model, lane)
    if lane.counts[at.FULL] == 0:
        trace(model, lane)
