"""Turns an utterance's emissions into steps, fixed-point scores and the look-ahead table."""

import warp as wp

from latgen.lm.ngram import START_STATE
from latgen.search.kernels import layout as at
from latgen.search.kernels.layout import Cohyp, Frame, Hyp, Lane, Model, Step

# A frame whose probabilities miss 1 by less is taken as it is; any other holds raw logits.
_NORMALIZED = 0.01
_NEGLIGIBLE = -17.0  # below float32's resolution


@wp.func
def survey_frame(model: Model, lane: Lane, frame: int) -> None:
    row = frame * model.num_tokens
    best_token = float(-wp.inf)
    for token in range(model.num_tokens):
        score = wp.where(token == model.blank, -wp.inf, lane.emissions[row + token])
        best_token = wp.where(score > best_token, score, best_token)
    blank = lane.emissions[row + model.blank]
    peak = wp.max(blank, best_token)
    total = float(0.0)
    for token in range(model.num_tokens):
        if lane.emissions[row + token] - peak > _NEGLIGIBLE:
            total += wp.exp(lane.emissions[row + token] - peak)
    normalized = wp.where(wp.abs(peak + wp.log(total)) < _NORMALIZED, peak, -wp.log(total))
    is_sure = (blank - best_token) * model.acoustic_scale > model.blank_beam
    lane.frames[frame] = Frame(peak, normalized, wp.where(is_sure, 1, 0))


@wp.func
def plan_steps(model: Model, lane: Lane) -> None:
    """Make one step of each run of sure blanks, and seed the search."""
    steps = int(0)
    in_run = int(0)
    lane.bases[0] = wp.float64(0.0)
    for frame in range(lane.counts[at.FRAMES]):
        surveyed = lane.frames[frame]
        if in_run == 0 or surveyed.is_sure_blank == 0:
            lane.steps[steps] = Step(frame, at.NEVER, 0, at.NONE)
            steps += 1
            lane.bases[steps] = wp.float64(0.0)
        gain = wp.float64(surveyed.normalized_peak) * wp.float64(model.acoustic_scale)
        lane.bases[steps] = lane.bases[steps] + gain
        in_run = surveyed.is_sure_blank
    lane.steps[steps] = Step(lane.counts[at.FRAMES], at.NEVER, 0, at.NONE)
    for i in range(steps * model.num_tokens, (steps + 2) * model.num_tokens):
        lane.token_scores[i] = at.NEVER
        lane.reach[i] = 0
    lane.cohyps[0] = Cohyp(START_STATE, 0, 0.0)
    lane.hyps[0] = Hyp(model.start, model.blank, 0, 0, 0, 0, 1, at.NONE)
    lane.counts[at.STEPS] = steps
    lane.counts[at.HYPS] = 1
    lane.counts[at.COHYPS] = 1


@wp.func
def score_tokens(model: Model, lane: Lane, step: int) -> None:
    frame = lane.steps[step].frame
    surveyed = lane.frames[frame]
    row = step * model.num_tokens
    best_token = int(at.NEVER)
    if surveyed.is_sure_blank != 0:
        for token in range(model.num_tokens):
            lane.token_scores[row + token] = at.NEVER
        lane.token_scores[row + model.blank] = 0
    else:
        for token in range(model.num_tokens):
            below_peak = lane.emissions[frame * model.num_tokens + token] - surveyed.peak
            score = wp.max(at.fixed(below_peak, model.acoustic_scale), at.WORST_TOKEN)
            lane.token_scores[row + token] = score
            best_token = wp.max(best_token, wp.where(token == model.blank, at.NEVER, score))
    lane.steps[step].best_token = best_token


@wp.func
def fill_reach(model: Model, lane: Lane, step: int, token: int) -> None:
    """The best score of reading blanks from this step on and then the token.

    The blank's own column is that of reading blanks to the end. Needs the next step's value.
    """
    cell = step * model.num_tokens + token
    waiting = lane.token_scores[step * model.num_tokens + model.blank]
    waiting = wp.max(waiting + lane.reach[cell + model.num_tokens], at.WORST_TOKEN)
    now = wp.where(token == model.blank, at.NEVER, lane.token_scores[cell])
    lane.reach[cell] = wp.max(now, waiting)
