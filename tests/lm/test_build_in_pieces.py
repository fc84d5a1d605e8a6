"""The builder that streams, against the one that sorts."""

import random

import numpy as np
import pytest
from hypothesis import given

from latgen.lm.build import Section, build_ngram, list_ngrams
from latgen.lm.build_in_pieces import MissingContextError, build_in_pieces
from latgen.lm.ngram import ngram_from_tensors, ngram_tensors
from tests.support.reference import seeds

WORDS = ("<eps>", "<unk>", "</s>", "<s>", *"abcdefghi")


def section(grams, rng):
    backoffs = rng.normal(size=len(grams)) * rng.integers(2, size=len(grams))
    scores = -rng.random(len(grams))
    return Section(np.array(grams, np.int32), *np.array([scores, backoffs], np.float32))


def built(sections, rows=7):
    def pieces(order):
        whole = sections[order - 1]
        for first in range(0, len(whole.words), rows):
            yield Section(*(column[first : first + rows] for column in whole))

    return build_in_pieces(WORDS, [len(x.words) for x in sections], pieces)


@given(seeds)
def test_it_is_the_same_model_whatever_the_order_of_the_ngrams(seed):
    rng, chance = np.random.default_rng(seed), random.Random(seed)
    grams, sections = [()], []
    for order in range(chance.randint(2, 5)):
        longer = [(*gram, word) for gram in grams for word in range(1, len(WORDS))]
        grams = chance.sample(longer, chance.randint(1, min(len(longer), 90)) if order else 12)
        sections.append(section(grams, rng))
    found, expected = built(sections), build_ngram(WORDS, sections)
    ngram_from_tensors(WORDS, found.order, ngram_tensors(found))  # as a stored one is checked
    assert repr(found) == repr(expected)
    for ours, theirs in zip(list_ngrams(found), list_ngrams(expected), strict=True):
        assert all(map(np.array_equal, ours, theirs))
    sentences = [[WORDS[i] for i in (*gram, *chance.choice(grams))] for gram in grams]
    assert found.score_sentences(sentences).equal(expected.score_sentences(sentences))


@pytest.mark.parametrize("last", [(6, 5, 4, 4), (4, 5, 6, 7)])
def test_a_missing_context_is_refused(last):
    """In the second, the words 4 5 lead to the state of 5 alone, which does have a successor 6."""
    rng = np.random.default_rng(0)
    orders = [[(i,) for i in range(1, len(WORDS))], [(4, 5), (5, 6)], [(5, 6, 7)], [last]]
    sections = [section(grams, rng) for grams in orders]
    sections[1].backoffs[:] = 0
    with pytest.raises(MissingContextError, match="4-grams"):
        built(sections)
