"""Chooses the parts of a recording that the model hears. Times count the voice detector's steps.

Parts never overlap, so no word is doubled, and they are cut in pauses, so none is lost. What lies
between them holds no speech, and the model would invent words for it.
"""

from itertools import pairwise

import numpy as np

from latgen.families.attention.voice import STEP_SECONDS

Span = tuple[int, int]  # the first step, and the step after the last

SURE, POSSIBLE = 0.5, 0.25  # speech is a run of steps above the second, with some above the first
_LEAST_SURE_STEPS = 2
MARGIN = round(0.5 / STEP_SECONDS)  # kept around speech, whose first and last sounds may be faint
_LONGEST_PAUSE = round(2.0 / STEP_SECONDS)  # inside a part
_LONGEST_PAUSE_IN_WORD = round(0.15 / STEP_SECONDS)
_SMOOTHING = round(0.5 / STEP_SECONDS)  # a pause this long is as good a cut as any


def speech_runs(chances: np.ndarray) -> list[Span]:
    edges = np.flatnonzero(np.diff(chances > POSSIBLE, prepend=False, append=False)).reshape(-1, 2)
    sure_before = np.r_[0, (chances > SURE).cumsum()]
    is_speech = np.diff(sure_before[edges])[:, 0] >= _LEAST_SURE_STEPS
    return [(first, end) for first, end in edges[is_speech].tolist()]


def phrases_of(chances: np.ndarray) -> list[Span]:
    """The speech between pauses that are too long to lie inside a word."""
    return _joined(speech_runs(chances), _LONGEST_PAUSE_IN_WORD)


def choose_parts(chances: np.ndarray, longest: int) -> list[Span]:
    """From the chance of speech in each step. No part has more than `longest` steps."""
    parts: list[Span] = []
    for first, end in _passages(speech_runs(chances), len(chances)):
        cuts = [first]
        while end - cuts[-1] > longest:
            # Neither side of a cut may be left as a scrap, which gives the model no context.
            earliest, latest = cuts[-1] + longest // 3, min(cuts[-1] + longest, end - longest // 6)
            cuts.append(best_cut(chances, earliest, latest))
        parts += pairwise([*cuts, end])
    return parts


def best_cut(chances: np.ndarray, earliest: int, latest: int) -> int:
    """The middle of the clearest pause between those steps."""
    first = max(earliest - _SMOOTHING, 0)
    window = np.hanning(2 * _SMOOTHING + 1)
    padded = np.pad(chances[first : latest + _SMOOTHING], _SMOOTHING, mode="edge")
    speech = np.convolve(padded, window, "valid")
    return earliest + int(speech[earliest - first : latest - first + 1].argmin())


def _passages(runs: list[Span], length: int) -> list[Span]:
    """Runs of speech with only short pauses between them, and their margins."""
    return [
        (
            0 if first <= _LONGEST_PAUSE else first - MARGIN,
            length if length - end <= _LONGEST_PAUSE else end + MARGIN,
        )
        for first, end in _joined(runs, _LONGEST_PAUSE)
    ]


def _joined(runs: list[Span], longest_pause: int) -> list[Span]:
    joined: list[Span] = []
    for first, end in runs:
        if joined and first - joined[-1][1] <= longest_pause:
            first = joined.pop()[0]
        joined.append((first, end))
    return joined
