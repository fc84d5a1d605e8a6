"""The second pass, against scoring every path."""

import json
import logging
import math
import random
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given

from latgen import (
    Decoder,
    InputError,
    Interpolated,
    Lattice,
    Rescorer,
    compile_graph,
    load_lm,
    write_lattices,
)
from latgen.fsa import Fsa, total_scores
from latgen.lattice.checks import check_lattice
from latgen.passes.second import recording_of
from latgen.rescore import rescorer as rescorer_module
from latgen.rescore.exact import with_old_lm_apart
from tests.support.automata import (
    WORDS,
    best_by_words,
    paths_of,
    random_lattice,
    scored_paths,
    spelled,
)
from tests.support.plain_push_forward import push_forward
from tests.support.reference import UNPRUNED, DictLM, World, seeds, word_sequences
from tests.support.scorers import Whimsical, random_lstm
from tests.support.toy import say

EVERYTHING = dict(beam=None, max_hypotheses=None, order=None)


def by_hand(lattice, member, sentence, weight=1.0):
    """(Words, score) for every path, with the LM's scores mixed in log-linearly."""
    without = replace(lattice, lm=(1 - weight) * lattice.lm)
    return [
        (x, score + weight * lattice.scales.lm_scale * sentence(x))
        for x, score in scored_paths(without, member)
    ]


def draw(seed, device, **options):
    return random_lattice(seed, most_states=11, timed=seed % 3, **options).to(device)


@given(seeds)
def test_unpruned_equals_scoring_every_path(device, seed):
    lattice, lm = draw(seed, device), Whimsical()
    results = {
        method: Rescorer(lm, method=method, weight=0.75, **EVERYTHING)(lattice)
        for method in ("push-forward", "traceback", "nbest")
    }
    for i in range(len(lattice)):
        expected = best_by_words(by_hand(lattice, i, lm.sentence, 0.75))
        best = dict([max(expected.items(), key=lambda x: x[1])] if expected else [])
        assert dict(scored_paths(results["push-forward"], i)) == pytest.approx(best, abs=1e-4)
        assert best_by_words(scored_paths(results["traceback"], i)) == pytest.approx(
            expected, abs=2e-3
        )
        listed = dict(scored_paths(results["nbest"], i))
        assert listed.keys() == expected.keys() and all(
            listed[x] <= expected[x] + 1e-4 for x in listed
        )
    for result in results.values():
        check_lattice(result)


@given(seeds)
def test_n_best_rescoring_scores_the_listed_paths(device, seed):
    lattice, lm = draw(seed, device), Whimsical()
    lattice = replace(lattice, lm=0 * lattice.lm)
    result, listed = Rescorer(lm, method="nbest", paths=3, weight=1)(lattice), lattice.n_best(3)
    for i, name in enumerate(lattice.ids):
        texts = [
            tuple(x.split())
            for x, owner in zip(listed.texts, listed.ids, strict=True)
            if owner == name
        ]
        expected = best_by_words(by_hand(lattice, i, lm.sentence))
        assert dict(scored_paths(result, i)) == pytest.approx(
            {x: expected[x] for x in texts}, abs=1e-4
        )


@given(seeds)
def test_recombination_is_exact_for_a_model_of_its_order(device, seed):
    order, lattice = 1 + seed % 3, draw(seed, device, labels=(0, 1, 2))
    lm, unmerged = Whimsical(order - 1), Whimsical(order - 1)
    found = Rescorer(lm, method="push-forward", weight=1, **EVERYTHING | dict(order=order))(lattice)
    expected = Rescorer(unmerged, method="push-forward", weight=1, **EVERYTHING)(lattice)
    assert found.best_path().scores.tolist() == pytest.approx(expected.best_path().scores.tolist())
    assert lm.calls <= min(unmerged.calls, lattice.expand(order).num_arcs)


@given(seeds)
def test_pruned_traceback_has_push_forwards_best_path_and_every_path(device, seed):
    rng, lattice, lm = random.Random(seed), draw(seed, device), Whimsical()
    options = dict(
        beam=rng.choice([0.1, 2, None]),
        max_hypotheses=rng.choice([1, 2, 9]),
        order=rng.choice([1, 2, None]),
    )
    options |= dict(
        look_ahead=rng.choice(["best", "sum", "none"]),
        interpolation=rng.choice(["linear", "log-linear"]),
    )
    best, traceback, replaced = (
        Rescorer(lm, method=x, **options)(lattice)
        for x in ("push-forward", "traceback", "replacement")
    )
    check_lattice(traceback)
    assert set(traceback.acoustic.tolist()) <= set(lattice.acoustic.tolist())
    assert traceback.best_path().texts == best.best_path().texts
    assert traceback.best_path().scores.tolist() == pytest.approx(best.best_path().scores.tolist())
    for i in range(len(lattice)):
        assert sorted(x for x, _ in scored_paths(traceback, i)) == sorted(
            x for x, _ in scored_paths(lattice, i)
        )
        # The replacement keeps the best path's scores, though another path may now beat it.
        for words, score in scored_paths(best, i):
            assert any(
                x == words and y == pytest.approx(score) for x, y in scored_paths(replaced, i)
            )
    assert replaced.fsa.arcs.equal(lattice.fsa.arcs) and replaced.acoustic.equal(lattice.acoustic)


