"""Reads the lexicon back out of a first-pass graph, to compile it with another LM."""

import numpy as np

from latgen.graph import graph as at
from latgen.graph.lexicon import Lexicon, Pronunciation
from latgen.lm import ngram


def lexicon_of(graph: at.Graph) -> Lexicon:
    """The words' spellings, with their scores. The graph must carry its LM."""
    if graph.lm is None:
        raise ValueError("a static graph has no lexicon of its own")
    states, table = graph.states.numpy(), graph.arcs.numpy()
    ends = np.r_[states[1:, at.FIRST_ARC], len(table)].tolist()
    firsts = states[:, at.FIRST_ARC].tolist()
    is_final = np.isfinite(states.view(np.float32)[:, at.FINAL]).tolist()
    arcs, scores = table.tolist(), table.view(np.float32)[:, at.SCORE].tolist()
    unigrams = graph.lm.successors.numpy().view(np.float32)[:, ngram.SCORE]
    unknown, found = graph.lm.unknown, []
    pending: list[tuple[int, tuple[int, ...], int, float]] = [(graph.start, (), 0, 0.0)]
    while pending:
        state, spelling, word, score = pending.pop()
        if spelling and is_final[state]:
            found.append(Pronunciation(graph.words[word], spelling, score - float(unigrams[word])))
            continue
        for i in range(firsts[state], ends[state]):
            symbol, destination, label = arcs[i][:3]
            if symbol & at.ROLE_MASK != at.BETWEEN_WORDS and label != unknown:
                longer = (*spelling, symbol >> at.ROLE_BITS)
                pending.append((destination, longer, label or word, score + scores[i]))
    return Lexicon(found, "the graph's lexicon")
