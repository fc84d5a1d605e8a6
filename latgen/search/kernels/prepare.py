"""Turns an utterance's emissions into steps, fixed-point scores and the look-ahead table."""

import warp as wp

from latgen.graph.graph import BUCKETS
from latgen.lm.ngram import START_STATE
from latgen.search.kernels import layout as at
from latgen.search.kernels.layout import Cohyp, Frame, Hyp, Lane, Model, Step
from latgen.search.kernels.look_ahead import best_reach

# A frame whose probabilities miss 1 by less is taken as it is; any other holds raw logits.
NORMALIZED = 0.01
SUM_TOLERANCE = 0.03  # bfloat16 probabilities miss 1 by about 0.004
_MINOR = -6.0  # the scores above this nearly always settle the question
_NEGLIGIBLE = -17.0  # below float32's resolution


@wp.func(inline=True)
def log_sum(model: Model, lane: Lane, row: int, peak: float, least: float) -> float:
    """The log of a frame's total over its peak's, from the scores no further than `least` below."""
    total = float(0.0)
    for token in range(model.num_tokens):
        if lane.emissions[row + token] - peak > least:
            total += wp.exp(lane.emissions[row + token] - peak)
    return wp.log(total)


@wp.func(inline=True)
def survey_frame(model: Model, lane: Lane, frame: int) -> None:
    row = frame * model.num_tokens
    best_token = float(-wp.inf)
    total = float(0.0)
    for token in range(model.num_tokens):
        score = lane.emissions[row + token]
        best_token = at.larger(wp.where(token == model.blank, -wp.inf, score), best_token)
        total += score
    blank = float(-wp.inf)
    if model.blank != at.NONE:
        blank = lane.emissions[row + model.blank]
    peak = at.larger(blank, best_token)
    is_distribution = wp.abs(total - 1.0) < SUM_TOLERANCE
    if is_distribution or wp.isnan(total):
        for token in range(model.num_tokens):
            is_distribution = is_distribution and lane.emissions[row + token] >= 0.0
            peak = wp.where(wp.isnan(lane.emissions[row + token]), wp.nan, peak)
    normalized = float(peak)
    if wp.abs(peak + log_sum(model, lane, row, peak, _MINOR)) > NORMALIZED:
        excess = log_sum(model, lane, row, peak, _NEGLIGIBLE)
        normalized = wp.where(wp.abs(peak + excess) > NORMALIZED, -excess, peak)
    is_sure = (blank - best_token) * model.acoustic_scale > model.blank_beam
    below_peak = at.larger(
        (best_token - peak) * model.acoustic_scale * float(at.UNIT), at.WORST_TOKEN
    )
    below_peak = wp.where(is_sure, at.NEVER, below_peak)
    lane.frames[frame] = Frame(peak, normalized, below_peak, wp.where(is_distribution, 1, 0))


@wp.func
def find_fault(lane: Lane) -> int:
    distributions = int(0)
    for frame in range(lane.counts[at.FRAMES]):
        if not wp.isfinite(lane.frames[frame].peak):
            return frame + 1
        distributions += lane.frames[frame].is_distribution
    return wp.where(distributions == wp.max(lane.counts[at.FRAMES], 1), at.PROBABILITIES, 0)


