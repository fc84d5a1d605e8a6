"""Turns an utterance's emissions into steps, fixed-point scores and the look-ahead table."""

import warp as wp

from latgen.graph.graph import BUCKETS
from latgen.lm.ngram import START_STATE
from latgen.search.kernels import layout as at
from latgen.search.kernels import vectors
from latgen.search.kernels.layout import Cohyp, Frame, Hyp, LaneRef, ModelRef, Step
from latgen.search.kernels.rows import FAR

# A frame whose probabilities miss 1 by less is taken as it is; any other holds raw logits.
NORMALIZED = 0.01
SUM_TOLERANCE = 0.03  # bfloat16 probabilities miss 1 by about 0.004


@wp.func(inline=True)
def _is_distribution(model: ModelRef, lane: LaneRef, row: int) -> bool:
    total = float(0.0)
    for token in range(model.num_tokens):
        if lane.emissions[row + token] < 0.0:
            return False
        total += lane.emissions[row + token]
    return wp.abs(total - 1.0) < SUM_TOLERANCE


@wp.func(inline=True)
def survey_frame(model: ModelRef, lane: LaneRef, frame: int) -> None:
    row = frame * model.num_tokens
    best_token = vectors.best_of(lane.emissions, row, model.num_tokens, model.blank)
    blank = float(-wp.inf)
    if model.blank != at.NONE:
        blank = lane.emissions[row + model.blank]
    peak = at.larger(blank, best_token)  # NaN if the second is
    is_distribution = _is_distribution(model, lane, row)
    excess = wp.log(vectors.total_over_peak(lane.emissions, row, model.num_tokens, peak))
    normalized = wp.where(wp.abs(peak + excess) > NORMALIZED, -excess, peak)
    is_sure = (blank - best_token) * model.acoustic_scale > model.blank_beam
    below_peak = at.larger(
        (best_token - peak) * model.acoustic_scale * float(at.UNIT), at.WORST_TOKEN
    )
    below_peak = wp.where(is_sure, at.NEVER, below_peak)
    lane.frames[frame] = Frame(peak, normalized, below_peak, wp.where(is_distribution, 1, 0))


@wp.func
def find_fault(lane: LaneRef) -> int:
    distributions = int(0)
    for frame in range(lane.counts[at.PLANNED], lane.counts[at.FRAMES]):
        if not wp.isfinite(lane.frames[frame].peak):
            return frame + 1
        distributions += lane.frames[frame].is_distribution
    new_frames = wp.max(lane.counts[at.FRAMES] - lane.counts[at.PLANNED], 1)
    return wp.where(distributions == new_frames, at.PROBABILITIES, 0)


@wp.func
def seed(model: ModelRef, lane: LaneRef) -> None:
    lane.steps[0].first_hyp = 0
    lane.bases[0] = wp.float64(0.0)
    lane.cohyps[0] = Cohyp(START_STATE, 0, 0.0)
    lane.hyps[0] = Hyp(model.start, model.blank, 0, 0, 0, 0, 1, at.NONE)
    lane.counts[at.HYPS] = 1
    lane.counts[at.COHYPS] = 1


@wp.func
def plan_steps(model: ModelRef, lane: LaneRef) -> None:
    """Make steps of the new frames, with one for each run of sure blanks. Faulty ones are
    dropped."""
    lane.counts[at.IS_PREPARED] = 1
    lane.counts[at.FAULT] = find_fault(lane)
    if lane.counts[at.FAULT] != 0:
        lane.counts[at.FRAMES] = lane.counts[at.PLANNED]
    if lane.counts[at.HYPS] == 0:
        seed(model, lane)
    steps = int(lane.counts[at.STEPS])
    lane.counts[at.FIRST_NEW_STEP] = steps
    first_active = lane.steps[steps].first_hyp
    in_run = bool(steps > 0 and lane.steps[wp.max(steps - 1, 0)].best_token == at.NEVER)
    for frame in range(lane.counts[at.PLANNED], lane.counts[at.FRAMES]):
        surveyed = lane.frames[frame]
        is_sure_blank = surveyed.best_token == at.NEVER
        if not (in_run and is_sure_blank):
            lane.steps[steps] = Step(frame, surveyed.best_token, 0, at.NONE, 0.0)
            steps += 1
            lane.bases[steps] = wp.float64(0.0)
        gain = wp.float64(surveyed.normalized_peak) * wp.float64(model.acoustic_scale)
        lane.bases[steps] = lane.bases[steps] + gain
        in_run = is_sure_blank
    for past_end in range(steps, steps + 2):
        lane.steps[past_end] = Step(lane.counts[at.FRAMES], at.NEVER, 0, at.NONE, 0.0)
    lane.steps[lane.counts[at.FIRST_NEW_STEP]].first_hyp = first_active
    lane.counts[at.STEPS] = steps
    lane.counts[at.PLANNED] = lane.counts[at.FRAMES]


@wp.func(inline=True)
def score_tokens(model: ModelRef, lane: LaneRef, step: int) -> None:
    """Fill the step's scores and costs. The two rows past the end let nothing be read or lost."""
    row = step * model.num_tokens
    for bucket in range(BUCKETS):
        lane.costs[step * BUCKETS + bucket] = wp.uint8(FAR)
    if step >= lane.counts[at.STEPS]:
        for bucket in range(BUCKETS):
            lane.reach[step * BUCKETS + bucket] = wp.uint8(0)
            lane.linger[step * BUCKETS + bucket] = wp.uint8(0)
    if lane.steps[step].best_token == at.NEVER:
        for token in range(model.num_tokens):
            lane.token_scores[row + token] = at.NEVER
        if step < lane.counts[at.STEPS]:
            lane.token_scores[row + model.blank] = 0.0
        return
    frame = lane.steps[step].frame
    peak = lane.frames[frame].peak
    scale = model.acoustic_scale * float(at.UNIT)
    for first in range(0, model.num_tokens, BUCKETS):
        vectors.scale_into(
            lane.emissions,
            frame * model.num_tokens + first,
            wp.min(BUCKETS, model.num_tokens - first),
            model.blank - first,
            peak,
            scale,
            at.WORST_TOKEN,
            lane.token_scores,
            row + first,
            model.grains_per_unit,
            lane.costs,
            step * BUCKETS,
        )


@wp.func(inline=True)
def fill_reach(
    model: ModelRef, lane: LaneRef, step: int, first_bucket: int, end_bucket: int
) -> None:
    """The least cost of blanks from this step on and then a token of the bucket, and in `linger`
    the most that repeating such a token from here on gains over blanks. Needs the next step's."""
    blank = float(at.NEVER)
    if model.blank != at.NONE:
        blank = lane.token_scores[step * model.num_tokens + model.blank]
    waiting = at.cost_of(model, blank)
    # An unbounded gain stays so, unless nothing can be repeated here.
    carried = wp.where(lane.steps[step].best_token == at.NEVER, 0, FAR)
    first = step * BUCKETS + first_bucket
    vectors.step_back(
        lane.costs, lane.reach, lane.linger, first, end_bucket - first_bucket, waiting, carried
    )
    if first_bucket == 0:
        lane.steps[step].end_reach = blank + lane.steps[step + 1].end_reach
