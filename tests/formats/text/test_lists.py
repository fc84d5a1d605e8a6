"""Hotwords and pronunciations as people write them."""

import pytest

from latgen import InputError
from latgen.formats.text.hotwords import read_hotwords
from latgen.formats.text.lexicon import read_lexicon, read_pronunciations
from latgen.formats.text.settings import load_yaml
from latgen.vocabulary.tokens import Tokens

TOKENS = Tokens(("<blk>", "T", "IH", "N"), 0)


@pytest.fixture
def write(tmp_path):
    def write(text):
        (tmp_path / "list").write_text(text)
        return tmp_path / "list"

    return write


@pytest.mark.parametrize(
    "text",
    [
        "# old: a, b\n#c\nTitian # a painter\n// d\n; e\nnew york // a city\n---\n",
        "- Titian\n* new york",
        "•Titian\n- [x] **new york**",
        "1. Titian\n(2) new\xa0york.",
        "\"Titian\", 'new york',",
        '“Titian”\n"new, york"',
        '["Titian", "new york"]',
        "['Titian',\n'new york',]",
        '{"hotwords": [{"word": "Titian"}, "new york"]}',
        "▁T it ian\n▁new ▁yo rk",
        "hotwords\nTitian™\u200b,,\n,,\nnew york;",
    ],
)
def test_phrases(write, text, caplog):
    assert read_hotwords(write(text)) == [("Titian", 4.5), ("new york", 4.5)]
    assert not caplog.text


@pytest.mark.parametrize(
    "text",
    [
        "Titian 8\nnew york 2.5",
        "Titian,8\nnew york,2.5",
        'phrase;boost\n"Titian";8\n"new york";2.5',
        "My names\n\nnote;Weight;Words\nx;8;Titian\n;2,5; new york \n",
        '```json\n// mine\n{"Titian": "8", "new york": 2.5}\n```',
        '"Titian","8"\n"new york","2.5"',
        '- "Titian": 8\n- new york :2.5 # a city',
        '{"Titian": 8, "new york": 2.5}',
        '[["Titian", 8], {"phrase": "new york", "boost": 2.5}]',
        "▁T it ian :8\n▁new ▁york\t2.5",
    ],
)
def test_weights(write, text):
    assert read_hotwords(write(text)) == [("Titian", 8), ("new york", 2.5)]


def test_signs_that_belong_to_words_stay(write):
    phrases = ["C#", "C++", "AT&T", "O'Brien", "U.S.", ".NET", "TCP/IP", "R & B", "-5", "3.5%"]
    assert [text for text, _ in read_hotwords(write("\n".join(phrases)))] == phrases


@pytest.mark.parametrize(
    ("text", "found", "warning"),
    [
        ("a\nroute 66", {"a": 2.5, "route 66": 4.5}, "list:2: the number in 'route 66'"),
        ("Apollo 11\nApollo 13", {"Apollo 11": 4.5, "Apollo 13": 4.5}, "taken as a word"),
        ("a 20\nb 3", {"a": 10, "b": 3}, "list:1: every line ends in a number"),
        ("Names:\n  - a", {"a": 2.5}, "list:1: 'Names:' is taken as a heading"),
    ],
)
def test_what_is_in_doubt_is_said(write, caplog, text, found, warning):
    assert dict(read_hotwords(write(text))) == found and warning in caplog.text


@pytest.mark.parametrize(
    "line",
    [
        '"a',
        "a (painter)",
        "a = 8",
        "a|b",
        "a - b",
        "<li>a</li>",
        "a: b",
        "a@@ b",
        "a /x/",
        "x" * 200,
    ],
    ids=range(10),
)
def test_anything_else_names_its_line(write, line):
    with pytest.raises(InputError, match="list:2: "):
        read_hotwords(write(f"fine\n{line}\n"))


@pytest.mark.parametrize("text", ['["a",\n"b" "c"}', '["a",\n"b (c)"]', '{"a": 1,\n"b": "high"}'])
def test_so_does_bad_json(write, text):
    with pytest.raises(InputError, match="list:2: "):
        read_hotwords(write(text))


@pytest.mark.parametrize("read", [read_lexicon, read_pronunciations])
@pytest.mark.parametrize(
    "text",
    [
        "tin,T IH N\nit, IH T\n",
        'Word;Pronunciation\n"tin";"T IH N"\n;\n"it";"IH T"\n',
        "tin,T,IH,N\nit,IH,T,\n",
        'word\tphones\ntin\t"T IH N"\nit\t"IH T"\n',
        '"tin"\t"T IH N"\n"it"\t"IH T"\n',
    ],
)
def test_pronunciations_from_a_spreadsheet(write, read, text):
    found = read(write(text), TOKENS).pronunciations
    assert [entry[:2] for entry in found] == [("tin", (1, 2, 3)), ("it", (2, 1))]


@pytest.mark.parametrize("line", ["tin,T IH N", "tin: T IH N", "tin|T IH N", "tin=T IH", '"tin T'])
def test_nothing_else_becomes_part_of_a_pronounced_word(write, line):
    with pytest.raises(InputError, match="list:3: .* no part of a word"):
        read_pronunciations(write(f"# mine\nit IH T\n{line}\n"), TOKENS)


def test_a_models_lexicon_may_have_marks(write):
    found = read_lexicon(write(",COMMA T\n1,000 T\nit, IH T\n"), TOKENS).pronunciations
    assert [entry.word for entry in found] == [",COMMA", "1,000", "it,"]


def test_a_yaml_key_is_text_as_it_was_written(write):
    found = load_yaml(write("no: no\n007: a\n1.10: a\nnull: a\n"))
    assert found == {"no": False, "007": "a", "1.10": "a", "null": "a"}
