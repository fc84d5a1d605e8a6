"""The shipped bundle, from the command line and from Python."""

import json
import shutil

import numpy as np
import pytest
import soundfile
import torch
from lhotse import CutSet, Recording

from latgen import InputError, Recognizer
from latgen.lattice.checks import check_lattice
from latgen.loading import bundle
from latgen.metrics.word_errors import count_errors
from latgen.recipes.corpus import read_corpus

SAID = "it was a fine morning and the children went down to the river to look at the water"


@pytest.fixture(scope="module")
def sample(pytestconfig):
    return pytestconfig.rootpath / "samples" / "synthetic.flac"


@pytest.fixture
def recognizer(device):
    return Recognizer.load().to(device)


def test_times_confidences_and_lattices(run, sample, tmp_path):
    entry = json.loads(
        run("transcribe", sample, "--format", "json", "--lattices", tmp_path / "lat").out
    )
    assert (entry["id"], entry["text"]) == ("synthetic", SAID)
    times = [time for word in entry["words"] for time in (word["start"], word["end"])]
    assert (
        times == sorted(times) and 0 < times[0] < 0.5 and 0 <= entry["duration"] - times[-1] < 0.8
    )
    assert all(0.2 < word["confidence"] <= 1 for word in entry["words"])
    assert run("best-path", tmp_path / "lat").lines == [f"synthetic {SAID}"]


def test_bad_files_fail_alone_and_silence_is_empty(run, sample, tmp_path):
    rng = np.random.default_rng(0)
    quiet = dict(
        empty=np.zeros(0),
        hiss=rng.normal(0, 0.002, 80000),
        silence=np.zeros(80000),
        tick=np.ones(3),
    )
    for name, samples in quiet.items():
        soundfile.write(tmp_path / f"{name}.wav", samples, 16000)
    (tmp_path / "cut.flac").write_bytes(sample.read_bytes()[:20000])
    (tmp_path / "notes.wav").write_text("not audio")
    (tmp_path / "nothing").mkdir()
    done = run("transcribe", tmp_path / "missing.wav", tmp_path, tmp_path / "nothing", sample)
    assert (done.status, done.lines) == (1, [*quiet, f"synthetic {SAID}"])
    for part in (
        "missing.wav: No such file",
        "cut.flac: is cut off",
        "notes.wav: is not",
        "nothing: holds no",
    ):
        assert part in done.err


def test_inputs_with_one_stem_keep_apart(run, sample, tmp_path):
    for name in ("a/my talk.flac", "b/my talk.flac", "b/my_talk-2.flac"):
        (tmp_path / "in" / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(sample, tmp_path / "in" / name)
    assert run("transcribe", tmp_path / "in", "--format", "srt").status == 2
    done = run("transcribe", tmp_path / "in", "--format", "srt", "--output-dir", tmp_path / "out")
    assert "b/my talk.flac shares its name with another input; its ID is my_talk-3" in done.err
    written = {path.name: path.read_text() for path in (tmp_path / "out").iterdir()}
    assert written.keys() == {"my_talk.srt", "my_talk-2.srt", "my_talk-3.srt"}
    assert all("it was a fine morning" in text for text in written.values())


def test_another_lm_with_the_shipped_model(run, sample, tmp_path):
    (tmp_path / "text").write_text(SAID.upper().replace(" TO ", " TWO "))
    run("lm", "train", tmp_path / "text", "-o", tmp_path / "lm")
    assert (
        run("transcribe", sample, "--lm", tmp_path / "lm").out
        == f"synthetic {(tmp_path / 'text').read_text()}\n"
    )


def test_every_kind_of_input(recognizer, sample):
    samples, rate = soundfile.read(sample, dtype="int16")
    cut = Recording.from_file(sample).to_cut()
    assert recognizer.transcribe(str(sample)).text == recognizer.transcribe(cut).text == SAID
    assert recognizer.transcribe(torch.from_numpy(samples)[None], rate).text == SAID
    batch = recognizer.transcribe([samples, samples, sample.parent, CutSet.from_cuts([cut])], rate)
    assert [x.text for x in batch] == [SAID] * 4 and len({x.id for x in batch}) == 4
    with pytest.raises(InputError, match="needs its sample_rate"):
        recognizer.transcribe(samples)
    with pytest.raises(InputError, match="missing.wav"):
        recognizer.transcribe("missing.wav")


def test_a_long_recording_with_long_silences(recognizer, sample):
    samples, rate = soundfile.read(sample)
    pauses = [np.zeros(int(rate * seconds)) for seconds in (0.6, 1, 70, 3, 0.8) * 4]
    transcript = recognizer.transcribe(
        np.concatenate([x for pause in pauses for x in (pause, samples)]), rate
    )
    errors = count_errors({"": SAID.split() * 20}, {"": transcript.text.split()})
    assert errors.percent < 2 and transcript.duration - transcript.words[-1].end < 1
    check_lattice(transcript.lattice)


def test_word_error_rate(recognizer, shared):
    cuts = read_corpus([shared / "librispeech" / "test"])
    references = {cut.id: cut.supervisions[0].text.split() for cut in cuts}
    heard = {x.id: x.text.split() for x in recognizer.transcribe(shared / "librispeech" / "test")}
    assert count_errors(references, heard).percent <= 17


def test_the_shipped_bundle_stays_under_its_limit():
    assert sum(path.stat().st_size for path in bundle.shipped_folder().iterdir()) <= 40e6


@pytest.mark.parametrize("is_writable", [True, False])
def test_a_packed_graph_is_cached_where_it_can_be(toy, tmp_path, monkeypatch, caplog, is_writable):
    caplog.set_level("INFO")
    toy.graph.save(tmp_path / "graph", packed=True)
    monkeypatch.setattr(bundle, "_SLOW_TO_UNPACK", 0)
    monkeypatch.setenv("LATGEN_CACHE", str(tmp_path / ("cache" if is_writable else "graph/cache")))
    for round_ in range(3):
        assert torch.equal(bundle.load_graph(tmp_path / "graph")._arcs, toy.graph._arcs)
        for path in tmp_path.glob("cache/*") if round_ == 1 else ():
            path.write_bytes(b"damaged")
    assert caplog.text.count("compiling the model's graph") == (2 if is_writable else 3)
    assert ("set LATGEN_CACHE" in caplog.text) != is_writable


def test_the_shipped_model_has_the_name_that_other_commands_give_it(run, pytestconfig):
    audio = pytestconfig.rootpath / "samples/synthetic.flac"
    named = run("transcribe", audio, "--model", "default")
    assert named.status == 0 and named.out == run("transcribe", audio).out
