"""Reads words' spellings back out of a graph."""

from collections.abc import Collection, Iterator

import numpy as np

from latgen.fsa.fsa import host
from latgen.graph import graph as at
from latgen.graph.lexicon import Lexicon, Pronunciation

_LONGEST_WORD = 1000  # tokens; only a malformed graph gets this far


def lexicon_of(graph: at.Graph) -> Lexicon:
    """The words' spellings, with their scores. The graph must carry its LM."""
    if graph.lm is None:
        raise ValueError("a static graph has no lexicon of its own")
    unigrams = graph.lm.unigrams.tolist()
    found = [
        Pronunciation(graph.words[label], tokens, score - unigrams[label])
        for label, tokens, score in spellings_from(graph, graph.start)
    ]
    return Lexicon(found, "the graph's lexicon")


def spellings_from(
    graph: at.Graph, state: int, labels: Collection[int] | None = None
) -> Iterator[tuple[int, tuple[int, ...], float]]:
    """(Label, tokens, the graph's score) of each word that begins at the state, or of some."""
    states, arcs = host(graph.states), host(graph.arcs)
    splits = np.r_[states[:, at.FIRST_ARC], len(arcs)]
    is_wanted = np.full(len(graph.words), labels is None)
    is_wanted[[0, *(labels or ())]] = True
    if graph.lm and graph.spells_unknown:
        is_wanted[graph.lm.unknown] = False
    reached, words, scores = np.array([state]), np.zeros(1, np.int32), np.zeros(1)
    tokens = np.zeros((1, 0), np.int32)
    while len(reached) and tokens.shape[1] < _LONGEST_WORD:
        counts = splits[reached + 1] - splits[reached]
        parents = np.repeat(np.arange(len(reached)), counts)
        taken = arcs[
            np.arange(len(parents)) + (splits[reached] - counts.cumsum() + counts)[parents]
        ]
        role = at.INSIDE_WORD if tokens.shape[1] else at.BEGINS_WORD
        is_kept = (taken[:, at.SYMBOL] & at.ROLE_MASK == role) & is_wanted[taken[:, at.WORD]]
        parents, taken = parents[is_kept], taken[is_kept]
        reached, words = taken[:, at.DESTINATION], np.maximum(words[parents], taken[:, at.WORD])
        scores = scores[parents] + taken.view(np.float32)[:, at.SCORE]
        tokens = np.column_stack([tokens[parents], taken[:, at.SYMBOL] >> at.ROLE_BITS])
        ends = np.isfinite(states.view(np.float32)[reached, at.FINAL])
        yield from zip(
            words[ends].tolist(),
            map(tuple, tokens[ends].tolist()),
            scores[ends].tolist(),
            strict=True,
        )
        reached, words, scores, tokens = (x[~ends] for x in (reached, words, scores, tokens))
