"""Estimates a text's n-gram, and how much it should count, without any reference transcript."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from latgen.lm.build import build_ngram
from latgen.lm.estimate import estimate
from latgen.lm.mixing import Weights, fit_weights, word_probabilities
from latgen.lm.ngram import UNKNOWN_NAMES, NGram

Sentences = Sequence[Sequence[str]]

_NEVER = math.log(1e-99)
_LARGE_TEXT = 200_000  # sentences; beyond it, n-grams of the top order must occur twice
_HELD_OUT_EVERY, _MOST_HELD_OUT, _FEWEST_TO_FIT = 5, 2000, 20  # sentences

# These were tuned on the dev sets of AN4 and LibriSpeech.
_LEAST_WEIGHT, _MOST_WEIGHT = 0.03, 0.999
_SHORT_TEXT_WEIGHT = 0.1
_LEAST_BASE, _MOST_BASE = 0.03, 0.1
_LEAST_PRIOR, _MOST_PRIOR = 0.5, 0.9
_WORDS_OF_GENERAL_TEXT = 5000  # a word that occurs once gets at most about one in this many


def estimate_text_lm(sentences: Sentences, names: Mapping[str, str], order: int) -> NGram:
    """`names` gives the LM's word for each word of the sentences that is to be kept. All others
    get no probability, so that a short text does not make unknown words likely."""
    min_counts = [1] * (order - 1) + [2 if len(sentences) > _LARGE_TEXT else 1]
    words, sections = estimate(sentences, min_counts, names.keys(), is_quiet=True)
    for section in sections:
        section.scores[section.words[:, -1] == words.index(UNKNOWN_NAMES[0])] = _NEVER
    return replace(build_ngram(words, sections), words=tuple(names.get(x, x) for x in words))


def held_out_weight(
    sentences: Sentences, names: Mapping[str, str], order: int, general: NGram
) -> float:
    """The weight under which sentences that are held out of the text are likeliest."""
    sample = sentences[:: math.ceil(len(sentences) / _LARGE_TEXT)]
    every = max(_HELD_OUT_EVERY, len(sample) // _MOST_HELD_OUT)
    rest = [words for i, words in enumerate(sample) if i % every]
    seen = {word: names[word] for words in rest for word in words if word in names}
    if len(sample) < _FEWEST_TO_FIT or not seen:
        return _SHORT_TEXT_WEIGHT
    held_out = [[names.get(word, word) for word in words] for words in sample[::every]]
    own = word_probabilities(estimate_text_lm(rest, seen, order), held_out)
    others = word_probabilities(general, held_out)
    if len(general.words) < len(names):  # it is mostly <unk>, and so foresees words that it lacks
        others = np.maximum(others, 1 / _WORDS_OF_GENERAL_TEXT)
    weight = fit_weights(np.stack([others, own]))[1]
    return float(np.clip(weight, _LEAST_WEIGHT, _MOST_WEIGHT))


def weights_by_history(weight: float, num_words: int) -> Weights:
    """`weight` holds after words that resemble the text. After others, a base weight lets the
    text's words in. It is small for a short text, each of whose words is very likely under its own
    LM, and for a text so narrow that the general LM adds nothing to it."""
    base = float(np.clip(1 - weight, _LEAST_BASE, _MOST_BASE))
    base = min(base, weight, num_words / (num_words + _WORDS_OF_GENERAL_TEXT))
    return Weights(base, weight, float(np.clip(weight, _LEAST_PRIOR, _MOST_PRIOR)))