@given(seeds)
def test_replacement_is_exact_on_a_tree_however_hard_it_is_pruned(device, seed):
    tree, lm = draw(seed, device, labels=(1, 2, 3)).determinize().expand(99), Whimsical()
    replaced = Rescorer(lm, method="replacement", weight=1, beam=0.1, max_hypotheses=1)(tree)
    for i in range(len(tree)):
        assert dict(scored_paths(replaced, i)) == pytest.approx(
            dict(by_hand(tree, i, lm.sentence)), abs=1e-4
        )


def test_the_beam_and_the_look_ahead_save_evaluations():
    lattice, calls = random_lattice(6, batch=20, most_states=40), []
    for options in (dict(beam=None), dict(beam=3, look_ahead="none"), dict(beam=3)):
        Rescorer(lm := Whimsical(), method="push-forward", **options)(lattice)
        calls.append(lm.calls)
    assert calls[0] > calls[1] > calls[2]


@given(seeds)
def test_expansion_gives_each_state_one_context(device, seed):
    lattice, order = draw(seed, device), 1 + seed % 4
    expanded, contexts = lattice.expand(order), {}
    check_lattice(expanded)
    for i in range(len(lattice)):
        assert sorted(scored_paths(expanded, i)) == sorted(scored_paths(lattice, i))
        for path in paths_of(expanded.fsa, i):
            for k, arc in enumerate(path):
                context = spelled(expanded.fsa.labels, path[:k])[::-1][: order - 1]
                assert contexts.setdefault(int(expanded.fsa.ends[0][arc]), context) == context


@given(seeds)
def test_exact_n_grams_of_any_order(device, tmp_path, seed):
    rng, lattice = random.Random(seed), draw(seed, device, labels=(0, 1, 2))
    lm, weight = DictLM(rng, WORDS[1:3], rng.randint(1, 6)), rng.choice([1, 0.4])
    (tmp_path / "lm").write_text(lm.arpa())
    result = Rescorer(load_lm(tmp_path / "lm"), weight=weight)(
        replace(lattice, words=tuple(map(str.upper, WORDS)))
    )
    for i in range(len(lattice)):
        found = best_by_words(scored_paths(replace(result, words=WORDS), i))
        assert found == pytest.approx(
            best_by_words(by_hand(lattice, i, lm.sentence, weight)), abs=1e-3
        )


@given(seeds)
def test_two_passes_equal_one_and_pronunciations_stay(device, tmp_path, seed):
    world = World.draw(seed)
    emissions, first = world.emissions(6), world.compile()
    lattice = Decoder(first, **UNPRUNED).to(device)([emissions])
    world.lm = DictLM(world.rng, sorted({word for word, _, _ in world.lexicon}), 4)
    (tmp_path / "lm").write_text(world.lm.arpa())
    rescorer, expected = Rescorer(load_lm(tmp_path / "lm")), world.brute_force(emissions)
    assert word_sequences(rescorer(lattice)) == pytest.approx(expected, abs=5e-3)

    # As in a Kaldi lattice, nothing says which part of a score is the LM's, and weight is pushed.
    pushes = torch.rand(lattice.fsa.num_states, generator=torch.Generator().manual_seed(seed)).to(
        device
    )
    pushes[[0, -1]] = 0
    foreign = replace(
        lattice,
        attributes={},
        lm=lattice.lm + pushes[lattice.fsa.ends[0]] - pushes[lattice.fsa.ends[1]],
    )
    assert word_sequences(rescorer(with_old_lm_apart(foreign, first.lm))) == pytest.approx(
        expected, abs=5e-3
    )


@given(seeds)
def test_acoustic_rescoring(engine, device, seed):
    world = World.draw(seed)
    decoder, second = Decoder(world.compile(), **UNPRUNED).to(device), world.emissions(6)
    first = decoder([world.emissions(4)]).prune(3)
    expected = {
        words: x for words, x in world.brute_force(second).items() if words in word_sequences(first)
    }
    assert word_sequences(decoder.rescore(first, [second])) == pytest.approx(expected, abs=5e-3)


