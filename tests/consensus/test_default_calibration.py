"""Confidences of a model that nobody has calibrated."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given

import latgen
from latgen.consensus.default_calibration import WEIGHTS, Weights, default_calibration, evidence
from latgen.consensus.misfit import word_misfits
from latgen.vocabulary.tokens import Tokens
from tests.support import beeps
from tests.support.reference import seeds
from tests.support.toy import say

LETTERS = Tokens(("-", "|", "a", "b", "c", "s", "t"), 0)


@pytest.fixture(scope="module")
def decoder(toy):
    return latgen.Decoder(latgen.compile_graph(tokens=LETTERS, lm=toy.arpa, unknown_penalty=1))


def words_of(lattice, scale=None):
    best = lattice.best_path()
    return latgen.confusion_network(lattice, posterior_scale=scale).along(best), best


@given(seeds)
def test_the_evidence_against_plain_loops(decoder, seed):
    generator = torch.Generator().manual_seed(seed)
    frames = ["cat|stab|at|" * 8, "", "cast"]
    scores = [say(x, LETTERS.names) for x in frames]
    scores = [x + 2 * torch.randn(x.shape, generator=generator) for x in scores]
    sentences, best = words_of(decoder(scores))
    own, around = (word_misfits(best, sentences, n) for n in (0, 10))
    for i, (words, found) in enumerate(zip(sentences, evidence(sentences, best), strict=True)):
        assert found.shape == (len(words), len(Weights._fields))
        for k, word in enumerate(words):
            near = words[max(k - 10, 0) : k + 11]
            unknown = [x for x in near if x.text not in decoder.graph.words]
            expected = Weights(
                bias=1,
                posterior=math.log((word.confidence + 0.002) / (1.002 - word.confidence)),
                unknown=1 / len(unknown) if word in unknown else 0,
                doubt=math.log(1.01 - np.mean([x.confidence for x in near])),
                misfit=math.log(own[i][k] + 0.02),
                context_misfit=math.log(around[i][k] + 0.02),
            )
            assert found[k] == pytest.approx(expected, abs=1e-3)


def test_an_unknown_word_and_hard_speech_lower_a_confidence(decoder):
    def confidence(word, sureness):
        scores = torch.cat([say(word, LETTERS.names, 30), say("|at" * 5, LETTERS.names, sureness)])
        lattice = decoder([scores])
        calibration = default_calibration("ctc", lattice)
        first = calibration.apply(*words_of(lattice, calibration.posterior_scale))[0][0]
        assert first.text == word
        return first.confidence

    assert confidence("stab", 30) < confidence("cats", 30) > 0.98
    assert confidence("cats", 2.5) < confidence("cats", 30)


def test_the_command_agrees_with_the_recognizer(run, tmp_path):
    pytest.importorskip("onnxruntime")
    recognizer = latgen.Recognizer.load(Path(__file__).parents[1] / "stored/v2/bundle")
    transcript = recognizer.transcribe(beeps.speak("CAT BAT AT"), beeps.RATE)
    latgen.write_lattices(tmp_path / "lattices", transcript.lattice)

    def printed(*flags):
        done = run("consensus", tmp_path / "lattices", "--format", "json", *flags)
        return [word["confidence"] for word in json.loads(done.out)["words"]]

    expected = pytest.approx([word.confidence for word in transcript.words], abs=1e-4)
    assert printed("--calibration", "transducer") == expected != printed()
    assert run("convert", tmp_path / "lattices", tmp_path / "x.slf").status == 0
    assert "latgen's format" in run("consensus", tmp_path / "x.slf", "--calibration", "ctc").err


def test_a_surer_posterior_never_lowers_a_confidence():
    assert all(weights.posterior > 0 for weights in WEIGHTS.values())


def test_wav2vec2s_confidences_beat_a_constant_by_far(shared, bench_lms, run, tmp_path):
    names = ["<pad>", "<s>", "</s>", "<unk>", *"|ETAONIHSRDLUMWCFGYPBVK'XJQZ"]
    graph = latgen.compile_graph(tokens=Tokens(tuple(names), 0), lm=bench_lms / "small.arpa")
    graph.save(tmp_path / "graph")
    scores, lattices = shared / "wav2vec2/test.npz", tmp_path / "lattices"
    run("decode", tmp_path / "graph", scores, "--frame-seconds", 0.02, "--lattices", lattices)
    ctm = run("consensus", lattices, "--calibration", "ctc", "--format", "ctm").out
    (tmp_path / "heard.ctm").write_text(ctm)
    report = run("score", shared / "bench/test.txt", tmp_path / "heard.ctm").out
    assert float(report.split("NCE ")[1].split(",")[0]) > 0.25
