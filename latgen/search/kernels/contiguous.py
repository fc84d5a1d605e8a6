"""Tells the compiler what it cannot know: every array is contiguous, and no index is negative.

Otherwise each access loads a stride and a length, to count negative indexes from the end.
"""

from typing import Any

import warp as wp

from latgen.search.kernels.layout import Lane, Model


@wp.func(inline=True)
def _plain(array: wp.array[Any]):  # type: ignore[no-untyped-def]  # noqa: ANN202
    if wp.static(wp.config.mode == "debug"):  # its bounds checks need the length
        return array
    else:
        return wp.array(ptr=array.ptr, shape=(0,), dtype=array.dtype)


@wp.func(inline=True)
def plain_model(model: Model) -> Model:
    model.states = _plain(model.states)
    model.arcs = _plain(model.arcs)
    model.arc_costs = _plain(model.arc_costs)
    model.lm.contexts = _plain(model.lm.contexts)
    model.lm.successors = _plain(model.lm.successors)
    return model


@wp.func(inline=True)
def plain_lane(lane: Lane) -> Lane:
    lane.counts = _plain(lane.counts)
    lane.rooms = _plain(lane.rooms)
    lane.ranks = _plain(lane.ranks)
    lane.emissions = _plain(lane.emissions)
    lane.frames = _plain(lane.frames)
    lane.steps = _plain(lane.steps)
    lane.bases = _plain(lane.bases)
    lane.token_scores = _plain(lane.token_scores)
    lane.costs = _plain(lane.costs)
    lane.reach = _plain(lane.reach)
    lane.linger = _plain(lane.linger)
    lane.hyps = _plain(lane.hyps)
    lane.links = _plain(lane.links)
    lane.cohyps = _plain(lane.cohyps)
    lane.table = _plain(lane.table)
    lane.touched = _plain(lane.touched)
    lane.candidates = _plain(lane.candidates)
    lane.choices = _plain(lane.choices)
    lane.trails = _plain(lane.trails)
    lane.arc_starts = _plain(lane.arc_starts)
    lane.nodes = _plain(lane.nodes)
    return lane
