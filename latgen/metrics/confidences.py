"""How well confidences tell right words from wrong ones."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from latgen.metrics.alignment import Step

_BINS = 10
_CLOSEST = 1e-7  # to 0 or 1, as in sclite


@dataclass(frozen=True, eq=False)
class Judged:
    """Each hypothesized word's confidence, and whether it is right; both [words]."""

    confidences: np.ndarray
    is_right: np.ndarray

    @classmethod
    def of(cls, steps: Iterable[Step]) -> "Judged | None":
        """None unless every word has a confidence."""
        words = [(step.heard.confidence, step.kind == "correct") for step in steps if step.heard]
        if not words or any(confidence is None for confidence, _ in words):
            return None
        return cls(*map(np.array, zip(*words, strict=True)))

    @property
    def normalized_cross_entropy(self) -> float:
        """1 is perfect, and 0 is no better than knowing the share of right words."""

        def cost(guesses: np.ndarray) -> float:
            return -np.log(np.where(self.is_right, guesses, 1 - guesses).clip(_CLOSEST)).sum()

        blind = cost(self.is_right.mean())
        return float(1 - cost(self.confidences) / blind) if blind > 0 else float("nan")

    @cached_property
    def bins(self) -> np.ndarray:
        """(Words, mean confidence, share right) for each tenth of the range that has words."""
        places = np.minimum((self.confidences * _BINS).astype(int), _BINS - 1)
        counts, *sums = (
            np.bincount(places, x, _BINS) for x in (None, self.confidences, self.is_right)
        )
        return np.stack([counts, *(x / np.maximum(counts, 1) for x in sums)], 1)[counts > 0]

    @property
    def calibration_error(self) -> float:
        counts, confidences, shares = self.bins.T
        return float(counts @ abs(confidences - shares) / counts.sum())

    @cached_property
    def curve(self) -> np.ndarray:
        """(Threshold, share of wrong words accepted, share of right ones rejected), rising."""
        thresholds = np.append(np.unique(self.confidences), np.inf)
        below = [
            np.sort(x).searchsorted(thresholds) / max(len(x), 1)
            for x in (self.confidences[~self.is_right], self.confidences[self.is_right])
        ]
        return np.stack([thresholds, 1 - below[0], below[1]], 1)

    @property
    def equal_error_rate(self) -> float:
        _, accepted, rejected = self.curve.T
        return float(np.interp(0, rejected - accepted, rejected))

    def __str__(self) -> str:
        return (
            f"NCE {self.normalized_cross_entropy:.3f}, calibration error"
            f" {self.calibration_error:.1%},"
            f" equal error rate {self.equal_error_rate:.1%}"
        )
