"""The GPU's schedule: a grid of (utterance, thread), and four launches per step.

Threads stride over however many items there are, so the host never needs to know the number.
"""

import warp as wp

from latgen.graph.graph import BUCKETS
from latgen.search.kernels import layout as at
from latgen.search.kernels.expand import expand, stay
from latgen.search.kernels.layout import Lane, Model
from latgen.search.kernels.links import count_candidates, look_past, take
from latgen.search.kernels.merge import merge
from latgen.search.kernels.prepare import (
    fill_reach,
    plan_steps,
    score_tokens,
    survey_frame,
)
from latgen.search.kernels.step import close_step, count_active, open_step, waiting_hyp
from latgen.search.kernels.trace import trace

wp.set_module_options({"enable_backward": False})

_PRIME = wp.int64(2147483647)


@wp.struct
class Grid:
    width: int
    shuffle: int  # not 0: take the items in another order, as a GPU's threads may


@wp.func
def item(grid: Grid, position: int, count: int) -> int:
    if grid.shuffle == 0:
        return position
    return int((wp.int64(position) * _PRIME + wp.int64(grid.shuffle)) % wp.int64(count))


@wp.kernel
def survey(model: Model, lanes: wp.array[Lane], grid: Grid) -> None:
    utterance, thread = wp.tid()
    lane = lanes[utterance]
    for frame in range(lane.counts[at.PLANNED] + thread, lane.counts[at.FRAMES], grid.width):
        survey_frame(model, lane, frame)


@wp.kernel
def plan(model: Model, lanes: wp.array[Lane]) -> None:
    plan_steps(model, lanes[wp.tid()])


@wp.kernel
def score(model: Model, lanes: wp.array[Lane], grid: Grid) -> None:
    utterance, thread = wp.tid()
    lane = lanes[utterance]
    for step in range(
        lane.counts[at.FIRST_NEW_STEP] + thread, lane.counts[at.STEPS] + 2, grid.width
    ):
        score_tokens(model, lane, step)


@wp.kernel
def reach(model: Model, lanes: wp.array[Lane], grid: Grid) -> None:
    utterance, thread = wp.tid()
    lane = lanes[utterance]
    for bucket in range(thread, BUCKETS, grid.width):
        for step in range(lane.counts[at.STEPS] - 1, -1, -1):
            fill_reach(model, lane, step, bucket, bucket + 1)


@wp.kernel
def turn_step(model: Model, lanes: wp.array[Lane]) -> None:
    lane = lanes[wp.tid()]
    if lane.counts[at.IS_OPEN] != 0:
        close_step(model, lane)
    open_step(model, lane)


@wp.kernel
def expand_hyps(model: Model, lanes: wp.array[Lane], grid: Grid) -> None:
    utterance, thread = wp.tid()
    lane = lanes[utterance]
    if lane.counts[at.IS_OPEN] != 0:
        count = count_active(lane)
        for position in range(thread, count, grid.width):
            index = waiting_hyp(lane, item(grid, position, count))
            if index != at.NONE:
                expand(model, lane, index, lane.counts[at.CUTOFF], False)
                stay(model, lane, index, lane.counts[at.CUTOFF], False)


@wp.kernel
def take_candidates(model: Model, lanes: wp.array[Lane], grid: Grid) -> None:
    utterance, thread = wp.tid()
    lane = lanes[utterance]
    if lane.counts[at.IS_OPEN] != 0:
        count = count_candidates(lane)
        for position in range(thread, count, grid.width):
            candidate = lane.candidates[item(grid, position, count)]
            candidate.look_ahead = look_past(model, lane, candidate, lane.counts[at.CUTOFF])
            if candidate.look_ahead != at.FAILS:
                take(model, lane, candidate, lane.counts[at.CUTOFF])


@wp.kernel
def merge_slots(model: Model, lanes: wp.array[Lane], grid: Grid) -> None:
    utterance, thread = wp.tid()
    lane = lanes[utterance]
    if lane.counts[at.IS_OPEN] != 0:
        count = lane.counts[at.TOUCHED]
        for position in range(thread, count, grid.width):
            merge(model, lane, item(grid, position, count))


@wp.kernel
def trace_lattice(model: Model, lanes: wp.array[Lane]) -> None:
    trace(model, lanes[wp.tid()])
