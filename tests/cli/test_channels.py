"""`latgen transcribe --split`, and the progress within a recording."""

import io
import json
import sys

import numpy as np
import pytest
import soundfile

import latgen
from latgen import progress
from tests.support import beeps
from tests.support.onnx_models import onnx_model

MODEL = "streaming-zipformer-ctc"


@pytest.fixture
def call(tmp_path):
    """The second speaker begins first."""
    first, second = beeps.speak("------CAT BAT"), beeps.speak("TAB AT-------")
    soundfile.write(tmp_path / "call.wav", np.stack([first, second], 1), beeps.RATE)
    return tmp_path / "call.wav"


def test_each_format_has_the_channel(run, call, tmp_path):
    def lines(kind, *flags):
        flags = "--split", "channels", "--format", kind, *flags
        return run("transcribe", call, "--model", onnx_model(MODEL), *flags).lines

    texts = ["call-ch1 CAT BAT", "call-ch2 TAB AT"]
    assert lines("text", "--lattices", tmp_path / "l") == texts
    assert run("best-path", tmp_path / "l").lines == texts
    found = [(x["id"], x["channel"], x["text"]) for x in map(json.loads, lines("json"))]
    assert found == [("call", 1, "CAT BAT"), ("call", 2, "TAB AT")]
    assert [x.split()[:2] for x in lines("ctm")] == [["call", channel] for channel in "1122"]
    assert [x.split()[1:3] for x in lines("stm")] == [["1", "call-ch1"], ["2", "call-ch2"]]
    lines("srt", "--output-dir", tmp_path / "out")
    cues = (tmp_path / "out/call.srt").read_text().splitlines()
    assert cues[::4] == ["1", "2"] and cues[2::4] == ["[Channel 2] TAB AT", "[Channel 1] CAT BAT"]


def test_a_bad_file_fails_alone(run, call, tmp_path):
    (tmp_path / "bad.wav").write_text("no sound")
    files = tmp_path / "bad.wav", tmp_path / "missing.wav", call
    done = run("transcribe", *files, "--model", onnx_model(MODEL), "--split", "channels")
    assert (done.status, len(done.lines), done.err.count("error")) == (1, 2, 2)


def test_the_channels_of_a_stream(run, call, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(call.read_bytes())))
    done = run("transcribe", "-", "--model", onnx_model(MODEL), "--split", "channels")
    assert done.lines == ["stdin-ch2-000001 TAB AT", "stdin-ch1-000001 CAT BAT"]


@pytest.mark.parametrize("kind", [MODEL, "zipformer-transducer"])
def test_progress_moves_within_one_recording(kind):
    recognizer, steps = latgen.Recognizer.load(onnx_model(kind)), []
    with progress.listening(steps.append):
        recognizer.transcribe(beeps.speak("CAT BAT " * 170), beeps.RATE)
    assert sum(steps) == pytest.approx(1) and max(steps) < 0.25
