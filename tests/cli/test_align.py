"""`latgen align` and `latgen emissions`, on the sample with the shipped model."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch

import latgen
from latgen.shipped import shipped_folder
from tests.support import beeps
from tests.support.toy import say

TEXT = 'It was a "fine" morning. Nobody spoke this sentence. And the children went down 2 the river'


@pytest.fixture(autouse=True)
def files(pytestconfig, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copyfile(pytestconfig.rootpath / "samples/synthetic.flac", "talk.flac")
    Path("talk.txt").write_text(TEXT)


def test_json_and_ctm(run):
    done = run("align", "talk.flac", "talk.txt", "--format", "json")
    found = json.loads(done.out)
    assert [word["text"] for word in found["words"]] == TEXT.split()
    assert [word["spoken"] for word in found["words"]] == [True] * 5 + [False] * 4 + [True] * 8
    assert [token["text"] for token in found["words"][3]["tokens"]] == ["F", "AY", "N"]
    assert found["untranscribed"] == [pytest.approx({"start": 3.35, "end": 4.3}, abs=0.1)]
    assert done.status == 0 and "4 of the 17 words were not heard, first 'Nobody'" in done.err
    rows = [line.split() for line in run("align", "talk.flac").lines]
    assert [row[4] for row in rows] == TEXT.split() and rows[5][3::2] == ["0.000", "0.001"]


def test_praatio_opens_the_textgrid(run):
    textgrid = pytest.importorskip("praatio.textgrid")
    assert run("align", ".", "--format", "textgrid", "--output-dir", "out").status == 0
    grid = textgrid.openTextgrid("out/talk.TextGrid", False, reportingMode="error")
    words, phones, unspoken = (grid.getTier(x).entries for x in ("words", "phones", "unspoken"))
    assert [word.label for word in words] == TEXT.split()[:5] + TEXT.split()[9:]
    assert (phones[0].start, phones[1].end) == (words[0].start, words[0].end)
    assert [point.label for point in unspoken] == ["Nobody spoke this sentence."]


def test_subtitles_leave_out_what_nobody_spoke(run):
    assert run("align", "talk.flac", "talk.txt", "--format", "srt").lines[2::4] == [
        'It was a "fine" morning.',
        "And the children went down 2 the river",
    ]


def test_in_a_folder_a_bad_pair_fails_alone(run):
    for name in ("audio/deep", "texts/deep"):
        Path(name).mkdir(parents=True)
    for name in ("deep/a", "lonely", "empty"):
        shutil.copyfile("talk.flac", f"audio/{name}.flac")
    Path("texts/deep/a.lab").write_text("it was")
    Path("texts/empty.txt").write_text("")
    Path("list").write_text("a it was\n")
    done = run("align", "audio", "texts")
    assert done.status == 1 and [line.split()[::4] for line in done.lines] == [
        ["a", "it"],
        ["a", "was"],
    ]
    assert "lonely.flac has no transcript" in done.err and "of empty has no words" in done.err
    assert run("align", "audio", "list").lines == done.lines
    assert run("align", "audio", "texts", "--format", "vtt").status == 2


def test_in_python(device):
    recognizer = latgen.Recognizer.load(rescore=False).to(device)
    samples, rate = soundfile.read("talk.flac")
    Path("lexicon").write_text("xqz F AY N")
    words = recognizer.align(samples, "It was a xqz morning", rate, lexicon="lexicon").words
    assert (words[3].start, words[3].end) == pytest.approx((0.61, 0.95), abs=0.05)
    assert words[3].score > 0.9
    scores = recognizer.emissions("talk.flac")
    assert scores.device == device
    assert recognizer.decoder([scores]).best_path().texts[0].startswith("it was a fine morning")
    with pytest.raises(latgen.InputError, match="must be the text itself"):
        recognizer.align("talk.flac", Path("talk.txt"))
    with pytest.raises(latgen.InputError, match="must be one recording"):
        recognizer.emissions(["talk.flac"])


class Tones(torch.nn.Module):
    """Hears `beeps` without training: in 20 ms, each label's tone has a bin of its own."""

    def forward(self, waveforms):
        bins = torch.fft.rfft(waveforms.unfold(1, 320, 320)).abs()[:, :, 12:72:12]
        return torch.cat([torch.full_like(bins[:, :, :1], 10), bins], 2) / 4


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_someone_elses_model(run):
    torch.jit.save(torch.jit.script(Tones()), "model.pt")
    Path("tokens").write_text("\n".join(beeps.LABELS))
    soundfile.write("beeps.wav", beeps.speak("CAT TAB BAT", pause=6), beeps.RATE)
    Path("beeps.txt").write_text("Cat, tab; Wham!")
    Path("lexicon").write_text("wham B A T")
    flags = "--model model.pt --tokens tokens --lexicon lexicon --format json"
    done = run("align", "beeps.wav", "beeps.txt", *flags.split())
    words = json.loads(done.out)["words"]
    assert [word["start"] for word in words] == pytest.approx([0.06, 0.66, 1.26], abs=0.025)
    assert all(word["score"] > 0.99 for word in words)