def test_history_is_carried_within_a_recording(device):
    lattice, lm = random_lattice(6, batch=9).to(device), Whimsical()
    lattice = lattice[[i for i in range(9) if scored_paths(lattice, i)][:4]]
    rescorer, heard = Rescorer(lm, weight=1, **EVERYTHING), {"x": (), "y": ()}
    results = [rescorer(lattice[:3], "xyx").best_path(), rescorer(lattice[3], "x").best_path()]
    for i, (recording, paths) in enumerate(
        zip("xyxx", [*(results[0][k] for k in range(3)), results[1]], strict=True)
    ):

        def sentence(words, before=heard[recording]):
            return sum(lm.value((*before, *words[:k]), x) for k, x in enumerate([*words, "</s>"]))

        words, score = max(by_hand(lattice, i, sentence), key=lambda x: x[1])
        assert (paths.texts[0], paths.scores.item()) == (
            " ".join(words),
            pytest.approx(score, abs=1e-4),
        )
        heard[recording] += (*words, "</s>")
    assert [recording_of(x) for x in ("84-121123-0005", "ami_H00_0003427_0003714", "one")] == [
        "84-121123",
        "ami_H00",
        "one",
    ]


def test_only_the_latest_recordings_are_remembered(monkeypatch):
    monkeypatch.setattr(rescorer_module, "_RECORDINGS_KEPT", 2)
    lattice, rescorer = random_lattice(6), Rescorer(Whimsical())
    rescorer(lattice, "abc")
    assert list(rescorer._heard) == list("abc")  # any of a call's own may go on in the next
    for name in "adae":
        rescorer(lattice[[int(lattice.fsa.member_splits.diff().argmax())]], name)
    assert list(rescorer._heard) == list("ae")


@pytest.mark.parametrize("kind", ["lstm", "a user's", "both"])
def test_threads_may_share_a_rescorer(kind):
    class Forgetful(Whimsical):
        def reset(self, max_bytes=None):
            self.histories = [()]

    lstm, own = random_lstm(), Forgetful()
    rescorer = Rescorer({"lstm": lstm, "a user's": own, "both": Interpolated(lstm, own)}[kind])
    lattices = [random_lattice(seed, batch=6, most_states=20) for seed in range(8)]
    expected = list(map(rescorer, lattices))
    with ThreadPoolExecutor(4) as threads:
        for found, alone in zip(threads.map(rescorer, lattices), expected, strict=True):
            assert found.lm.equal(alone.lm) and found.fsa.arcs.equal(alone.fsa.arcs)
    assert lstm._histories is None  # nothing is left of the lattices


def test_a_score_that_is_nan_is_refused():
    lm = Whimsical()
    lm.value = lambda history, word: math.nan if len(history) == 1 else -1.0
    with pytest.raises(InputError, match="NaN"):
        Rescorer(lm)(random_lattice(6, batch=9))


@given(seeds)
def test_the_kernels_prune_as_the_plain_search_does(device, seed):
    rng, lm = random.Random(seed), Whimsical()
    lattice = random_lattice(seed, most_states=14, timed=True).prune(math.inf)
    options = dict(beam=rng.choice([0.5, 2, 9]), max_hypotheses=rng.choice([1, 2, 9]))
    options["order"] = rng.choice([1, 2, 3, 99])
    rescorer = Rescorer(lm, method="push-forward", weight=1, **options)
    found = rescorer(lattice.to(device)).best_path().scores.tolist()
    plain = [push_forward(lattice[i], lm.value, **options) for i in range(len(lattice))]
    assert found == pytest.approx([score for score, _ in plain], abs=1e-4)
    assert lm.calls == sum(calls for _, calls in plain)


@pytest.mark.parametrize("method", ["push-forward", "replacement", "traceback", "nbest", "exact"])
def test_a_lattice_too_dense_for_the_budget_is_pruned_harder(tmp_path, caplog, method):
    arcs = torch.tensor(
        [(i, i + 1, word) for i in range(60) for word in (1, 2, 3, 4)] + [(60, 61, -1)]
    )
    scores = -torch.rand(len(arcs), generator=torch.Generator().manual_seed(0))
    fsa = Fsa.from_arcs(torch.tensor([62]), *arcs.unbind(1))[0]
    lattice = Lattice(
        fsa=fsa, acoustic=scores, lm=scores, words=WORDS, ids=("dense",), partial=(False,)
    )
    (tmp_path / "lm").write_text(DictLM(random.Random(0), WORDS[1:], 4).arpa())
    lm = load_lm(tmp_path / "lm") if method == "exact" else random_lstm()
    for megabytes in (0.4, 0.05):
        caplog.clear()
        with caplog.at_level(logging.WARNING):
            result = Rescorer(lm, method=method, max_megabytes=megabytes, **EVERYTHING)(lattice)
        assert f"utterance dense is too dense for {megabytes} MB" in caplog.text
        assert (
            len(result.best_path().texts[0].split()) == 60 and result.num_arcs <= 2000 * megabytes
        )
    assert total_scores(result.fsa, 0 * result.lm) < 60 * math.log(4)


