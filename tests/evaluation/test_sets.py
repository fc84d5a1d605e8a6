"""Other toolkits' test sets, and runs that resume after their audio has changed."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile

from latgen import InputError
from latgen.evaluation.labelled_speech import read_set

STORED = Path(__file__).parents[1] / "stored" / "v1"
RATE = 16_000


def described(path):
    return [(x.source.id, x.speaker, x.words, len(x.source.load(RATE))) for x in read_set(path)]


def test_a_nemo_manifest(tmp_path):
    soundfile.write(tmp_path / "a.wav", np.zeros(2 * RATE), RATE)
    rows = [
        dict(duration=1.96, text="all of it", speaker=7),
        dict(offset=0.5, duration=1, text="part"),
        dict(duration=0.5, text=""),
    ]
    path = tmp_path / "set.json"
    path.write_text("".join(json.dumps(dict(audio_filepath="a.wav") | x) + "\n" for x in rows))
    assert described(path) == [
        ("a", "7", ["all", "of", "it"], 2 * RATE),
        ("a-2", "-", ["part"], RATE),
        ("a-3", "-", [], RATE // 2),
    ]
    path.write_text(path.read_text() + '{"audio_filepath": "a.wav"}\n')
    with pytest.raises(InputError, match="set.json:4: text must"):
        read_set(path)


@pytest.mark.parametrize(
    "text",
    [
        'client_id\tpath\tsentence\tage\nann\ta.wav\t"Well, it’s here.\t\n',
        'client_id\tpath\tsentence\tage\nann\ta.wav\t"Well,\tit’s here."\t\n',
        'client_id,path,sentence,age\nann,a.wav,"""Well, it’s here.",\n',
    ],
)
def test_a_common_voice_table(tmp_path, text):
    (tmp_path / "clips").mkdir()
    soundfile.write(tmp_path / "clips" / "a.wav", np.zeros(RATE), RATE)
    (tmp_path / "test.tsv").write_text(text, "utf-8")
    assert described(tmp_path / "test.tsv") == [("a", "ann", ["Well", "it's", "here"], RATE)]
    with pytest.raises(InputError, match="name one of its tables"):
        read_set(tmp_path)


def test_only_audio_that_has_changed_is_recognized_again(tmp_path, monkeypatch, run):
    monkeypatch.chdir(tmp_path)
    samples, rate = soundfile.read(STORED / "yesno.flac")
    for name in "ab":
        soundfile.write(f"{name}.wav", np.c_[samples, 0 * samples], rate)
    Path("data").mkdir()
    Path("data/text").write_text("a yes\nb yes\n")
    Path("data/wav.scp").write_text("a a.wav\nb sox b.wav -t wav - remix 1 |\n")
    settings = dict(model=str(STORED / "bundle"), sets=dict(t="data"), batch_seconds=0.1)
    Path("config").write_text(json.dumps(settings | dict(output="out")))

    def evaluate():
        done = run("evaluate", "config")
        assert done.status == 0, done.err
        lines = Path("out/t.hyp").read_text().splitlines()
        return [len(line.split()) > 1 for line in lines], done.err

    assert evaluate()[0] == [True, True]
    Path(shutil.copy("a.wav", "copy.wav")).replace("a.wav")
    assert "2 of 2 batches are done" in evaluate()[1]

    soundfile.write("a.wav", np.zeros((len(samples), 2)), rate)
    have_words, messages = evaluate()
    assert have_words == [False, True] and "again: 'a.wav'" in messages and "1 of 2" in messages

    Path("data/wav.scp").write_text("a a.wav\nb sox b.wav -t wav - remix 2 |\n")
    assert evaluate()[0] == [False, False]


def test_transcripts_as_people_have_them(tmp_path):
    for name in "abc":
        soundfile.write(tmp_path / f"{name}.wav", np.zeros(RATE), RATE)
    (tmp_path / "a.txt").write_text("no\xa0one[1]")
    (tmp_path / "b.srt").write_text("1\n00:00:01,000 --> 00:00:02,000\n<i>two</i>\n")
    (tmp_path / "metadata.csv").write_text("c|three\n")
    found = read_set(tmp_path)
    assert [x.words for x in found] == [["no", "one"], ["two"], ["three"]]
    assert found[0].fields == ["no\xa0one[1]"]  # by which a released run knows the set
    assert [x.words for x in read_set(tmp_path / "metadata.csv")] == [["three"]]
