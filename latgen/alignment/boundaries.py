"""Widens the spikes of a CTC model until they cover their tokens' sound.

Within speech, two tokens meet between their spikes. At a pause, a word reaches to where the audio
falls quiet. The constants were tuned on flite's speech, with the shipped model.
"""

import numpy as np
from torch import Tensor

from latgen.fsa.fsa import to_numpy

LEVEL_SECONDS = 0.01

# Two tokens meet this far through the gap between their spikes, and then `DELAY` seconds earlier.
SHARE_OF_GAP, DELAY = 0.5, 0.01
LEAST_GAP, LEAST_PAUSE = 0.08, 0.08  # seconds between spikes, and of quiet, that make a pause
USUAL_LEAD, USUAL_TAIL = 0.02, 0.06  # seconds of sound before and after a spike at a pause
MOST_LEAD, MOST_TAIL = 0.2, 0.4
QUIET_DECIBELS = 35.0  # below the loudest sound nearby
_NOISE_SHARE = 0.25  # in noise, quiet is this far from the lowest level to the highest
_LEAST_CONTRAST = 15.0  # decibels; with less, the level says nothing of where speech is
_CONTEXT_SECONDS = 1.0


def sound_levels(samples: Tensor, sample_rate: int) -> np.ndarray:
    """[samples] -> decibels in each `LEVEL_SECONDS`."""
    waveform, step = to_numpy(samples), LEVEL_SECONDS * sample_rate
    starts = (np.arange(int(len(waveform) / step)) * step).astype(np.int64)
    levels = np.zeros(len(starts))
    for first in range(0, len(starts), 1 << 12):
        rows = slice(first, first + (1 << 12))
        levels[rows] = waveform[starts[rows, None] + np.arange(int(step))].var(1)
    return np.asarray(10 * np.log10(levels + 1e-12))


def widen(
    starts: np.ndarray,
    ends: np.ndarray,
    owners: np.ndarray,
    duration: float,
    levels: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray]:
    """The times of spikes, each [tokens] -> those of their sounds, which never overlap.

    `owners` [tokens] are their words. There is no pause inside a word.
    """
    if not len(starts):
        return starts, ends
    # Gap i lies before token i, and the last one after all.
    gap_starts, gap_ends = np.r_[0.0, ends], np.r_[starts, max(duration, ends[-1])]
    lefts = gap_starts + SHARE_OF_GAP * (gap_ends - gap_starts) - DELAY
    rights = lefts.copy()
    may_pause = np.r_[True, np.diff(owners) != 0, True] & (gap_ends - gap_starts > LEAST_GAP - 1e-6)
    for i in np.flatnonzero(may_pause).tolist():
        if pause := _find_pause(gap_starts[i], gap_ends[i], levels):
            lefts[i], rights[i] = pause
    if rights[0] == lefts[0]:
        rights[0] = starts[0] - USUAL_LEAD
    if rights[-1] == lefts[-1]:
        lefts[-1] = ends[-1] + USUAL_TAIL
    # Each token keeps a part of its spike, so that none is left without a length.
    kept = np.minimum(ends - starts, LEVEL_SECONDS)
    wide_starts = np.minimum(rights[:-1], ends - kept).clip(min=np.r_[0.0, (starts + kept)[:-1]])
    wide_ends = np.maximum(lefts[1:], starts + kept).clip(max=np.r_[wide_starts[1:], np.inf])
    return wide_starts.clip(0, duration), wide_ends.clip(0, duration)


def _find_pause(start: float, end: float, levels: np.ndarray | None) -> tuple[float, float] | None:
    """When the sound stops and when it begins again, between two spikes."""
    is_quiet = None if levels is None else _quiet_steps(start, end, levels)
    quiet = np.zeros(0) if is_quiet is None else np.flatnonzero(is_quiet)
    if len(quiet) * LEVEL_SECONDS < LEAST_PAUSE:
        longest_gap = USUAL_TAIL + USUAL_LEAD + LEAST_PAUSE
        if end - start < (longest_gap if is_quiet is None else MOST_TAIL + MOST_LEAD):
            return None
        return start + USUAL_TAIL, end - USUAL_LEAD
    # The closure of a stop is quiet too, so the pause's ends are those of longer runs.
    runs = np.split(quiet, np.flatnonzero(np.diff(quiet) > 1) + 1)
    runs = [run for run in runs if len(run) * LEVEL_SECONDS >= LEAST_PAUSE] or [max(runs, key=len)]
    first_step = round(start / LEVEL_SECONDS)
    stops = (first_step + runs[0][0]) * LEVEL_SECONDS
    resumes = (first_step + runs[-1][-1] + 1) * LEVEL_SECONDS
    # Sound that goes on for longer is a breath or some other noise.
    return (
        stops if stops <= start + MOST_TAIL else start + USUAL_TAIL,
        resumes if resumes >= end - MOST_LEAD else end - USUAL_LEAD,
    )


def _quiet_steps(start: float, end: float, levels: np.ndarray) -> np.ndarray | None:
    first, last = round(start / LEVEL_SECONDS), round(end / LEVEL_SECONDS)
    context = round(_CONTEXT_SECONDS / LEVEL_SECONDS)
    nearby = levels[max(first - context, 0) : last + context]
    if not len(nearby) or np.ptp(nearby) < _LEAST_CONTRAST:
        return None
    highest = nearby.max()
    above_noise = nearby.min() + _NOISE_SHARE * np.ptp(nearby)
    return np.asarray(levels[first:last] < max(highest - QUIET_DECIBELS, above_noise))
