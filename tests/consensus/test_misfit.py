"""Confidences fall when no word fits the sound."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given

import latgen
from benchmarks import sounds
from latgen.consensus import SlotWord
from latgen.consensus.calibration import fit_calibration
from latgen.consensus.confidences import with_confidences
from latgen.consensus.misfit import word_misfits
from tests.support.reference import seeds
from tests.support.toy import TOKENS, say


def words_of(lattice):
    best = lattice.best_path()
    return best, latgen.confusion_network(lattice).along(best)


@given(seeds)
def test_against_a_plain_sum_over_arcs(toy, device, seed):
    generator = torch.Generator().manual_seed(seed)
    scores = [3 * torch.randn(n, len(TOKENS), generator=generator) for n in (70, 0, 9)]
    lattice = latgen.Decoder(toy.graph).to(device)(scores)
    best, sentences = words_of(lattice)
    for i, found in enumerate(word_misfits(best, sentences)):
        costs, counts = [], []
        for arc in best[i].arcs.tolist():
            if (label := int(lattice.fsa.labels[arc])) > 0:
                costs.append(0.0)
                counts.append(len(lattice.words[label]))  # a token for each letter
            if costs:
                costs[-1] -= float(lattice.acoustic[arc])
        costs = [min(cost, 8 * count) for cost, count in zip(costs, counts, strict=True)]
        near = [slice(max(k - 3, 0), k + 4) for k in range(len(costs))]
        assert found == pytest.approx([sum(costs[x]) / sum(counts[x]) for x in near], abs=1e-4)


def test_with_no_calibration_only_a_bad_fit_lowers_a_posterior(toy):
    vague = torch.cat([say("cat"), say("-" * 30, sureness=2.5)])
    best, sentences = words_of(latgen.Decoder(toy.graph)([say("cat"), vague]))
    clear, doubtful = with_confidences(sentences, best, None)
    assert clear == sentences[0] and doubtful[0].confidence < 0.3 * sentences[1][0].confidence


def test_a_consensus_with_other_words_takes_the_misfit_at_their_time(toy):
    scores = torch.cat([say("cat-" * 6), say("cat-" * 6, sureness=3)])
    best, (words,) = words_of(latgen.Decoder(toy.graph, frame_seconds=0.04)([scores]))
    (whole,) = word_misfits(best, [words])
    assert whole[0] < whole[-1] and word_misfits(best, [words[1::5]]) == [whole[1::5]]
    foreign = replace(best, lattice=replace(best.lattice, alignment=None))
    assert word_misfits(foreign, [words]) == [[None] * 12]


def test_the_fit_finds_the_slope_and_never_a_negative_one():
    rng = np.random.default_rng(0)
    misfits = rng.uniform(0, 2, 5000)
    is_right = rng.random(5000) < 1 / (1 + np.exp(1.5 * (misfits - 1)))
    found = fit_calibration(1, [0.5] * 5000, is_right, misfits.tolist())
    assert (found.misfit_slope, found.usual_misfit) == pytest.approx((1.5, 1), abs=0.15)
    assert fit_calibration(1, [0.5] * 5000, ~is_right, misfits.tolist()).misfit_slope == 0


def test_a_calibration_without_a_misfit_slope_is_as_before():
    word = SlotWord("x", 0, 1, 0.5, ())
    assert latgen.Calibration(1, 2, math.log(3))(word, 7.0).confidence == pytest.approx(0.75)


@pytest.mark.skipif(torch.__version__ < "2", reason="the shipped model needs torch 2")
def test_the_shipped_bundle_doubts_music_and_not_the_speech_after_it(shared):
    from latgen.formats.audio.files import read_audio

    recognizer = latgen.Recognizer.load()
    (music,) = sounds.make({"band": sounds.FOR_TESTING["band"]}, 1, seed=5).values()
    heard = recognizer.transcribe(music, sounds.RATE).words
    assert heard and max(x.confidence for x in heard) < 0.5
    speech = read_audio(shared / "clips/audio/121-121726-0000.flac", sounds.RATE).numpy()
    alone = recognizer.transcribe(speech, sounds.RATE).words
    after = recognizer.transcribe(np.r_[music, speech], sounds.RATE).words
    means = [np.mean([x.confidence for x in words[-8:]]) for words in (alone, after)]
    assert means[1] == pytest.approx(means[0], abs=0.15)
