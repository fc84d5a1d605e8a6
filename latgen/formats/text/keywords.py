"""Keyword lists and their hits: plain text, and NIST's kwlist, kwslist, ecf and rttm."""

import logging
import math
import re
from collections.abc import Iterable, Iterator
from pathlib import PurePosixPath
from typing import NamedTuple
from xml.parsers import expat

from latgen.errors import InputError, StrPath, examples
from latgen.formats.text.reading import read_fields as read_rows
from latgen.formats.text.reading import read_text, split_fields
from latgen.lattice.drawing import escaped
from latgen.metrics.keywords import Detection, Excerpt, Lexeme

_log = logging.getLogger(__name__)

# KW-12, 007 and dev_0012 are not spoken. 1st, mp3, 747 and covid-19 may be.
_SURE_ID = re.compile(r"(kw|key|term|query|id)\S*\d\S*|(\S*[^\d\s.,:])?0\d+|\S*_\d+", re.IGNORECASE)
_NUMBERED = re.compile(r"(.*?)([0-9]{1,9})")
_AUDIO_SUFFIX = re.compile(r"\.(sph|wav|flac|mp3|opus|ogg)$", re.IGNORECASE)


class Keywords(NamedTuple):
    """Each ID's words. `is_case_sensitive` is what a kwlist asks for when scoring."""

    texts: dict[str, str]
    language: str = ""
    is_case_sensitive: bool = False


class _Element(NamedTuple):
    name: str
    attributes: dict[str, str]
    text: list[str]
    line: int
    path: StrPath

    def get(self, *names: str) -> str:
        """The first of these attributes, which older files name differently."""
        for name in names:
            if name in self.attributes:
                return self.attributes[name]
        raise InputError(f"<{self.name}> has no {names[0]}", self.path, self.line)

    def number(self, *names: str) -> float:
        return _number(self.get(*names), self.path, self.line)


def _number(text: str, path: StrPath, line: int) -> float:
    try:
        if math.isfinite(float(text)):
            return float(text)
    except ValueError:
        pass
    raise InputError(f"{text!r} is not a number", path, line)


def _elements(text: str, path: StrPath, roots: tuple[str, ...]) -> list[_Element]:
    """In the order of the file. A DOCTYPE is refused, so no entity is ever declared or fetched."""
    parser, elements, opened = expat.ParserCreate("utf-8"), list[_Element](), list[_Element]()

    def begin(name: str, attributes: dict[str, str]) -> None:
        elements.append(_Element(name, attributes, [], parser.CurrentLineNumber, path))
        opened.append(elements[-1])

    def refuse(*_: object) -> None:
        raise InputError(
            "has a DOCTYPE, and latgen resolves no entities; remove it",
            path,
            parser.CurrentLineNumber,
        )

    parser.StartElementHandler, parser.StartDoctypeDeclHandler = begin, refuse
    parser.EndElementHandler = lambda name: opened.pop()
    parser.CharacterDataHandler = lambda data: opened[-1].text.append(data)
    try:
        parser.Parse(text.encode(), True)
    except expat.ExpatError as error:
        raise InputError(
            f"is not valid XML: {expat.ErrorString(error.code)}", path, error.lineno
        ) from None
    if elements[0].name not in roots:
        raise InputError(f"is a <{elements[0].name}>, not a <{roots[0]}>", path)
    return elements


def _have_ids(rows: list[list[str]], path: StrPath) -> bool:
    """In doubt, a warning says what was taken."""
    firsts = [row[0] for row in rows]
    if not rows or not all(len(row) > 1 and re.search(r"\d", row[0]) for row in rows):
        return False
    if all(map(_SURE_ID.fullmatch, firsts)):
        return True
    numbered = [x for x in map(_NUMBERED.fullmatch, firsts) if x]
    if len(numbered) < len(rows):
        return False
    are_alike = len({x[1] for x in numbered}) == 1
    is_series = [int(x[2]) for x in numbered] == list(range(1, len(rows) + 1))
    # A letter or more before the number makes a series likelier than phrases such as "10 items".
    has_ids = len(rows) > 1 and are_alike and (is_series or bool(numbered[0][1]))
    taken = (
        "its ID; --ids none searches for it too"
        if has_ids
        else "a word; --ids first makes it the ID"
    )
    _log.warning(f"{path}: each line's first field ({examples(firsts)}) is taken as {taken}")
    return has_ids


