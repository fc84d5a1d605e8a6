"""Scores a spelling by how much it looks like an LM's own words, with an n-gram of letters."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from latgen.lm.ngram import EMPTY_STATE, START_STATE, NGram, num_states
from latgen.lm.word_forms import fold_case
from latgen.vocabulary.lexicon import ordinary_words

_MOST_WORDS = 100_000
_HIGHEST_ORDER = 4
_MOST_ARCS = 250_000  # the graph gets one for each context and token
# Of a character that none of the words has, such as a digit. The model itself would forbid it.
_UNSEEN_SCORE = -5.0


class SpellingScores(NamedTuple):
    """Natural logs. A context stands for the last letters of a word that is being spelled."""

    scores: np.ndarray  # [contexts, texts]: of each text's letters
    next_contexts: np.ndarray  # [contexts, texts]
    end_scores: np.ndarray  # [contexts]: of ending the word
    first_context: int  # before a word's first letter


def no_spelling_model(texts: Sequence[str]) -> SpellingScores:
    """One context, in which everything scores 0."""
    shape = 1, len(texts)
    return SpellingScores(np.zeros(shape), np.zeros(shape, int), np.zeros(1), 0)


def spelling_scores(lm: NGram, texts: Sequence[str]) -> SpellingScores:
    """For tokens that write these texts."""
    from latgen.lm.build import build_ngram  # numba is slow to import
    from latgen.lm.estimate import estimate

    # Each word counts once, however common it is, since an unknown word is like the rare ones.
    words = sorted({fold_case(word) for word in ordinary_words(lm.words) if word[0] not in "<[!"})
    words = words[:: len(words) // _MOST_WORDS + 1]
    order = _largest_order(words, _MOST_ARCS // len(texts))
    letters = build_ngram(*estimate(words, [1] * order, is_quiet=True))
    texts = [fold_case(text) for text in texts]

    contexts = torch.arange(num_states(letters))
    states = contexts[:, None].repeat(1, len(texts))
    scores = torch.zeros(states.shape)
    for place in range(max(map(len, texts))):
        going = [i for i, text in enumerate(texts) if len(text) > place]
        ids = letters.word_ids([texts[i][place] for i in going]).expand(len(contexts), -1)
        found, after = letters.score(states[:, going].flatten(), ids.flatten())
        is_unseen = ids == letters.unknown_id
        scores[:, going] += found.view(ids.shape).masked_fill(is_unseen, _UNSEEN_SCORE)
        states[:, going] = after.view(ids.shape).masked_fill(is_unseen, EMPTY_STATE)
    end_scores = letters.finish(contexts)
    return SpellingScores(scores.numpy(), states.numpy(), end_scores.numpy(), START_STATE)


def _largest_order(words: Sequence[str], most_contexts: int) -> int:
    text, contexts = f" {' '.join(words)}", set[str]()
    for length in range(1, _HIGHEST_ORDER):
        runs = {text[i : i + length] for i in range(len(text))}
        contexts.update(run for run in runs if " " not in run[1:])
        if len(contexts) > most_contexts:
            return length
    return _HIGHEST_ORDER
