"""The CPU's schedule: one thread carries a whole utterance."""

import warp as wp

from latgen.search.kernels import layout as at
from latgen.search.kernels.layout import Lane, Model
from latgen.search.kernels.merge import merge
from latgen.search.kernels.prepare import fill_reach, plan_steps, score_tokens, survey_frame
from latgen.search.kernels.step import close_step, count_active, expand_active, open_step

wp.set_module_options({"enable_backward": False})


@wp.kernel
def prepare(model: Model, lanes: wp.array[Lane]) -> None:
    lane = lanes[wp.tid()]
    for frame in range(lane.counts[at.FRAMES]):
        survey_frame(model, lane, frame)
    plan_steps(model, lane)
    for step in range(lane.counts[at.STEPS] - 1, -1, -1):
        score_tokens(model, lane, step)
        for token in range(model.num_tokens):
            fill_reach(model, lane, step, token)


@wp.kernel
def search(model: Model, lanes: wp.array[Lane]) -> None:
    """Run to the utterance's end, or until a buffer is full."""
    lane = lanes[wp.tid()]
    while open_step(model, lane):
        for position in range(count_active(lane)):
            expand_active(model, lane, position)
        for index in range(lane.counts[at.TOUCHED]):
            merge(model, lane, index)
        close_step(model, lane)