@wp.func
def plan_steps(model: Model, lane: Lane) -> None:
    """Make one step of each run of sure blanks, and seed the search. Faulty scores get no steps."""
    lane.counts[at.IS_PREPARED] = 1
    lane.counts[at.FAULT] = find_fault(lane)
    if lane.counts[at.FAULT] != 0:
        lane.counts[at.FRAMES] = 0
    steps = int(0)
    in_run = bool(False)
    lane.bases[0] = wp.float64(0.0)
    for frame in range(lane.counts[at.FRAMES]):
        surveyed = lane.frames[frame]
        is_sure_blank = surveyed.best_token == at.NEVER
        if not (in_run and is_sure_blank):
            lane.steps[steps] = Step(frame, surveyed.best_token, 0, at.NONE, 0.0, 0.0)
            steps += 1
            lane.bases[steps] = wp.float64(0.0)
        gain = wp.float64(surveyed.normalized_peak) * wp.float64(model.acoustic_scale)
        lane.bases[steps] = lane.bases[steps] + gain
        in_run = is_sure_blank
    for past_end in range(steps, steps + 2):
        lane.steps[past_end] = Step(lane.counts[at.FRAMES], at.NEVER, 0, at.NONE, 0.0, 0.0)
    lane.cohyps[0] = Cohyp(START_STATE, 0, 0.0)
    lane.hyps[0] = Hyp(model.start, model.blank, 0, 0, 0, 0, 1, at.NONE)
    lane.counts[at.STEPS] = steps
    lane.counts[at.HYPS] = 1
    lane.counts[at.COHYPS] = 1


@wp.func(inline=True)
def fill_masks(
    model: Model, scores: wp.array[float], masks: wp.array[wp.uint64], step: int
) -> None:
    """Sort the buckets into levels by their scores at this step."""
    row = step * at.LEVELS
    for level in range(at.LEVELS):
        masks[row + level] = wp.uint64(0)
    for bucket in range(model.num_buckets):
        cell = row + at.level_of(model, scores[step * model.num_buckets + bucket])
        masks[cell] = masks[cell] | (wp.uint64(1) << wp.uint64(bucket))
    better = wp.uint64(0)
    for level in range(at.LEVELS):
        better = better | masks[row + level]
        masks[row + level] = better


@wp.func(inline=True)
def score_tokens(model: Model, lane: Lane, step: int) -> None:
    """Fill the step's scores and masks. The two rows past the end let nothing be read or lost."""
    row = step * model.num_tokens
    bucket_row = step * model.num_buckets
    for cell in range(bucket_row, bucket_row + model.num_buckets):
        lane.bucket_scores[cell] = at.WORST_TOKEN
        lane.reach[cell] = 0.0
    if lane.steps[step].best_token == at.NEVER:
        for token in range(model.num_tokens):
            lane.token_scores[row + token] = at.NEVER
        if step < lane.counts[at.STEPS]:
            lane.token_scores[row + model.blank] = 0.0
        return
    frame = lane.steps[step].frame
    peak = lane.frames[frame].peak
    scale = model.acoustic_scale * float(at.UNIT)
    for token in range(model.num_tokens):
        below_peak = lane.emissions[frame * model.num_tokens + token] - peak
        score = at.larger(below_peak * scale, at.WORST_TOKEN)
        lane.token_scores[row + token] = score
        if token != model.blank:
            cell = bucket_row + (token & (BUCKETS - 1))
            lane.bucket_scores[cell] = at.larger(score, lane.bucket_scores[cell])
    fill_masks(model, lane.bucket_scores, lane.token_masks, step)


@wp.func(inline=True)
def fill_reach(model: Model, lane: Lane, step: int, first_bucket: int, end_bucket: int) -> None:
    """The best score of blanks from this step on and then a token of the bucket.

    Needs the next step's.
    """
    blank = float(at.NEVER)
    if model.blank != at.NONE:
        blank = lane.token_scores[step * model.num_tokens + model.blank]
    row = step * model.num_buckets
    for cell in range(row + first_bucket, row + end_bucket):
        waiting = blank + lane.reach[cell + model.num_buckets]
        lane.reach[cell] = at.larger(lane.bucket_scores[cell], waiting)
    if first_bucket == 0:
        lane.steps[step].end_reach = blank + lane.steps[step + 1].end_reach


@wp.func(inline=True)
def index_reach(model: Model, lane: Lane, step: int) -> None:
    fill_masks(model, lane.reach, lane.reach_masks, step)
    lane.steps[step].start_reach = best_reach(model, lane, step, model.start, at.WORST_TOKEN)
