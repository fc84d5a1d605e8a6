"""`Lattice.intersect`, on both engines, against the list of all pairs of paths."""

import random
from dataclasses import replace

import pytest
import torch
from hypothesis import given

from latgen import Decoder, InputError
from latgen.graph.grammar import Grammar
from latgen.lattice.checks import check_lattice
from latgen.loading.grammars import load_grammar
from tests.support.automata import (
    WORDS,
    large_lattice,
    paths_of,
    random_fsa,
    random_lattice,
    scored_paths,
    spelled,
)
from tests.support.reference import seeds
from tests.support.toy import say

OTHER_WORDS = ("<eps>", "B", "A", "z")


def assert_same_paths(found, expected):
    found, expected = sorted(found), sorted(expected)
    assert [words for words, _ in found] == [words for words, _ in expected]
    assert [x for _, x in found] == pytest.approx([x for _, x in expected], abs=1e-4)


def paired(ours, theirs, weight):
    return [
        (words, score + weight * added)
        for words, score in ours
        for other_words, added in theirs
        if words == tuple(word.lower() for word in other_words)
    ]


@given(seeds)
def test_with_lattices_of_other_words_in_another_order(engine, device, seed):
    lattice = random_lattice(seed, labels=(0, 1, 2))
    other = replace(random_lattice(seed + 1, labels=(0, 0, 1, 1, 2, 2, 3)), words=OTHER_WORDS)
    weight = [1, 0, 0.5][seed % 3]
    common = lattice.to(device).intersect(other[[2, 0, 1]].to(device), weight=weight)
    check_lattice(common)
    assert common.ids == lattice.ids and common.device == device
    times = torch.stack([common.state_frames[states] for states in common.fsa.ends], 1)
    assert times.tolist() == common.frames.tolist()
    for i in range(len(lattice)):
        expected = paired(scored_paths(lattice, i), scored_paths(other, i), weight)
        assert_same_paths(scored_paths(common, i), expected)


@given(seeds)
def test_with_a_grammar_that_has_cycles(engine, device, seed):
    lattice = random_lattice(seed, most_states=6, labels=(0, 1, 2))
    rules, scores = random_fsa(random.Random(seed), 1, (1, 2), 3, cyclic=True)
    common = lattice.to(device).intersect(Grammar(rules, scores, OTHER_WORDS))
    check_lattice(common)
    sentences = [
        ([OTHER_WORDS[x] for x in spelled(rules.labels, path)], float(scores[list(path)].sum()))
        for path in paths_of(rules, 0, longest=5)
    ]
    for i in range(len(lattice)):
        expected = paired(scored_paths(lattice, i), sentences, lattice.scales.lm_scale)
        assert_same_paths(scored_paths(common, i), expected)


def test_times_tokens_and_gradients_are_kept(engine, toy):
    scores = say("cat-at-bat").requires_grad_()
    lattice = Decoder(toy.graph, frame_seconds=0.04)([scores])
    with_epsilons = type(lattice).union([lattice.prune(0)])
    best, common = lattice.best_path(), lattice.intersect(with_epsilons, weight=0)
    check_lattice(common)
    assert not common.fsa.labels.all()
    assert common.best_path().words == best.words and best.texts == ["cat at bat"]
    assert common.alignment.spans.tolist() == lattice.alignment.select(best.arcs).spans.tolist()
    (gradient,) = torch.autograd.grad(common.total_scores().sum(), scores)
    assert gradient.abs().sum() > 0


def test_with_a_grammar_from_a_file(engine, toy, tmp_path):
    (tmp_path / "grammar").write_text("0 1 BAT BAT\n1 0 <eps> <eps>\n1\n")
    lattice = Decoder(toy.graph, beam=30, lattice_beam=30)([say("cat-bat")])
    assert lattice.best_path().texts == ["cat bat"]
    assert lattice.intersect(load_grammar(tmp_path / "grammar")).best_path().texts == ["bat bat"]


def test_what_cannot_be_paired_is_refused():
    lattice = large_lattice()
    with pytest.raises(InputError, match="have no utterance .*u0"):
        lattice.intersect(replace(lattice, ids=("other",)))
    with pytest.raises(InputError, match="repeat an ID"):
        lattice.intersect(lattice[[0, 0]])
    with pytest.raises(InputError, match="lattices of tokens"):
        lattice.intersect(replace(lattice, word_boundary="|"))
    with pytest.raises(TypeError, match="not tuple"):
        lattice.intersect(WORDS)
    with pytest.raises(ValueError, match="weight"):
        lattice.intersect(lattice, weight=-1)
