"""Lists of hotwords as people write them: phrases parted by lines, commas or semicolons, or in
JSON, with or without weights. What is not understood is refused, and never becomes a word."""

import ast
import json
import logging
import math
import re
import unicodedata
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

from latgen.errors import InputError, StrPath
from latgen.formats.text.reading import read_text
from latgen.formats.text.tables import split_rows
from latgen.graph.hotwords import default_weight
from latgen.text.normalization import LONGEST_WORD

_log = logging.getLogger(__name__)

_NUMBER = r"[-+]?(?:\d++(?:\.\d*+)?|\.\d++)(?:[eE][-+]\d++)?"
_WEIGHTED = re.compile(rf"(.*?)(?: :|(?<!\d):|\t)\s*({_NUMBER})")
_ENDS_IN_NUMBER = re.compile(rf"(.*[^,; ])([,;] ?| )({_NUMBER})[,;]*")
# A comma before a bare number is inside that number, or comes before a miswritten weight.
_BETWEEN = rf"[,;，、；](?!\s*{_NUMBER}\s*(?:,(?!\d)|;|$))(?<!\d,(?=\d))"
_DOUBTFUL = re.compile(rf".*(?:\s:.*|[:\t]\s*\d+,\d+|[,;]\s*{_NUMBER}|\s[-+]?\d*\.\d+)")
_QUOTES = ['""', "''", "“”", "„“", "‘’", "«»", "「」", "``", "**", "__"]
_QUOTED = "|".join(
    rf"{start}+.+?{end}+(?!\w)" for start, end in (map(re.escape, pair) for pair in _QUOTES)
)
_QUOTED_OR_BETWEEN = re.compile(rf"(?<![^\s,;，、；])(?:{_QUOTED})|(?P<between>{_BETWEEN})")
_QUOTED_WEIGHT = re.compile(rf'(?<=[,;\t])"({_NUMBER})"$')
_COMMENT = re.compile(r"^(?:#(?!\d)|//|;|%\s|<!--).*|\s(?:#(?!\d)|//).*")
_BULLET = re.compile(
    r"^(?:[-*+–—>]\s+|[•◦‣▪●○■·\uf0b7]\s*|-(?=[^\W\d])|\(?(?:\d{1,4}|[a-z])[.)]\s+"
    r"|\d{1,4}[.)](?=[^\W\d]{2}))+(?:\[[ xX]\]\s+)?"
)
_RULE = re.compile(r"[-=_*,;\s]*|sep=.")
_HEADING = re.compile(r"\[[\w ]+\]|[^:,;]+:")
_PHRASE_NAMES = ("hotword", "phrase", "word", "keyword", "term", "text", "value", "name")
_WEIGHT_NAMES = ("weight", "boost", "score")
_HEADER = re.compile(r"(?i)\W?(?:hot ?word|phrase|keyword)s?\W?")
_TITLE_LINES = 5  # a table's header may stand below so many others
_JSON = re.compile(r"""\s*(?:\{|\[\s*["'\[\]{])""")
# Marks that no reader sees or says, a code block's fences, and comments that may precede JSON.
_UNREAD = re.compile(r"[\u00ad\u200b\u200e\u200f\u2060\ufeff™®]|^ *(?:```\w*|//.*)$", re.MULTILINE)
# Signs that stand in words, as in O'Brien, AT&T, C++, C#, 3.5% and 10:30.
_IN_WORDS = frozenset("'’ʼ-‐‑–.&+#/%@$€£¥°·・_!\u200c\u200d")
_STRAY = re.compile(
    r"(?<!\S)(?:[^\w\s&+%]+|[/#]\D\S*|_\S*)(?!\S)"  # a word of signs, or one after a sign
    r"|(?<!\d)[:,]|[:,](?!\d)|@@|[/_](?!\S)"
)
_LARGEST_FOREIGN_WEIGHT = 10.0  # other tools' weights run to 100, on scales of their own


class _Phrase(NamedTuple):
    line: int
    text: str
    weight: float | None = None


