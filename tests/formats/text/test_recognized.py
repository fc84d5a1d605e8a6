import json

from latgen import Transcript
from latgen.formats.text.recognized import WRITERS
from latgen.lattice import TimedWord

WORDS = [("<unk>", 0.5, 0.9), ("a&b", 1, 1.2), ("-->", 3599.5, 3600), ('"é"', 3600, 3600.1)]
TRANSCRIPT = Transcript(
    id="x", words=[TimedWord(*w, 0.5) for w in WORDS], duration=3600.25, lattice=None
)


def lines(kind, transcript=TRANSCRIPT):
    return list(WRITERS[kind](transcript))


def test_subtitles_keep_words_as_text():
    assert lines("srt") == [
        *("1", "00:00:00,500 --> 00:00:01,600", "<unk> a&b", ""),
        *("2", "00:59:59,500 --> 01:00:00,250", '--> "é"', ""),
    ]
    assert lines("vtt")[:4] == [
        "WEBVTT",
        "",
        "00:00:00.500 --> 00:00:01.600",
        "&lt;unk&gt; a&amp;b",
    ]


def test_json_and_ctm():
    assert [word["text"] for word in json.loads(lines("json")[0])["words"]] == [w[0] for w in WORDS]
    assert lines("ctm")[1] == "x 1 1.000 0.200 a&b 0.500"


def test_no_words():
    empty = Transcript(id="x", words=[], duration=0, lattice=None)
    assert [lines(kind, empty) for kind in ("text", "ctm", "srt", "vtt")] == [
        ["x"],
        [],
        [],
        ["WEBVTT", ""],
    ]
