"""A grammar as a deterministic automaton of plain words, so that a hypothesis has one state."""

import math
from collections import defaultdict
from typing import NamedTuple

import torch
from torch import Tensor

from latgen.errors import InputError
from latgen.fsa.fsa import FINAL_LABEL
from latgen.graph.grammar import Grammar
from latgen.text.plain_words import plain_words

_MOST_STATES = 500_000
_END = ""  # the word of an arc into the final state

# A state of the grammar, and the words still to come of a label such as "well-known".
_Place = tuple[int, tuple[str, ...]]
# Places, each with how far its best score is below the best of all (Mohri 1997).
_Subset = frozenset[tuple[_Place, float]]
_Arcs = dict[int, list[tuple[str, _Place, float]]]


class WordAutomaton(NamedTuple):
    """State 0 is the start. All but `finals` have an entry for each arc."""

    sources: Tensor
    destinations: Tensor
    words: list[str]
    scores: Tensor
    finals: Tensor  # [states], the score of ending there


def word_automaton(grammar: Grammar) -> WordAutomaton:
    leaving = _plain_arcs(grammar)
    subsets: list[_Subset] = [frozenset({((0, ()), 0.0)})]
    numbers = {subsets[0]: 0}
    arcs, finals = [], []
    for source, subset in enumerate(subsets):
        reached = _follow(subset, leaving)
        finals.append(max(reached.pop(_END, {}).values(), default=-math.inf))
        for word, places in reached.items():
            best = max(places.values())
            after = frozenset((place, round(score - best, 3)) for place, score in places.items())
            if after not in numbers:
                numbers[after] = len(subsets)
                subsets.append(after)
            arcs.append((source, numbers[after], word, best))
        if len(subsets) > _MOST_STATES:
            cause = f"needs over {_MOST_STATES:,} states once it is made deterministic"
            raise InputError(cause, grammar.path)
    sources, destinations, words, scores = zip(*arcs, strict=True)
    return WordAutomaton(
        torch.tensor(sources),
        torch.tensor(destinations),
        list(words),
        torch.tensor(scores),
        torch.tensor(finals),
    )


def _plain_arcs(grammar: Grammar) -> _Arcs:
    fsa, scores = grammar.without_epsilons()
    leaving: _Arcs = defaultdict(list)
    for (source, destination, label), score in zip(fsa.arcs.tolist(), scores.tolist(), strict=True):
        words = [_END] if label == FINAL_LABEL else plain_words(grammar.words[label])
        if not words:
            raise InputError(f"its word {grammar.words[label]!r} has no letters", grammar.path)
        leaving[source].append((words[0], (destination, tuple(words[1:])), score))
    return leaving


def _follow(subset: _Subset, leaving: _Arcs) -> dict[str, dict[_Place, float]]:
    """For each next word, the places that it leads to, with their best scores."""
    reached: dict[str, dict[_Place, float]] = defaultdict(dict)
    for (state, rest), behind in sorted(subset):
        arcs = [(rest[0], (state, rest[1:]), 0.0)] if rest else leaving[state]
        for word, place, score in arcs:
            reached[word][place] = max(behind + score, reached[word].get(place, -math.inf))
    return reached
