"""Streams of audio, and `latgen transcribe -`."""

import io
import json
import sys

import numpy as np
import pytest
import soundfile
import soxr

from latgen import InputError, Recognizer


@pytest.fixture(scope="module")
def speech(pytestconfig):
    """The sample twice, with a pause between, as 16-bit samples at 16 kHz."""
    samples, rate = soundfile.read(pytestconfig.rootpath / "samples/synthetic.flac", dtype="int16")
    samples = soxr.resample(samples, rate, 16_000)
    return np.concatenate([samples, np.zeros(24_000, np.int16), samples])


@pytest.fixture(scope="module")
def recognizer():
    return Recognizer.load()


def test_utterances_come_as_they_end_and_streams_share_a_batch(recognizer, speech):
    whole = recognizer.transcribe(speech, 16_000)
    audios = speech, soxr.resample(speech, 16_000, 48_000)
    streams, early = [recognizer.stream(), recognizer.stream(48_000)], [[], []]
    for part in range(17):
        for stream, audio in zip(streams, audios, strict=True):
            stream.feed(np.array_split(audio, 17)[part])
        recognizer.advance(streams)
        early = [own + stream.take() for own, stream in zip(early, streams, strict=True)]
    for stream, own in zip(streams, early, strict=True):
        assert len(own) == 1 and stream.partial().stable > 3
        words = [word for x in own + stream.finish() for word in x.words]
        assert [x.text for x in words] == whole.text.split()
        assert [x.start for x in words] == pytest.approx([x.start for x in whole.words], abs=0.05)
    with pytest.raises(InputError, match="NaN"):
        recognizer.stream().feed(np.full(9, np.nan))


def test_hotwords_of_the_shipped_model_need_no_lexicon(recognizer, speech):
    word = max(recognizer.transcribe(speech, 16_000).text.split(), key=len)
    misspelt = word + word[-1]
    assert misspelt not in recognizer.decoder.graph.vocabulary.labels
    assert misspelt in recognizer.transcribe(speech, 16_000, hotwords={misspelt: 15}).text.split()


def test_standard_input(run, speech, monkeypatch, tmp_path):
    def piped(data, *flags):
        monkeypatch.setattr(
            sys, "stdin", io.TextIOWrapper(io.BufferedReader(io.BytesIO(data), 4097))
        )
        return run("transcribe", "-", *flags)

    first, second = map(
        json.loads, piped(speech.tobytes(), "--format", "json", "--lattices", tmp_path / "x").lines
    )
    assert (first["id"], second["id"]) == ("stdin-000001", "stdin-000002") and second["words"][0][
        "start"
    ] > first["duration"]
    assert run("best-path", tmp_path / "x").lines == [
        f"{x['id']} {x['text']}" for x in (first, second)
    ]
    soundfile.write(tmp_path / "x.wav", np.stack([speech] * 2, 1), 16_000)
    done = piped(
        (tmp_path / "x.wav").read_bytes(), "--format", "srt", "--input-rate", 8000, "--partials"
    )
    assert " ".join(done.lines[2::4]) == f"{first['text']} {second['text']}" and "[" in done.err
    assert done.lines[::4] == [str(i + 1) for i in range(len(done.lines) // 4)]
    damaged = piped(b"fLaC" + bytes(99))
    assert damaged.status == 1 and "standard input: is" in damaged.err
    assert (piped(b"").status, piped(b"\1").out) == (0, "")
