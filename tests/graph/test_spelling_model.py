"""An unknown word costs more the less it looks like the LM's own, and only once."""

import itertools
import random

import pytest
import torch
from hypothesis import given, settings

import latgen
from latgen.lm.build import build_ngram
from latgen.lm.estimate import estimate
from latgen.vocabulary.kinds import UNKNOWN_BY_SPELLING
from latgen.vocabulary.tokens import Tokens
from tests.support.reference import seeds
from tests.support.toy import say

TOKENS = Tokens(("-", "|", *"bdkmtaeiou"), 0)
SYLLABLES = ["".join(x) for x in itertools.product("bdkmt", "aeiou")]
_RNG = random.Random(0)
WORDS = sorted({"".join(_RNG.choices(SYLLABLES, k=_RNG.randint(2, 3))) for _ in range(2000)})


def unigram(words):
    return build_ngram(*estimate([words], [1], is_quiet=True))


@pytest.fixture(scope="module")
def graph(tmp_path_factory):
    path = tmp_path_factory.mktemp("spelling") / "graph"
    latgen.compile_graph(tokens=TOKENS, lm=unigram(WORDS)).save(path)
    return latgen.Graph.load(path)


def decoded(graph, word):
    lattice = latgen.Decoder(graph, beam=99)([say("-".join(word) + "|", TOKENS.names, 500)])
    assert lattice.best_path().texts == [word]
    return lattice


def lm_score(lattice):
    return lattice.lm[lattice.best_path().arcs].sum().item()


@settings(max_examples=15)
@given(seeds)
def test_the_score_is_that_of_an_ngram_of_the_words_letters(graph, seed):
    rng, cost = random.Random(seed), UNKNOWN_BY_SPELLING
    word = "".join(rng.choices(TOKENS.names[2:], k=rng.choice([1, 3, 5, 7, 9])))
    letters = build_ngram(*estimate(WORDS, [1] * 4, is_quiet=True))
    ending = graph.lm.finish(torch.tensor([0])).item()
    spelling = cost.spelling * letters.score_sentences([list(word)]).item()
    expected = cost.least_unknown - cost.word + spelling + ending
    assert lm_score(decoded(graph, word)) == pytest.approx(expected, abs=1e-2)


def test_a_long_word_like_the_lms_own_beats_a_short_one_unlike_them(graph):
    assert lm_score(decoded(graph, "badekimo")) > lm_score(decoded(graph, "ktb"))


@pytest.mark.parametrize("method", ["push-forward", "nbest"])
def test_the_second_pass_keeps_the_spelling_only_if_it_lacks_the_word_too(graph, tmp_path, method):
    word = "badekimo"
    latgen.write_lattices(tmp_path / "lattices", decoded(graph, word))
    (lattice,) = latgen.read_lattices(tmp_path / "lattices")
    knowing = unigram([*WORDS, word])
    rescored = latgen.Rescorer(knowing, weight=1, method=method)(lattice)
    assert lm_score(rescored) == pytest.approx(knowing.score_sentences([[word]]).item(), abs=1e-2)
    same = latgen.Rescorer(graph.lm, weight=1, method=method)(lattice)
    assert lm_score(same) == pytest.approx(lm_score(lattice), abs=1e-2)