def read_keywords(path: StrPath, ids: str | None = None) -> Keywords:
    """A kwlist, or a keyword a line. `ids` is "first" if the lines start with IDs, as in Kaldi, and
    "none" if not; by default that is worked out. With none, an ID is the keyword, joined by
    underscores."""
    text = read_text(path)
    if re.match(r"\s*<(\?xml|!DOCTYPE|!--|kwlist|termlist|kwslist|ecf)", text):
        root, *elements = _elements(text, path, ("kwlist", "termlist"))
        entries, name = [], ""
        for element in elements:
            if element.name in ("kw", "term"):
                name = element.get("kwid", "termid")
            elif element.name in ("kwtext", "termtext"):
                entries.append((element.line, name, "".join(element.text).split()))
        found = Keywords(
            {}, root.attributes.get("language", ""), root.attributes.get("compareNormalize") == ""
        )
    else:
        rows = [
            (line, x) for line, row in enumerate(text.split("\n"), 1) if (x := split_fields(row))
        ]
        has_ids = ids == "first" if ids else _have_ids([x for _, x in rows], path)
        if has_ids:
            entries = [(line, fields[0], fields[1:]) for line, fields in rows]
        else:
            entries = [(line, "_".join(fields), fields) for line, fields in rows]
        found = Keywords({})
    for line, name, words in entries:
        if not words or found.texts.setdefault(name, " ".join(words)) != " ".join(words):
            raise InputError(f"the keyword {name!r} is empty, or its ID is used twice", path, line)
    if not found.texts:
        raise InputError("lists no keywords", path)
    return found


def read_ecf(path: StrPath) -> list[Excerpt]:
    """Each side of a call that was split counts half, as in NIST's scorer."""
    return [
        Excerpt(
            _AUDIO_SUFFIX.sub("", PurePosixPath(x.get("audio_filename")).name),
            x.get("channel"),
            start := x.number("tbeg", "tbegin"),
            start + x.number("dur"),
            0.5 if x.attributes.get("source_type") == "splitcts" else 1.0,
        )
        for x in _elements(read_text(path), path, ("ecf",))
        if x.name == "excerpt"
    ]


def read_rttm(path: StrPath) -> list[Lexeme]:
    """The spoken words. A fragment or a filled pause has no text."""
    lexemes = []
    for line, fields in read_rows(path):
        if fields[0].upper() == "LEXEME":
            if len(fields) < 8:
                raise InputError(
                    "expected 'LEXEME FILE CHANNEL START DURATION word KIND SPEAKER'", path, line
                )
            start, length = (_number(x, path, line) for x in fields[3:5])
            text = "" if fields[6] in ("frag", "fp") else fields[5]
            lexemes.append(Lexeme(fields[1], fields[2], start, start + length, text, fields[7]))
    if not lexemes:
        raise InputError("has no LEXEME lines", path)
    return lexemes


def read_kwslist(path: StrPath) -> dict[str, list[Detection]]:
    detections: dict[str, list[Detection]] = {}
    own: list[Detection] = []
    for x in _elements(read_text(path), path, ("kwslist", "stdlist")):
        if x.name in ("detected_kwlist", "detected_termlist"):
            own = detections.setdefault(x.get("kwid", "termid"), [])
        elif x.name in ("kw", "term"):
            start, is_yes = x.number("tbeg", "tbegin"), x.get("decision").upper() == "YES"
            own.append(
                Detection(
                    x.get("file"),
                    x.get("channel"),
                    start,
                    start + x.number("dur"),
                    x.number("score"),
                    is_yes,
                )
            )
    return detections


def kwslist_lines(
    list_name: str, language: str, results: Iterable[tuple[str, float, int, Iterable[Detection]]]
) -> Iterator[str]:
    """A result is a keyword's ID, the search's seconds, its unknown words' count and its hits."""
    yield '<?xml version="1.0" encoding="UTF-8"?>'
    yield (
        f'<kwslist kwlist_filename="{escaped(list_name)}" language="{escaped(language)}"'
        ' system_id="latgen">'
    )
    for name, seconds, unknown, detections in results:
        yield (
            f'<detected_kwlist kwid="{escaped(name)}" search_time="{seconds:.4f}"'
            f' oov_count="{unknown}">'
        )
        for x in detections:
            yield (
                f'<kw file="{escaped(x.file)}" channel="{escaped(x.channel)}" tbeg="{x.start:.3f}"'
                f' dur="{x.end - x.start:.3f}" score="{x.score:.6g}"'
                f' decision="{"YES" if x.is_yes else "NO"}"/>'
            )
        yield "</detected_kwlist>"
    yield "</kwslist>"
