"""Transducers from audio to words: tiny exports of every kind, and the real Zipformer."""

import random
import shutil
import subprocess
import sys
from unittest import mock

import numpy as np
import pytest
import soundfile
import torch

import latgen
from latgen.defaults import POSTERIOR_SCALE
from latgen.formats.audio.files import read_audio
from latgen.formats.text.transcripts import read_transcripts
from latgen.metrics.word_errors import count_errors
from tests.acoustic.test_onnx_models import TRANSDUCERS, babble
from tests.support import beeps
from tests.support.onnx_models import onnx_model, peer_tokens

GREEDY = dict(max_active=1, lattice_beam=0, sum_alignments=False, word_penalty=0)


@pytest.mark.parametrize("kind", TRANSDUCERS)
def test_a_greedy_setting_gives_the_peers_tokens(kind):
    folder, samples = onnx_model(kind, trained=False), babble()
    lattice = latgen.Recognizer.load(folder, **GREEDY).transcribe(samples, beeps.RATE).lattice
    found = [lattice.alignment.tokens[token] for token in lattice.alignment.spans[:, 0].tolist()]
    assert found == peer_tokens(kind, folder, samples)


@pytest.mark.parametrize("kind", TRANSDUCERS)
def test_the_lattice_serves_the_other_commands(kind, run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    soundfile.write("a.wav", beeps.speak("CAT BAT AT TAB"), beeps.RATE)
    (tmp_path / "text").write_text("cat bat\nat cat bat\n")
    (tmp_path / "keywords").write_text("tab\n")
    assert run("lm", "train", "text", "-o", "lm").status == 0
    done = run("transcribe", "a.wav", "--model", onnx_model(kind), "--lm", "lm", "--lattices", "l")
    assert done.lines == ["a cat bat at tab"], done.err
    assert run("convert", "l", "l.ark").status == 0
    for command in ("best-path l.ark --lm-scale 0.3", "consensus l", "rescore l --lm lm"):
        assert run(*command.split()).lines == done.lines
    # The LM lacks "tab", so its share of the paths depends on how the default weights are tuned.
    (lattice,) = latgen.read_lattices("l")
    paths = lattice.n_best(1000)
    shares = (paths.scores * POSTERIOR_SCALE / lattice.scales.lm_scale).softmax(0)
    expected = float(shares[["tab" in text.split() for text in paths.texts]].sum())
    assert keyword_score(run) == pytest.approx(expected, abs=1e-3)
    # With no penalty for being unknown, a word that is clearly said is nearly sure.
    flags = "--model", onnx_model(kind), "--lm", "lm", "--unknown-penalty", 0
    assert run("transcribe", "a.wav", *flags, "--lattices", "l").status == 0
    assert keyword_score(run) > 0.9


def keyword_score(run):
    return float(run("kws", "l", "keywords").lines[0].split()[4])


def test_the_recipe_saves_a_bundle_that_stands_alone(run, tmp_path, pytestconfig):
    model = shutil.copytree(onnx_model("nemo-rnnt"), tmp_path / "model")
    texts = {"a": "CAT BAT", "b": "AT TAB CAT"}
    (tmp_path / "speech").mkdir()
    for name, text in texts.items():
        soundfile.write(tmp_path / "speech" / f"{name}.wav", beeps.speak(text), beeps.RATE)
        (tmp_path / "speech" / f"{name}.txt").write_text(text)
    (tmp_path / "text").write_text("\n".join(texts.values()))
    script = pytestconfig.rootpath / "egs/decoding/run.py"
    arguments = ["model", "--dev", "speech", "--test", "speech", "--text", "text", "-o", "exp"]
    done = subprocess.run([sys.executable, script, *arguments], cwd=tmp_path, capture_output=True)
    assert b"%WER 0.00" in done.stdout, done.stderr
    shutil.rmtree(model)
    bundle = shutil.move(tmp_path / "exp/bundle", tmp_path / "moved")
    assert run("transcribe", tmp_path / "speech", "--model", bundle).lines == [
        "a cat bat",
        "b at tab cat",
    ]


def transcribe_with_cuts(recognizer, samples):
    """The transcript, the segments that were searched, and the samples at which they meet."""
    segments = []
    with recognizer.decoder.register_forward_pre_hook(lambda _, given: segments.extend(given[0])):
        transcript = recognizer.transcribe(samples, 16_000)
    ends = np.cumsum([len(x) for x in segments]) * recognizer.acoustic.frame_seconds
    return transcript, segments, (16_000 * ends[:-1]).round().astype(int)


@pytest.mark.parametrize("kind", ["zipformer-ctc", "zipformer-transducer"])
def test_a_long_recording_is_cut_in_its_silences(kind):
    rng = random.Random(0)
    texts = [" ".join(rng.choices(beeps.WORDS, k=rng.randint(20, 50))) for _ in range(12)]
    # The last word of each text is followed by 16 letters' time of silence, which is a second.
    samples = beeps.speak(" ".join(text + "-" * 16 for text in texts))
    ends = np.cumsum([len(text) + text.count(" ") + 18 for text in texts]) * beeps.LETTER
    recognizer = latgen.Recognizer.load(onnx_model(kind))
    transcript, segments, cuts = transcribe_with_cuts(recognizer, samples)
    assert len(cuts) >= 3
    for cut in cuts:
        assert any(end - 16 * beeps.LETTER < cut < end for end in ends), cut / beeps.RATE
    assert [transcript.text] == recognizer.decoder([torch.cat(segments)]).best_path().texts


@pytest.fixture(scope="module")
def zipformer(shared, bench_lms):
    return latgen.Recognizer.load(shared / "zipformer", lm=bench_lms / "small.arpa")


def test_a_long_recording_and_its_stream_lose_no_word_at_a_seam(zipformer, shared):
    files = sorted((shared / "librispeech/dev").rglob("*.opus"))[:12]
    references = read_transcripts(shared / "bench/dev.txt")
    said = {"": [word for file in files for word in references[file.stem]]}
    samples = np.concatenate([np.pad(read_audio(file, 16_000), (0, 8000)) for file in files])
    stream = zipformer.stream()
    for chunk in np.array_split(samples, 200):
        stream.feed(chunk)
        stream.partial()
    transcript, segments, cuts = transcribe_with_cuts(zipformer, samples)
    assert len(samples) > 70 * 16_000 and len(cuts) >= 2
    for cut in cuts:
        assert samples[cut - 800 : cut + 800].std() < 0.2 * samples.std(), cut / 16_000
    # The encoder carries its context from file to file, which changes words far from any seam.
    # So the measure of a seam is one search of the same frames, and not the files on their own.
    heard = [
        zipformer.decoder([torch.cat(segments)]).best_path().texts,
        [transcript.text],
        [x.text for x in stream.finish()],
    ]
    uncut, whole, streamed = (count_errors(said, {"": " ".join(x).split()}) for x in heard)
    assert uncut.percent < 20
    assert max(whole.deletions, streamed.deletions) <= uncut.deletions
    assert max(whole.errors, streamed.errors) <= uncut.errors


def test_an_lm_of_a_few_notes_glues_no_words_together(shared, run, tmp_path):
    (tmp_path / "notes").write_text("the meeting is at ten\nsend it to the office\n")
    assert run("lm", "train", tmp_path / "notes", "-o", tmp_path / "lm").status == 0
    said = "it is such a noble ambition that it is a pity it has usually such a shallow foundation"
    audio, flags = shared / "clips/audio/4970-29093-0007.flac", dict(lm=tmp_path / "lm")
    assert latgen.Recognizer.load(shared / "zipformer", **flags).transcribe(audio).text == said
    # Even where the LM counts for far too much, a hyphen is no cheaper than a new word.
    flags |= dict(lm_scale=0.6, ilm_scale=0.5)
    assert "-" not in latgen.Recognizer.load(shared / "zipformer", **flags).transcribe(audio).text


def test_silence_and_faint_noise_give_no_words(zipformer):
    noise = np.random.default_rng(0).normal(0, 1e-3, 80_000).astype(np.float32)
    assert [
        x.text for x in zipformer.transcribe([0 * noise, 10 * noise[:16_000], noise[:0]], 16_000)
    ] == [""] * 3


def test_a_gpu_runs_onnx_parts_no_more_often_than_a_cpu(pretend):
    calls = []
    for device in ("cpu", "cuda"):
        recognizer = latgen.Recognizer.load(onnx_model("nemo-rnnt")).to(device)
        session = recognizer.acoustic.predictor.session
        with mock.patch.object(session, "run", wraps=session.run) as spy:
            assert recognizer.transcribe(beeps.speak("CAT"), beeps.RATE).text == "CAT"
        calls.append(spy.call_count)
    assert calls[0] == calls[1] > 0
