"""The label-synchronous search, against brute force and on scripted decoders."""

import math
import re
from itertools import product

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import latgen
from latgen.lattice.checks import check_lattice
from latgen.text.plain_words import plain_words
from tests.support.attention import (
    END,
    RandomDecoder,
    best_by_words,
    every_text,
    heard,
    random_frames,
    scripted,
)

NAMES = [END, "▁a", "▁A", "▁b", "b", ",", "-"]
EXACT = dict(merge_words=None, end_beam=math.inf, lattice_beam=math.inf, beam=2000, max_tokens=4)
seeds = st.integers(0, 10**6)


def decoder_of(seed, **options):
    network = RandomDecoder(len(NAMES), seed)
    return network, latgen.AttentionDecoder(NAMES, network, start=[0], end=0, **options)


def scores_of(lattice):
    paths = lattice.n_best(10**4)
    return dict(zip(paths.texts, paths.scores.tolist(), strict=True))


@pytest.mark.parametrize("seed", range(4))
def test_with_no_merging_and_a_wide_beam_it_equals_brute_force(seed, device):
    network, decoder = decoder_of(seed, word_penalty=0.7, **EXACT)
    frames = random_frames(seed, 9, 5)
    texts = [every_text(network, NAMES, own, 4) for own in frames]
    lattice = decoder.to(device)([x.to(device) for x in frames])
    assert lattice.device.type == device.type
    for i, own in enumerate(texts):
        wanted = best_by_words(own, lambda words: -0.7 * len(words))
        assert scores_of(lattice[i].to("cpu")) == pytest.approx(wanted, abs=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_hotwords_gain_the_same_in_any_case_and_split_and_may_overlap(seed):
    network = RandomDecoder(len(NAMES), seed)
    without_attention = lambda *inputs: network(*inputs)[0]  # noqa: E731
    decoder = latgen.AttentionDecoder(NAMES, without_attention, start=[0], end=0, **EXACT)
    (frames,) = random_frames(seed, 7)
    phrases = {"AB": 3.0, "a b": 1.0, "b a b": 2.0}

    def gain(words):
        ending = [f" {' '.join(words[: i + 1])}" for i in range(len(words))]
        gains = {f" {x.lower()}": 0.8 * weight * len(x.split()) for x, weight in phrases.items()}
        return sum(max([0] + [gains[x] for x in gains if text.endswith(x)]) for text in ending)

    wanted = best_by_words(every_text(network, NAMES, frames, 4), gain)
    assert scores_of(decoder([frames], hotwords=phrases)) == pytest.approx(wanted, abs=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_a_grammar_gives_just_its_sentences_with_their_best_scores(seed, tmp_path, device):
    # It is ambiguous, has an epsilon, a loop and weights, and writes two words on one arc.
    arcs = ["0 1 A A 1", "0 2 a a", "1 3 b b", "2 3 b b 2", "2 3 abb abb", "0 3 b-a b-a"]
    (tmp_path / "g.txt").write_text("\n".join([*arcs, "3 4 <eps> <eps>", "4 4 ab ab", "4 0.5\n"]))
    grammar = latgen.load_grammar(tmp_path / "g.txt")
    network, decoder = decoder_of(seed, word_penalty=0.0, grammar=grammar, **EXACT)
    (frames,) = random_frames(seed, 7)

    def gain(words):
        start = {"a b": -1.0, "a abb": 0.0, "b a": 0.0}.get(" ".join(words[:2]), -math.inf)
        return start - 0.5 if set(words[2:]) <= {"ab"} else -math.inf

    texts = [x for x in every_text(network, NAMES, frames, 4) if not re.search("-|,,", x[0])]
    wanted = best_by_words(texts, gain)
    found = scores_of(decoder.to(device)([frames]).to("cpu"))
    assert len(wanted) == 5 and found == pytest.approx(wanted, abs=1e-4)


@settings(max_examples=12)
@given(seeds, st.integers(1, 6), st.integers(1, 2))
def test_merged_lattices_are_sound_and_the_same_in_any_batch(seed, beam, merge_words):
    network, decoder = decoder_of(seed, beam=beam, merge_words=merge_words, end_beam=0.5)
    frames = random_frames(seed, 14, 0, 6, 11)
    together = decoder(frames, hotwords=["ab b"])
    check_lattice(together)
    assert together.fsa.is_top_sorted
    sources, destinations = together.fsa.ends
    assert (together.state_frames[sources] <= together.frames[:, 0]).all()
    assert (together.frames.diff() >= 0).all()
    assert (together.frames[:, 1] <= together.state_frames[destinations]).all()
    assert together.lengths.tolist() == [14, 0, 6, 11]
    for i, own in enumerate(frames):
        alone = decoder([own], hotwords=["ab b"])
        assert scores_of(alone) == pytest.approx(scores_of(together[i]), abs=1e-4)
        assert alone.best_path().words == together[i].best_path().words
    paths = together.n_best(20)
    assert [" ".join(plain_words(x)) for x in paths.as_written().texts] == paths.texts


@settings(max_examples=12)
@given(seeds)
def test_the_best_path_has_a_score_that_the_model_gives_its_words(seed):
    network, decoder = decoder_of(seed, word_penalty=0.0, max_tokens=4, beam=4)
    (frames,) = random_frames(seed, 6)
    best = decoder([frames]).best_path()
    scores = [
        score
        for text, score in every_text(network, NAMES, frames, 4)
        if abs(score - float(best.scores)) < 1e-4 and " ".join(plain_words(text)) == best.texts[0]
    ]
    assert scores


def test_written_forms_of_one_word_sequence_take_one_place():
    forms = ["▁Well , ▁then", "▁well ▁then", "▁Well ; ▁then", "▁Wel l , ▁then", "▁WELL ▁then"]
    sentences = {f"{x} ▁we ▁go ▁home": 0.2 - 0.01 * i for i, x in enumerate(forms)}
    sentences["▁Well , ▁then ▁we ▁go ▁Rome"] = 0.05
    wanted = ["Well, then we go home", "Well, then we go Rome"]
    assert heard(scripted(sentences, beam=3), 5) == wanted
    assert heard(scripted(sentences, beam=3, merge_words=None), 5) == wanted[:1]


@pytest.mark.parametrize("longer_is_better", [False, True])
def test_merges_are_kept_as_arcs_so_a_narrow_beam_holds_many_texts(longer_is_better):
    weights = (0.4, 0.6) if longer_is_better else (0.6, 0.4)
    choices = [dict(zip((f"▁{x}", f"▁un {x}"), weights, strict=True)) for x in "abc"]
    sentences = {
        f"{a} ▁1 ▁2 ▁3 {b} ▁4 ▁5 ▁6 {c} ▁7 ▁8": p * q * r
        for a, p in choices[0].items()
        for b, q in choices[1].items()
        for c, r in choices[2].items()
    }
    found = scores_of(scripted(sentences, beam=2)(torch.zeros(1, 50, 1)))
    wanted = {x.replace(" ", "").replace("▁", " ")[1:]: math.log(p) for x, p in sentences.items()}
    assert found == pytest.approx(wanted, abs=1e-4)


def test_words_that_are_said_twice_are_not_merged_with_themselves():
    sentences = {"▁no ▁no ▁no ▁no ▁no ▁sir": 0.7, "▁oh ▁no ▁no ▁no ▁no ▁sir": 0.3}
    assert heard(scripted(sentences)) == "no no no no no sir"


def test_a_text_may_not_end_where_the_model_would_go_on():
    sentences = {f"▁a ▁b ▁{x} ▁{y}": 0.1 for x in "cde" for y in "fgh"} | {"▁a": 0.11}
    assert heard(scripted(sentences)) == "a"
    assert len(heard(scripted(sentences, end_beam=2.0)).split()) == 4


def test_a_text_that_leaves_out_speech_does_not_win_by_being_short():
    rows = product(*(f"{x}{x.upper()}" for x in "bcdefg"))
    sentences = {"▁a " + " ".join(f"▁{x}{x.isupper():d}" for x in row): 1 for row in rows}
    sentences["▁a"] = 20
    assert heard(scripted(sentences)) == "a"
    assert len(heard(scripted(sentences, end_beam=2.0)).split()) == 7


def test_a_hotword_gains_nothing_where_the_attention_has_not_moved_on(caplog):
    def decode(tokens, encoded, lengths):
        chances = torch.tensor([[1e-9, 1], [0.6, 0.4]])[tokens]
        return chances.log(), torch.ones(*tokens.shape, 40)

    decoder = latgen.AttentionDecoder([END, "▁again"], decode, start=[0], end=0)
    assert decoder(torch.zeros(1, 40, 1), hotwords=["again"]).best_path().texts == ["again"]
    assert "loop" not in caplog.text


def test_a_loop_is_stopped_and_reported(caplog):
    assert heard(scripted({"▁so" + " ▁thank ▁you ." * 60: 1}), ids=["u"]) == "so thank you."
    assert "utterance u: the model fell into a loop" in caplog.text
    caplog.clear()
    assert heard(scripted({" ".join(["▁zero"] * 12): 1})) == " ".join(["zero"] * 12)
    assert not caplog.text


def test_a_text_that_is_cut_off_is_marked(caplog):
    lattice = scripted({"▁a ▁b ▁c ▁d": 1}, max_tokens=2, beam=1)(torch.zeros(1, 9, 1))
    assert lattice.best_path().texts == ["a b"] and lattice.partial == (True,)
    assert "cut off" in caplog.text


def test_a_step_waits_once_for_a_gpu_whatever_the_beam_and_the_batch(pretend):
    counts = []
    for beam, utterances, steps in ((2, 1, 6), (8, 5, 6), (2, 1, 12)):
        network, decoder = decoder_of(0, beam=beam, max_tokens=steps)
        network.output.bias.data[0] = -20  # so that no text ends before its last step
        frames = [x.to("cuda") for x in random_frames(0, *[9] * utterances)]
        decoder.to("cuda")(frames, hotwords=["ab"])
        with pretend.counted() as counted:
            decoder(frames, hotwords=["ab"])
        counts.append(counted)
    assert counts[0][pretend.WAITS] == counts[1][pretend.WAITS] == counts[2][pretend.WAITS] - 6
    assert counts[1][pretend.OPERATIONS] < 1.1 * counts[0][pretend.OPERATIONS]


@pytest.mark.parametrize(
    "decode, cause",
    [
        (lambda tokens, *_: torch.zeros(len(tokens), 7), "must give logits"),
        (lambda tokens, *_: torch.zeros(*tokens.shape, 9), "scores 9 tokens, but 7 are listed"),
        (lambda tokens, *_: torch.full((*tokens.shape, 7), math.nan), "NaN"),
    ],
)
def test_a_faulty_decoder_is_named(decode, cause):
    with pytest.raises(latgen.InputError, match=cause):
        latgen.AttentionDecoder(NAMES, decode, start=[0], end=0)(torch.zeros(1, 4, 2))