def test_an_lm_that_knows_few_words_is_refused(toy):
    with pytest.raises(
        InputError, match=r"toy knows only 0 of the lattices' 4 words \(0%\); it lacks 'a', 'b'"
    ):
        Rescorer(load_lm(toy.arpa), name="toy")(random_lattice(6, batch=9))


@pytest.fixture
def decoded(toy, tmp_path, run, monkeypatch):
    monkeypatch.chdir(tmp_path)
    unsure = (say("cat-at").exp() + say("bat-at").exp()).log()
    np.savez("scores.npz", one=unsure.numpy(), two=say("tab").numpy())
    (tmp_path / "ref").write_text("one bat at\ntwo tab\n")
    (tmp_path / "text").write_text("BAT AT\nBAT AT\nCAT\nTAB\n")
    run("lm", "train", "text", "-o", "new.arpa")
    assert (
        run("decode", toy.graph_path, "scores.npz", "--lattices", "x.lat").lines[0] == "one cat at"
    )


def test_the_rescore_command(toy, decoded, run, tmp_path):
    done = run("rescore", "x.lat", "--lm", "new.arpa", "-o", "y.slf", "--stats", "stats")
    assert done.lines == run("best-path", "y.slf").lines == ["one bat at", "two tab"]
    assert json.loads((tmp_path / "stats").read_text())["utterances"] == 2
    assert (
        run("rescore", "x.lat", "--lm", "new.arpa", "--lm", toy.arpa, "--method", "nbest").lines[0]
        == "one cat at"
    )
    run("convert", "x.lat", "x.ark")
    assert "--old-lm" in run("rescore", "x.ark", "--lm", "new.arpa").err
    done = run("rescore", "x.ark", "--lm", "new.arpa", "--old-lm", toy.arpa, "--expand", 3)
    assert (done.lines[0], done.err) == ("one bat at", "")
    (tmp_path / "grammar").write_text("0 1 bat\n1 2 at\n0 2 tab\n2\n")
    assert run("rescore", "x.lat", "--grammar", "grammar").lines == ["one bat at", "two tab"]
    assert run("rescore", "x.lat", "--lm", "a", "--lm", "b", "--weight", 1).status == 2


def test_a_second_acoustic_model_with_other_frames(toy, decoded, run):
    np.savez("second.npz", one=say("--bbaatt--aatt").numpy())
    done = run("rescore", "x.lat", "--graph", toy.graph_path, "--emissions", "second.npz")
    assert (done.status, done.lines) == (
        1,
        ["one bat at"],
    ) and "no emissions for utterance two" in done.err


def test_pronunciation_probabilities(toy, tmp_path, run):
    (tmp_path / "lexicon").write_text(
        "cat c a t\ncat b a t\nbat b a t\nat a t\ntab t a b\ncats c a t s\n"
    )
    decoder = Decoder(compile_graph(tokens=toy.tokens, lexicon=tmp_path / "lexicon", lm=toy.arpa))
    write_lattices(
        tmp_path / "aligned", decoder.align([say("cat")] * 9 + [say("bat")], None, ["cat"] * 10)
    )
    assert (
        run(
            "pronunciations", tmp_path / "aligned", tmp_path / "lexicon", "-o", tmp_path / "new"
        ).status
        == 0
    )
    assert (tmp_path / "new").read_text().startswith("cat 1 c a t\ncat 0.2 b a t\nbat 1 b a t\n")
    write_lattices(tmp_path / "x.lat", decoder([say("bat-at")]))
    texts = [
        run(*x, tmp_path / "x.lat").lines
        for x in (["best-path"], ["rescore", "--pronunciations", tmp_path / "new"])
    ]
    direct = Decoder(compile_graph(tokens=toy.tokens, lexicon=tmp_path / "new", lm=toy.arpa))(
        [say("bat-at")]
    )
    result = json.loads(
        run(
            "rescore", tmp_path / "x.lat", "--pronunciations", tmp_path / "new", "--format", "json"
        ).out
    )
    assert texts[0] == ["0 cat at"] and result["score"] == pytest.approx(
        direct.best_path().scores.item(), abs=1e-3
    )
    assert result["score"] < decoder([say("bat-at")]).best_path().scores.item() - 1


def test_tune_finds_kaldis_scale(shared, run):
    folder = shared / "formats/kaldi_lat/yesno"
    given = folder / "lat.1.gz", "--words", folder / "words.txt"
    done = run("tune", *given, folder / "ref.txt", "--word-penalty", -900)
    assert "before: %WER 0.00" not in done.err and "after: %WER 0.00" in done.err
    assert (
        run("best-path", *given, *done.out.split()).lines[0]
        == "1_0_0_0_0_0_0_0 YES NO NO NO NO NO NO NO"
    )
