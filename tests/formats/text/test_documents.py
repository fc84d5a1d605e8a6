"""The one reader of text, on each kind of document."""

import io
import sys

import pytest

from latgen import InputError
from latgen.formats.text.documents import read_document
from latgen.formats.text.listings import find_namesakes, read_listing
from latgen.formats.text.textgrid import Interval, textgrid_lines
from latgen.recipes.ngram_training import read_prose

FIRST, SECOND = "The harbour was quiet,", "when Zoë's boat came in."


def grid(**tiers):
    filled = {name: [Interval(*x) for x in own] for name, own in tiers.items()}
    return "\n".join(textgrid_lines(9, filled, {})) + "\n"


def in_turn(words):
    return [(i / 4, (i + 1) / 4, word) for i, word in enumerate(words)]


DOCUMENTS = {
    "a.srt": f"1\n00:00:01,000 --> 00:00:02,000\n{{\\an8}}- <i>The harbour</i>\nwas quiet,\n\n"
    f"2\n00:00:02,000 --> 00:00:03,000\n[GULLS CRY] ♪\n\n"
    f"3\n0:00:03.5 --> 0:00:04.5 X1:1\n>> ANN: <font color=red>{SECOND}</font>\n",
    "renamed.txt": f"1\n00:00:01,000 --> 00:00:02,000\n{FIRST}\n{SECOND}",
    "a.vtt": "WEBVTT - talk\nKind: captions\n\nSTYLE\n::cue { color: red }\n\nNOTE by Ann\n\n"
    f"intro\n00:01.000 --> 00:02.000 align:start\n<v Ann>{FIRST}</v>\n\n"
    "00:02.000 --> 00:03.000\nwhen<00:02.500><c> Zo&euml;&#39;s</c> boat&nbsp;came in.\n",
    "rolling.vtt": f"WEBVTT\n\n00:01.000 --> 00:02.000\n \n{FIRST}\n\n"
    f"00:02.000 --> 00:02.010\n{FIRST}\n \n\n00:02.010 --> 00:03.000\n{FIRST}\n{SECOND}\n",
    "a.ass": "[Script Info]\nScriptType: v4.00+\n\n[V4+ Styles]\n\n[Events]\n"
    f"Dialogue: 0,0:00:01.00,0:00:02.00,Default,,0,0,0,,{{\\i1}}{FIRST}\\N{SECOND}\n",
    "sentences.TextGrid": grid(
        phones=in_turn("DH"), words=in_turn(["x", "y"]), text=[(0, 2, f"{FIRST} {SECOND}")]
    ).replace('"words"', '"marks"'),
    "words.TextGrid": grid(
        words=in_turn(["sil", *FIRST.split(), "sp", *SECOND.split()]), phones=in_turn("DH")
    ),
    "speakers.TextGrid": grid(Bob=[(3, 5, SECOND)], Ann=[(1, 3.2, FIRST)]),
    "short.TextGrid": 'File type = "ooTextFile"\nObject class = "TextGrid"\n\n0\n9\n<exists>\n1\n'
    f'"IntervalTier"\n"a"\n0\n9\n2\n0\n4\n"{FIRST}"\n4\n9\n"{SECOND}"',
    "a.html": "<html><head><title>Home</title><style>p {}</style><body><nav>Menu</nav><!-- no -->"
    "<p>The <b>har</b>bour<sup class=reference><a>[1]</a></sup> was\n quiet, <i hidden>x</i>"
    "when Zo&euml;'s <img alt=sail>boat came in.<script>var a</script>",
    "fragment": f"<p>{FIRST} {SECOND}</p>",
    "a.md": "---\ntitle: Boats\n---\n> The **harbour**[^1] was [quiet](https://a.org/b_(c)),\n"
    "> when [Zoë's][z] `boat` came in. ![sail](data:x/y;base64,AAAA)\n\n"
    "```sh\nls\n```\n\n[z]: https://z.org\n",
    "links.txt": f"The [harbour](https://a.org) was quiet, {SECOND}",
    "a.csv": f'start,end,speaker,text\n0,1,A,"{FIRST}"\n1,2,B,{SECOND}\n',
    "excel.csv": f"Boats\nsep=;\nStart;Transcript;Notes\n0,5;{FIRST};a b\n;;\n1,5;{SECOND};\n",
    "unquoted.csv": f"id,text\nu1,{FIRST} {SECOND}\n",
    "bare.csv": f'0.0,1.5,A,"{FIRST}"\n1.5,3,B,{SECOND}\n',
    "bare-ids.csv": f"u1,{FIRST} {SECOND}\n",
    "labels.txt": f"0.0\t1.5\t{FIRST}\n1.5\t3.0\t{SECOND}\n",
    "metadata.csv": f"LJ1|The harbour, {SECOND}|{FIRST} {SECOND}\n",
    "filelist.txt": f"wavs/my u1.wav|3|{FIRST} {SECOND}\n",
    "titled.txt": f"```\nMy boats\nu1|{FIRST} {SECOND}\nu2|\n```\n",
    "whisper.json": f'{{"text": " {FIRST} {SECOND}",\n"segments": [{{"text": "x"}}]}}',
}


