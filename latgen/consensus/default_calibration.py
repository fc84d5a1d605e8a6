"""Confidences for a model that nobody has calibrated, fitted on other models of its kind.

Such a model may meet any speech. So besides a word's posterior, they weigh the signs that the
speech around it is hard. benchmarks/default_calibration.py fits the weights.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch

from latgen.consensus.calibration import SLOPE_BEYOND_SPEECH, Calibration, log_odds, logistic
from latgen.consensus.misfit import Sentences, beyond_speech, with_neighbours, word_misfits
from latgen.consensus.network import SlotWord
from latgen.consensus.pivot import default_scale
from latgen.lattice import Lattice, Paths
from latgen.lattice.base import SPELLING

_CONTEXT = 10  # words on each side, which stand for the utterance in a recording of any length
_LEAST_DOUBT, _LEAST_MISFIT = 0.01, 0.02  # keep the logarithms finite
# Lattices of words are surer than those of tokens, since the LM has had its say.
_FLATTENING_OF_WORDS = 0.6


class Weights(NamedTuple):
    """Of each column of `evidence`, in a confidence's log odds."""

    bias: float
    posterior: float  # its log odds
    unknown: float  # whether the LM lacks the word, shared among all such words of the context
    doubt: float  # the log of how far the context's mean posterior is below 1
    misfit: float  # the log of the word's own
    context_misfit: float


# By the model's family, and by whether an LM of words took part.
WEIGHTS = {
    ("ctc", True): Weights(-1.91, 0.45, -3.53, -0.35, -0.48, -0.76),
    ("ctc", False): Weights(-0.72, 1.01, 0.0, 0.9, -0.29, -1.71),
    ("transducer", True): Weights(-3.79, 0.52, -4.37, -0.69, 0.0, -0.49),
    ("transducer", False): Weights(-1.85, 0.24, 0.0, 0.07, -0.63, -0.92),
}
FAMILIES = (*dict.fromkeys(family for family, _ in WEIGHTS), "attention")
# This was fitted with whisper-base on the dev sets of LibriSpeech and AN4.
_FOR_ATTENTION = Calibration(posterior_scale=1.5, slope=0.57, bias=1.45, misfit_slope=1.3)


@dataclass(frozen=True)
class DefaultCalibration:
    posterior_scale: float
    weights: Weights

    def apply(self, sentences: Sentences, best: Paths) -> list[list[SlotWord]]:
        found = []
        for words, columns, misfits in zip(
            sentences, evidence(sentences, best), word_misfits(best, sentences), strict=True
        ):
            beyond = np.array(list(map(beyond_speech, misfits)))
            odds = columns @ np.array(self.weights) - SLOPE_BEYOND_SPEECH * beyond
            pairs = zip(words, logistic(odds).tolist(), strict=True)
            found.append([replace(word, confidence=x) for word, x in pairs])
        return found


def default_calibration(family: str, lattice: Lattice) -> DefaultCalibration | Calibration | None:
    """None for another family, and for lattices whose scores may be on any scale."""
    if family == "attention":
        return _FOR_ATTENTION if lattice.written_forms else None
    has_words = lattice.word_boundary is None
    if family not in FAMILIES or not (lattice.alignment and lattice.alignment.tokens):
        return None
    scale = default_scale(lattice) * (_FLATTENING_OF_WORDS if has_words else 1)
    return DefaultCalibration(scale, WEIGHTS[family, has_words])


def evidence(sentences: Sentences, best: Paths) -> Iterator[np.ndarray]:
    """For each sentence [words, len(Weights)]."""
    own, around = (word_misfits(best, sentences, neighbours) for neighbours in (0, _CONTEXT))
    for words, spelled, *misfits in zip(sentences, _spelled_words(best), own, around, strict=True):
        posteriors, ones = np.array([word.confidence for word in words]), np.ones(len(words))
        unknown = np.array([word.text in spelled for word in words], float)
        doubt = with_neighbours(1 - posteriors, _CONTEXT) / with_neighbours(ones, _CONTEXT)
        columns = [
            ones,
            log_odds(posteriors),
            # An LM that lacks many of the words says little by lacking one.
            unknown / with_neighbours(unknown, _CONTEXT).clip(min=1),
            np.log(doubt.clip(min=0) + _LEAST_DOUBT),
            *(np.log([(x or 0.0) + _LEAST_MISFIT for x in values]) for values in misfits),
        ]
        yield np.stack(columns, 1)


def _spelled_words(best: Paths) -> list[set[str]]:
    """For each path, its words that the LM lacks."""
    lattice = best.lattice
    spellings = lattice.attributes.get(SPELLING, torch.zeros_like(lattice.lm))
    labels = (lattice.fsa.labels * (spellings != 0))[best.arcs].tolist()
    return [
        {lattice.words[label] for label in labels[first:end] if label > 0}
        for first, end in pairwise(best.splits.tolist())
    ]
