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

    It is None for other tools' lattices, whose scores may be on any scale.
    """
    lattice = best.lattice
    if lattice.written_forms:
        return _misfits_of_whole_words(best, sentences, neighbours)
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
        found.append(_for_words(words, best.words[i], misfits))
    return found


def _misfits_of_whole_words(
    best: Paths, sentences: Sentences, neighbours: int
) -> list[list[float | None]]:
    """An attention model scores whole words. A word's own cost counts as much as those around."""
    acoustic, found = to_numpy(best.lattice.acoustic[best.arcs]), list[list[float | None]]()
    for words, spoken, places in zip(sentences, best.words, word_places(best), strict=True):
        if not spoken:
            found.append([None] * len(words))
            continue
        costs = np.array([-acoustic[own].mean() for own in places], float).clip(0, _MOST_PER_TOKEN)
        counts = with_neighbours(np.ones_like(costs), neighbours)
        around = with_neighbours(costs, neighbours) / counts
        found.append(_for_words(words, spoken, (costs + around) / 2))
    return found


def _for_words(
    words: Sequence[SlotWord], spoken: Sequence[Word], misfits: np.ndarray
) -> list[float | None]:
    """The misfits of a path's `spoken` words -> those of `words`, which a consensus may change."""
    if len(words) != len(misfits):
        places = np.interp(_places(words), _places(spoken), np.arange(len(misfits)))
        misfits = misfits[places.round().astype(int)]
    return misfits.tolist()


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
