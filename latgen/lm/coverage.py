"""Guesses from an n-gram's size how much of its language it has seen."""

import numpy as np

from latgen.lm.ngram import NGram

_WORDS = 2_000, 20_000  # from a few pages to a language's usual words
_SLOTS_PER_WORD = 15, 40  # from a text in which most words are new to one that repeats its own


def coverage(lm: NGram) -> float:
    """From 0, for an LM of a few notes, to 1, for one that seldom meets a word that it lacks. That
    takes either many words, or a few that come in many contexts, as those of commands do."""
    by_words = np.interp(len(lm.words), _WORDS, (0, 1))
    by_contexts = np.interp(len(lm._successors) / len(lm.words), _SLOTS_PER_WORD, (0, 1))
    return float(max(by_words, by_contexts))
