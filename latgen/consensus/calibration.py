"""Turns slot posteriors into probabilities of being right (Platt 1999)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from latgen.consensus.misfit import beyond_speech
from latgen.consensus.network import SlotWord

# A pruned lattice makes many posteriors exactly 1, and a few of those words are wrong.
_MARGIN = 2e-3
# Speech alone cannot show how much a misfit beyond its own counts. Music and noises gave this.
SLOPE_BEYOND_SPEECH = 2.0
_NEWTON_STEPS, _RIDGE = 30, 0.1


def log_odds(posteriors: Any) -> Any:
    """Of a number or an array."""
    return np.log((posteriors + _MARGIN) / (1 - posteriors + _MARGIN))


def logistic(odds: np.ndarray) -> np.ndarray:
    return (1 + np.tanh(odds / 2)) / 2


@dataclass(frozen=True)
class Calibration:
    """A confidence's log odds are `slope` times the posterior's, plus `bias`. The posterior is
    taken at `posterior_scale`.

    The log odds fall by `misfit_slope` for each unit by which a word's misfit is above
    `usual_misfit`, and faster where speech seldom is. A misfit is minus the acoustic
    log-probability per token, around the word. With a slope of 0, it does not count at all.
    """

    posterior_scale: float
    slope: float = 1.0
    bias: float = 0.0
    misfit_slope: float = 0.0
    usual_misfit: float = 0.0

    def __post_init__(self) -> None:
        if not all(map(math.isfinite, vars(self).values())) or self.posterior_scale < 0:
            raise ValueError("the values must be finite, and the scale not negative")

    def __call__(self, word: SlotWord, misfit: float | None = None) -> SlotWord:
        """A misfit that is not known is taken to be the usual one."""
        odds = self.slope * log_odds(word.confidence) + self.bias
        if misfit is not None and self.misfit_slope:
            odds -= self.misfit_slope * (misfit - self.usual_misfit)
            odds -= SLOPE_BEYOND_SPEECH * beyond_speech(misfit)
        return replace(word, confidence=(1 + math.tanh(odds / 2)) / 2)


def fit_calibration(
    posterior_scale: float,
    posteriors: Sequence[float],
    is_right: Sequence[bool],
    misfits: Sequence[float | None] | None = None,
) -> Calibration:
    """By logistic regression, drawn slightly towards no change."""
    known = [x for x in misfits or () if x is not None]
    usual = float(np.median(known)) if known else 0.0
    misfits = misfits or [None] * len(posteriors)
    fits = [0.0 if x is None else usual - x for x in misfits]
    fixed = -SLOPE_BEYOND_SPEECH * np.array(list(map(beyond_speech, misfits)))
    rows = [(log_odds(x), 1.0, fit) for x, fit in zip(posteriors, fits, strict=True)]
    inputs = np.array(rows).reshape(-1, 3)
    weights = fit_logistic(inputs, np.array(is_right), np.array([1.0, 0.0, 0.0]), fixed)
    if weights[2] < 0:  # a fluke of a small set: a worse fit must never raise a confidence
        return fit_calibration(posterior_scale, posteriors, is_right)
    return Calibration(posterior_scale, *(round(x, 4) for x in [*weights.tolist(), usual]))


def fit_logistic(
    inputs: np.ndarray,
    is_right: np.ndarray,
    usual: np.ndarray,
    fixed: np.ndarray | float = 0.0,
    shares: np.ndarray | float = 1.0,
) -> np.ndarray:
    """The weights of `inputs` [words, columns], drawn slightly towards the `usual` ones. Each word
    has a `fixed` part of its log odds, and counts as much as its share."""
    weights = np.zeros(len(usual))
    for _ in range(_NEWTON_STEPS):
        guesses = logistic(inputs @ weights + fixed)
        slope = inputs.T @ (shares * (guesses - is_right)) + _RIDGE * (weights - usual)
        curvature = (inputs.T * shares * guesses * (1 - guesses)) @ inputs
        weights -= np.linalg.solve(curvature + _RIDGE * np.eye(len(usual)), slope)
    return weights
