"""How badly the words of a path fit the sound.

A posterior only says that a word beat the other words. In music or noise one may do so easily,
although the acoustic model finds its tokens very unlikely.
"""

from collections.abc import Sequence
from dataclasses import replace
from math import exp

import numpy as np

from latgen.consensus.network import SlotWord
from latgen.fsa.fsa import on_host, to_numpy
from latgen.lattice import Paths
from latgen.lattice.paths import Word, word_places

_NEIGHBOURS = 3  # on each side; a short word alone may fit any sound
# A word's frames include the pause before it. Music in that pause must not sink its neighbours.
_MOST_PER_TOKEN = 8.0
_WORST_OF_SPEECH = 2.0  # under 1% of the shipped model's words on read speech are above it

Sentences = Sequence[Sequence[SlotWord]]


def word_misfits(
    best: Paths, sentences: Sentences, neighbours: int = _NEIGHBOURS
) -> list[list[float | None]]:
    """For each word, minus the acoustic log-probability per token of the `best` path's words
    around its time. That is 0 if the model is sure of every frame, and agrees with the path.

    It is None for lattices that do not name their tokens, whose scores may be on any scale.
    """
    lattice = best.lattice
    if not (lattice.alignment and lattice.alignment.tokens) or lattice.frames is None:
        return [[None] * len(words) for words in sentences]
    columns = lattice.acoustic[best.arcs], lattice.alignment.splits.diff()[best.arcs]
    acoustic, tokens, splits = map(to_numpy, on_host(*columns, best.splits))
    places_of, found = word_places(best), list[list[float | None]]()
    for i, words in enumerate(sentences):
        if not best.words[i]:
            found.append([None] * len(words))
            continue
        # An arc with no word counts with the word before it.
        firsts = [0, *(places[0] - splits[i] for places in places_of[i][1:])]
        own = slice(splits[i], splits[i + 1])
        counts = np.add.reduceat(tokens[own], firsts).clip(min=1)
        costs = np.add.reduceat(-acoustic[own].astype(float), firsts)
        costs = costs.clip(0, _MOST_PER_TOKEN * counts)
        misfits = with_neighbours(costs, neighbours) / with_neighbours(counts, neighbours)
        if len(words) != len(misfits):  # the consensus may have other words than the path
            places = np.interp(_places(words), _places(best.words[i]), np.arange(len(misfits)))
            misfits = misfits[places.round().astype(int)]
        found.append(misfits.tolist())
    return found


def beyond_speech(misfit: float | None) -> float:
    """How far a misfit is above nearly all those of speech."""
    return max((misfit or 0.0) - _WORST_OF_SPEECH, 0.0)


def doubted(word: SlotWord, misfit: float | None) -> SlotWord:
    """For a model with no calibration: only a misfit that speech seldom has lowers a posterior."""
    return replace(word, confidence=word.confidence * exp(-beyond_speech(misfit)))


def with_neighbours(values: np.ndarray, count: int) -> np.ndarray:
    """Each value's sum with `count` more on each side."""
    if not len(values):
        return values
    return np.convolve(values, np.ones(2 * count + 1))[count : count + len(values)]


def _places(words: Sequence[SlotWord | Word]) -> list[float]:
    """Their starts in seconds, or else how far through the sentence they are."""
    return [i / len(words) if x.start is None else x.start for i, x in enumerate(words)]