def test_flags_may_stand_between_the_three_inputs(run, toy):
    np.savez("scores.npz", u=say("cat"))
    Path("ref").write_text("u Cat.")
    done = run("align", toy.graph_path, "--frame-seconds", 0.1, "scores.npz", "ref")
    assert done.lines == ["u 1 0.000 0.300 cat"]


@pytest.mark.parametrize(
    "line", ["", "talk.flac talk.txt --lattices x", "g e r --model m", "g e r --format srt"]
)
def test_wrong_usage(run, line):
    assert run("align", *line.split()).status == 2


def test_emissions_decode_to_what_was_said(run):
    done = run("emissions", "talk.flac", "talk.txt", "-o", "e.npz", "--write-tokens", "tokens")
    assert done.status == 1 and "talk.txt" in done.err and "--frame-seconds 0.04" in done.err
    with np.load("e.npz") as scores:
        assert list(scores) == ["talk"] and np.exp(scores["talk"]).sum(1) == pytest.approx(1, 1e-4)
    assert Path("tokens").read_text() == (shipped_folder() / "tokens.txt").read_text()
    assert run("compile", "--tokens", "tokens", "-o", "graph").status == 0
    assert "F AY N" in run("decode", "graph", "e.npz").out
    assert (
        run("emissions", "talk.txt", "-o", "none.npz").status == 1 and not Path("none.npz").exists()
    )
    assert "is also an input" in run("emissions", ".", "-o", "talk.flac").err


@pytest.mark.parametrize("line", ["align talk.flac talk.txt", "emissions talk.flac -o e.npz"])
def test_a_transducer_is_refused(run, shared, line):
    pytest.importorskip("onnxruntime")
    done = run(*line.split(), "--model", shared / "zipformer")
    assert done.status == 1 and "needs a CTC model, and this one is a transducer" in done.err


def test_subtitles_are_retimed_and_never_replaced(run):
    Path("talk.txt").unlink()
    form = "1\n{}\n<i>It was a fine</i>\nmorning.\n\n2\n{}\nAnd the children went down\n"
    old = form.format("00:00:11,000 --> 00:00:12,000", "00:00:13,000 --> 00:00:14,000")
    Path("talk.srt").write_text(old)
    assert "is also an input" in run("align", ".", "--format", "srt", "--output-dir", ".").err
    assert Path("talk.srt").read_text() == old
    done = run("align", "talk.flac", "--format", "srt")
    times = [line for line in done.lines if "-->" in line]
    assert done.out.strip() == form.format(*times).strip()
    assert [time[:8] for time in times] == ["00:00:00", "00:00:01"]


def test_pasted_text_and_a_very_long_word(run):
    text = f"It was a fine[2] mor-\nning.[27] And the children {'xy' * 20_000}"
    Path("talk.txt").write_text(text)
    done = run("align", "talk.flac", "talk.txt", "--format", "json")
    words = json.loads(done.out)["words"][3:6]
    assert [(x["text"], x["offset"], x["spoken"]) for x in words] == [
        ("fine", 9, True),
        ("morning.", 17, True),
        ("And", text.index("And"), True),
    ]
    assert len(done.err) < 1000