def read_hotwords(path: StrPath) -> list[tuple[str, float]]:
    source = _UNREAD.sub("", read_text(path))
    phrases = _from_json(source, path) if _JSON.match(source) else _from_table(source, path)
    if phrases is None:
        phrases = _from_lines(source, path)
    found = []
    for line, written, weight in phrases:
        text = _plain(written, path, line)
        if not text or not (weight is None or 0 <= weight < math.inf):
            raise InputError("expected a phrase, and a weight of 0 or more", path, line)
        found.append((text, default_weight(text, len(phrases)) if weight is None else weight))
    return found


def _from_table(source: str, path: StrPath) -> list[_Phrase] | None:
    """None unless a header names a column of phrases and one of weights."""
    lines = source.split("\n")
    for place, header in enumerate(lines[:_TITLE_LINES]):
        delimiter = max(",;\t", key=header.count)
        names = [cell.strip(' "').lower().removesuffix("s") for cell in header.split(delimiter)]
        if set(names).isdisjoint(_PHRASE_NAMES) or set(names).isdisjoint(_WEIGHT_NAMES):
            continue
        phrases = []
        for line, cells in split_rows("\n".join(lines[place + 1 :]), delimiter, path, place + 2):
            if any(cells[len(names) :]):
                raise InputError(f"has more than the header's {len(names)} columns", path, line)
            text, weight = _phrase_and_weight(dict(zip(names, cells, strict=False)))
            phrases.append(_Phrase(line, text or "", _as_weight(weight, path, line)))
        return phrases
    return None


def _as_weight(value: Any, path: StrPath, line: int) -> float | None:
    if value is None or value == "":
        return None
    try:
        return float(str(value).strip('"').replace(",", "."))
    except ValueError:
        raise InputError(f"expected a weight, found {repr(value)[:60]}", path, line) from None


def _from_lines(source: str, path: StrPath) -> list[_Phrase]:
    lines = list(_bare_lines(source, path))
    if lines and _HEADER.fullmatch(lines[0][1]):
        del lines[0]
    if weighted := _with_column_of_weights(lines, path):
        return weighted
    parts = [(line, part.strip()) for line, text in lines for part in _split(text) if part.strip()]
    phrases = [_phrase(text, path, line) for line, text in parts]
    for (line, text), phrase in zip(parts, phrases, strict=True):
        if phrase.weight is None and re.search(r"(?<!\S)\d\d?$", text):
            _log.warning(
                f"{path}:{line}: the number in {text!r} is taken as a word; quotes around the"
                " phrase say so, and a colon before the number makes it a weight"
            )
            break
    return phrases


def _bare_lines(source: str, path: StrPath) -> Iterator[tuple[int, str]]:
    """Without comments, bullets and headings."""
    for line, written in enumerate(source.split("\n"), 1):
        text = re.sub(r"\s+", lambda gap: "\t" if "\t" in gap[0] else " ", written).strip()
        text = _BULLET.sub("", _COMMENT.sub("", text)).strip()
        text = _QUOTED_WEIGHT.sub(r"\1", text)
        if max(map(len, re.split(r"[\s,;，、；]", text))) > LONGEST_WORD:
            raise InputError(f"has a word of over {LONGEST_WORD} characters", path, line)
        if _HEADING.fullmatch(text):
            _log.warning(f"{path}:{line}: {text[:60]!r} is taken as a heading, and not boosted")
        elif not _RULE.fullmatch(text):
            yield line, text


def _with_column_of_weights(lines: list[tuple[int, str]], path: StrPath) -> list[_Phrase]:
    """`PHRASE,WEIGHT` from a spreadsheet, or FunASR's `PHRASE WEIGHT`. Since a phrase may end in a
    number too, every line must have one."""
    rows = [(line, text, _ENDS_IN_NUMBER.fullmatch(text)) for line, text in lines]
    phrases = [
        _Phrase(line, found[1], float(found[3]))
        for line, text, found in rows
        if found and len(_split(found[1])) == 1 and not re.search(r"[:\t]|\d,\d{3}$", text)
    ]
    is_spaced = any(found and found[2] == " " for _, _, found in rows)
    if len(phrases) < max(len(lines), 1 + is_spaced):
        return []
    if not is_spaced:
        return phrases
    if len({x.text for x in phrases}) < len(phrases) or any((x.weight or 0) > 100 for x in phrases):
        return []  # such as Apollo 11 and Apollo 13, or Boeing 747
    _log.warning(
        f"{path}:{phrases[0].line}: every line ends in a number, which is taken as a weight of at"
        f" most {_LARGEST_FOREIGN_WEIGHT:g}; a colon before it says so, and quotes around the"
        " phrase make it a word"
    )
    return [x._replace(weight=min(x.weight or 0.0, _LARGEST_FOREIGN_WEIGHT)) for x in phrases]