@pytest.fixture
def write(tmp_path):
    def write(name, text, encoding="utf-8"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return tmp_path / name

    return write


@pytest.mark.parametrize("name", DOCUMENTS)
@pytest.mark.parametrize(("encoding", "line_end"), [("utf-8", "\n"), ("utf-16", "\r\n")])
def test_each_kind_gives_the_one_sentence(write, name, encoding, line_end):
    path = write(name, DOCUMENTS[name].replace("\n", line_end), encoding)
    assert read_document(path).words() == f"{FIRST} {SECOND}".split()
    assert [" ".join(x) for x in read_prose([path])] == [
        "the harbour was quiet when zoë's boat came in"
    ]


def test_a_pipe_is_told_by_its_start(monkeypatch):
    piped = io.BufferedReader(io.BytesIO(DOCUMENTS["a.srt"].encode()))
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(piped))
    assert read_document("-").words() == f"{FIRST} {SECOND}".split()


def test_a_web_page_in_the_encoding_that_it_declares(write):
    page = "<html><meta charset=iso-8859-1><p>Zoë’s</p><h1>boat</h1>"
    for encoding in ("cp1252", "utf-8"):
        assert read_document(write("a", page, encoding)).text == "Zoë’s\n\nboat"


@pytest.mark.parametrize(
    "text",
    [
        "u1 a | b |\nu2 c |\n",
        "spk|u1 a\nspk|u2 b\n",
        "<s> text, words </s>\n",
        "Send the text, please.\n",
        "[noise] 10:30 --> late\n",
        "{ a / b } c (u1)\n",
    ],
)
def test_plain_text_is_taken_for_nothing_else(write, text):
    assert read_document(write("a.txt", text)).text == text


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.txt", "{\\rtf1\\ansi boats}", "is a document in RTF"),
        ("a", "%PDF-1.4\n1 0 obj\n", "is a document in PDF"),
        ("a", "PK\3\4" + "\0" * 26 + "mimetypeapplication", "OpenDocument"),
        ("a", "% x\n\\documentclass{article}\n", "LaTeX"),
        ("a", '<?xml version="1.0"?><tt></tt>', "XML"),
        ("a", '{"a": 1}', 'a:1: is JSON with no "text"'),
        ("a", DOCUMENTS["a.srt"].replace("02,000 --> ", "02,000 -> "), "a:7: expected times"),
        ("a", DOCUMENTS["a.srt"].replace(" --> 0:00:04.5 X1:1", ""), "a:11: expected times"),
        ("a", DOCUMENTS["a.vtt"].replace("--> 00:03.000", "--> 3"), "a:13: expected times"),
        ("a", DOCUMENTS["short.TextGrid"].rpartition("\n")[0], "has 1 of its 2 intervals"),
        ("a", DOCUMENTS["words.TextGrid"][:-40], "TextGrid"),
        ("a.csv", 'id,text\nu1,"a b\nu2,c\n', "a.csv:2: the quotation marks"),
        ("a.csv", "text,id\na, b,u1\n", "a.csv:2: has 3 columns"),
        ("a.csv", "start,end\n0,1\n", "a.csv:1: the table has no column named text"),
        ("a", "u1|a\nu2|b\nu3 c\n", "a:3: expected 'ID.text'"),
    ],
    ids=range(15),
)
def test_what_cannot_be_read_is_named(write, name, text, message):
    with pytest.raises(InputError, match=message):
        read_document(write(name, text))


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a", "u1 a b\nu2 c\n"),
        ("a", "u1|a b\nu2|c\n"),
        ("a", '"u1"|"a b"\n"u2"|"c"\n'),
        ("a", 'u1,"a b"\nu2,c\n'),
        ("a", "u1 | a b\nu2 | c\n"),
        ("a.tsv", "clips/u1.mp3\ta b\nclips/u2.mp3\tc\n"),
        ("a", "id,file_name,transcription\n1,x/u1.wav,a\n2,x/u1.wav,b\n3,x/u2.wav,c\n"),
        ("a", '{"audio_filepath": "u1.wav", "text": "a b"}\n{"id": "u2", "text": "c"}\n'),
    ],
)
def test_listings(write, name, text):
    assert read_listing(write(name, text)) == {"u1": ["a", "b"], "u2": ["c"]}


def test_namesakes(write, tmp_path):
    for name in ("a.srt", "a.txt", "b.en.vtt", "c.en.srt", "c.de.srt", "d.1.TextGrid"):
        write(name, "")
    found = find_namesakes(tmp_path / f"{stem}.wav" for stem in ("a", "b", "c", "d.1"))
    assert [x and x.name for x in found] == ["a.txt", "b.en.vtt", None, "d.1.TextGrid"]
