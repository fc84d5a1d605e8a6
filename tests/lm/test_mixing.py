"""Mixtures, against asking each model for every word after every history."""

import itertools
import math
import random

import numpy as np
import pytest
import torch
from hypothesis import given, settings

from latgen import Decoder, load_lm
from latgen.formats.lattice.files import write_lattices
from latgen.lm.build import build_ngram, list_ngrams
from latgen.lm.estimate import estimate
from latgen.lm.mixing import Weights, fit_weights, mix_ngrams, mix_pair
from latgen.lm.ngram import ngram_from_tensors, ngram_tensors
from tests.support.reference import seeds
from tests.support.toy import say


def random_lm(rng):
    words = rng.sample("abcdefgh", rng.randint(1, 7))
    sentences = [rng.choices(words, k=rng.randint(1, 6)) for _ in range(rng.randint(1, 25))]
    return build_ngram(*estimate(sentences, [1, 1, rng.randint(1, 2), 2][: rng.randint(1, 4)]))


def listed(lm):
    return {tuple(lm.words[i] for i in row) for x in list_ngrams(lm) for row in x.words.tolist()}


def chances(lm, history, words):
    """A word that the model lacks has none, and as a history it is forgotten."""
    state = torch.tensor([0])
    for word in history:
        state = lm.score(state, lm.word_ids([word]))[1] * (word in lm.words)
    scores = lm.score(state.expand(len(words)), lm.word_ids(words))[0]
    return scores.exp().numpy() * lm.knows(words)


@settings(max_examples=25)
@given(seeds)
def test_listed_ngrams_are_exact_and_every_history_sums_to_one(seed):
    rng = random.Random(seed)
    first, second, weight = random_lm(rng), random_lm(rng), rng.uniform(0.01, 0.99)
    mixed = mix_ngrams([first, second], [1 - weight, weight])
    varying = mix_pair(first, second, Weights(weight / 10, weight))[0]
    ngram_from_tensors(mixed.words, mixed.order, ngram_tensors(mixed))
    grams, words = listed(mixed), mixed.words[1:]
    assert grams == listed(first) | listed(second)
    for history in rng.choices(sorted({gram[:-1] for gram in grams}), k=8):
        found = chances(mixed, history, words)
        wanted = (1 - weight) * chances(first, history, words)
        wanted += weight * chances(second, history, words)
        is_listed = [(*history, word) in grams for word in words]
        assert found[is_listed] == pytest.approx(wanted[is_listed], rel=1e-4)
        assert found.sum() == pytest.approx(1, abs=1e-4)
        assert chances(varying, history, words).sum() == pytest.approx(1, abs=1e-4)


@settings(max_examples=15)
@given(seeds)
def test_listing_and_building_again_gives_the_same_scores(seed):
    rng = random.Random(seed)
    mixed = mix_ngrams([random_lm(rng) for _ in range(3)], [1, 2, 3])
    again = build_ngram(mixed.words, list_ngrams(mixed))
    sentences = [rng.choices("abcdefgh", k=6) for _ in range(20)]
    assert torch.allclose(mixed.score_sentences(sentences), again.score_sentences(sentences))


def test_a_history_from_the_second_text_raises_its_weight():
    first = build_ngram(*estimate([list("abab"), list("baba"), list("abx")], [1, 1]))
    second = build_ngram(*estimate([list("xyxy"), list("yxa")], [1, 1]))
    weights = mix_pair(first, second, Weights(0.1, 0.9))[1]

    def after(word):
        return float(weights[second.score(torch.tensor([0]), second.word_ids([word]))[1]])

    ratio = chances(second, (), ["x"])[0] / chances(first, (), ["x"])[0]
    assert after("x") == pytest.approx(0.1 + 0.8 * ratio / (1 + ratio), abs=1e-5)
    assert (after("b"), after("y")) == pytest.approx((0.1, 0.9))


def test_fitted_weights_are_the_best_on_a_grid():
    table = np.random.default_rng(0).random((3, 50)) ** 4
    grid = [(a, b, 20 - a - b) for a, b in itertools.product(range(21), repeat=2) if a + b <= 20]
    best = max(np.log(np.array(x) / 20 @ table).sum() for x in grid)
    assert np.log(fit_weights(table) @ table).sum() >= best - 1e-6


def test_the_commands(toy, tmp_path, run, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "raw").write_text('"Hello,\u00a0Tab," said the 2nd cat. It sat.\n')
    assert "--normalize" in run("lm", "train", "raw", "-o", "raw.arpa").err
    assert {'"Hello,', 'Tab,"'} <= set(load_lm("raw.arpa").words)
    assert "raw prose" not in run("lm", "train", "raw", "--normalize", "-o", "own.arpa").err
    own = load_lm("own.arpa")
    assert set(own.words[4:]) == {"hello", "tab", "said", "the", "second", "cat", "it", "sat"}

    run("lm", "mix", toy.arpa, "own.arpa", "--weights", "3,1", "-o", "mixed.arpa")
    wanted = 0.75 * 10**-0.7 + 0.25 * chances(own, (), ["cat"])[0]
    assert chances(load_lm("mixed.arpa"), (), ["cat"])[0] == pytest.approx(wanted, rel=1e-3)
    run("lm", "mix", toy.arpa, "own.arpa", "--fit", "raw", "--normalize", "-o", "fitted.arpa")
    assert chances(load_lm("fitted.arpa"), (), ["bat"])[0] < 0.01 * 10**-0.9
    assert run("lm", "mix", toy.arpa, "own.arpa", "--weights", "1", "-o", "x").status == 2


def test_a_small_lm_is_mixed_into_lattices_and_rules_no_word_out(toy, tmp_path, run, monkeypatch):
    monkeypatch.chdir(tmp_path)
    doubtful = torch.logaddexp(say("cat"), say("bat")) - math.log(2)
    lattice = Decoder(toy.graph, lattice_beam=30, beam=30)([doubtful, say("tab-at"), say("cats")])
    assert lattice.best_path().texts == ["cat", "tab at", "cats"]
    write_lattices("lattices", lattice)
    (tmp_path / "text").write_text("bat\n" * 9)
    run("lm", "train", "text", "-o", "small.arpa")
    result = run("rescore", "lattices", "--lm", "small.arpa", "--weight", "0.5")
    assert result.lines == ["0 bat", "1 tab at", "2 cats"]
    assert "linear, at a weight of 0.1" in run("rescore", "lattices", "--lm", "small.arpa").err


@pytest.mark.parametrize("weight", [0.5, 0.9, 0.99])
def test_an_unseen_pair_of_the_second_models_words_keeps_its_weight(weight):
    rng = random.Random(0)
    first = build_ngram(*estimate([rng.choices("abcdefgh", k=9) for _ in range(99)], [1, 1]))
    second = build_ngram(*estimate([list("xy"), list("yz"), list("za")] * 2, [1, 1]))
    mixed = mix_pair(first, second, Weights(0.01, weight))[0]
    assert ("x", "z") not in listed(mixed)
    exact = weight * chances(second, ("x",), ["z"])[0]
    assert math.log(chances(mixed, ("x",), ["z"])[0] / exact) == pytest.approx(0, abs=0.5)
