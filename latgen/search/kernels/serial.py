"""The CPU's schedule: one thread carries a whole utterance."""

import warp as wp

from latgen.graph.graph import BUCKETS
from latgen.search.kernels import layout as at
from latgen.search.kernels.contiguous import plain_lane, plain_model
from latgen.search.kernels.expand import expand, stay
from latgen.search.kernels.layout import Lane, LaneRef, Model, ModelRef
from latgen.search.kernels.links import count_candidates, expect_word, look_past, take
from latgen.search.kernels.merge import merge
from latgen.search.kernels.prepare import fill_reach, plan_steps, score_tokens, survey_frame
from latgen.search.kernels.step import close_step, count_active, open_step, waiting_hyp
from latgen.search.kernels.trace import trace

wp.set_module_options({"enable_backward": False})


@wp.func(inline=False)
def prepare(given_model: Model, given_lane: Lane) -> None:
    model, lane = plain_model(given_model), plain_lane(given_lane)
    for frame in range(lane.counts[at.PLANNED], lane.counts[at.FRAMES]):
        survey_frame(model, lane, frame)
    plan_steps(model, lane)
    for step in range(lane.counts[at.STEPS] + 1, lane.counts[at.FIRST_NEW_STEP] - 1, -1):
        score_tokens(model, lane, step)
        if model.looks_ahead and step < lane.counts[at.STEPS]:
            fill_reach(model, lane, step, 0, BUCKETS)


@wp.func(inline=True)
def offer_links(model: ModelRef, lane: LaneRef) -> None:
    """Memory is the slow part, so each round starts to fetch what a later one will read."""
    cutoff = lane.counts[at.CUTOFF]
    for position in range(count_active(lane)):
        index = waiting_hyp(lane, position)
        if index != at.NONE:
            expand(model, lane, index, cutoff, False)
    kept = int(0)
    for i in range(count_candidates(lane)):
        candidate = lane.candidates[i]
        candidate.look_ahead = look_past(model, lane, candidate, cutoff)
        lane.candidates[kept] = candidate
        kept += int(candidate.look_ahead != at.FAILS)
    words = int(0)
    for i in range(kept):
        candidate = lane.candidates[i]
        if model.arcs[candidate.arc].word == 0:
            take(model, lane, candidate, cutoff)
        else:
            expect_word(model, lane, candidate, cutoff)
            lane.candidates[words] = candidate
            words += 1
    for position in range(count_active(lane)):
        index = waiting_hyp(lane, position)
        if index != at.NONE:
            stay(model, lane, index, cutoff, False)
    for i in range(words):
        take(model, lane, lane.candidates[i], cutoff)


@wp.func(inline=False)
def search(given_model: Model, given_lane: Lane) -> None:
    model, lane = plain_model(given_model), plain_lane(given_lane)
    while open_step(model, lane):
        offer_links(model, lane)
        for index in range(lane.counts[at.TOUCHED]):
            merge(model, lane, index)
        close_step(model, lane)


@wp.func(inline=False)
def finish(given_model: Model, given_lane: Lane) -> None:
    model, lane = plain_model(given_model), plain_lane(given_lane)
    trace(model, lane)


@wp.kernel
def decode(model: Model, lanes: wp.array[Lane]) -> None:
    """Run until the goal is reached or a buffer is full. Another launch carries on."""
    lane = lanes[wp.tid()]
    if lane.counts[at.IS_PREPARED] == 0:
        prepare(model, lane)
    search(model, lane)
    if lane.counts[at.FULL] == 0:
        finish(model, lane)