def _split(text: str) -> list[str]:
    """At commas and semicolons, except between quotes."""
    parts, start = [], 0
    for found in _QUOTED_OR_BETWEEN.finditer(text):
        if found["between"]:
            parts.append(text[start : found.start()])
            start = found.end()
    return [*parts, text[start:]]


def _phrase(text: str, path: StrPath, line: int) -> _Phrase:
    if weighted := _WEIGHTED.fullmatch(text):
        return _Phrase(line, weighted[1], float(weighted[2]))
    if _DOUBTFUL.fullmatch(text):
        raise InputError(
            "write a weight after a colon and with a point, as in 'new york :2.5'", path, line
        )
    return _Phrase(line, text)


def _plain(written: str, path: StrPath, line: int) -> str:
    """The phrase's words alone."""
    text = written.strip()
    while len(text) > 1 and text[0] + text[-1] in _QUOTES:
        text = text[1:-1].strip()
    text = text.replace(", ", " ")  # only a phrase in quotes or in a cell still has one
    if "▁" in text:  # SentencePiece's pieces, as sherpa-onnx takes hotwords
        text = "".join(text.split()).replace("▁", " ")
    # A sentence's last mark goes, and the last point of "U.S." stays.
    text = re.sub(r"(?<=\w\w)[.!?。]$", "", " ".join(text.split()))
    signs = [x for x in text if unicodedata.category(x)[0] not in "LMN" and x not in " :,"]
    stray = _STRAY.search(text)
    unknown = next((x for x in signs if x not in _IN_WORDS), stray[0] if stray else None)
    if unknown:
        cause = (
            f"{unknown[:20]!r} in {written.strip()[:60]!r} is no part of a word; write a phrase"
            " alone, or with a weight, as in 'new york :2.5'"
        )
        raise InputError(cause, path, line)
    return text


def _from_json(source: str, path: StrPath) -> list[_Phrase]:
    """Python's own way to write a list or a mapping is taken too."""
    try:
        content = json.loads(source)
    except (ValueError, RecursionError) as error:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                content = ast.literal_eval(source.strip())
        except (ValueError, TypeError, SyntaxError, RecursionError, MemoryError):
            cause = f"is not valid JSON: {getattr(error, 'msg', 'it is past a limit')}"
            raise InputError(cause, path, getattr(error, "lineno", 1)) from None
    if isinstance(content, dict) and len(content) == 1:
        (inner,) = content.values()
        content = inner if isinstance(inner, list | dict) else content
    phrases, position, line = [], 0, 1
    for item in content.items() if isinstance(content, dict) else content:
        text, weight = _phrase_and_weight(item)
        # The parser keeps no lines, so each phrase is looked for after the one before.
        place = max(source.find(text, position), position) if isinstance(text, str) else position
        line, position = line + source.count("\n", position, place), place
        if not isinstance(text, str):
            cause = f"expected a phrase, or a phrase and its weight, found {repr(item)[:60]}"
            raise InputError(cause, path, line)
        if weight is None and ":" in text:
            phrases.append(_phrase(text, path, line))
        else:
            phrases.append(_Phrase(line, text, _as_weight(weight, path, line)))
    return phrases


def _phrase_and_weight(item: Any) -> tuple[Any, Any]:
    if isinstance(item, dict):
        text = next((item[name] for name in _PHRASE_NAMES if name in item), None)
        return text, next((item[name] for name in _WEIGHT_NAMES if name in item), None)
    return (item[0], item[1]) if isinstance(item, list | tuple) and len(item) == 2 else (item, None)
