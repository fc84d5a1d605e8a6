"""NIST's CTM (timed words), STM (timed references) and TRN (transcripts with the ID last)."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from latgen.errors import InputError, StrPath
from latgen.metrics.alignment import Item, Token, split_tokens

Row = tuple[int, list[str]]
Channel = tuple[str, str]  # the recording's name and the channel's, in lower case

_IGNORED = {"ignore_time_segment_in_scoring", "ignoretimesegmentinscoring"}
_TIME = re.compile(r"-?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_TAGS = re.compile(r"(?<!\\);.*")
# Sphinx writes a score after the ID.
_TRN_LINE = re.compile(r"(.*)\( ?([^()\s]+)(?: -?[0-9]+)? ?\)")
_DEEPEST = 20


class Segment(NamedTuple):
    """`words` is None where nothing is to be scored."""

    speaker: str
    start: float
    end: float
    words: list[Item] | None


class TimedItem(NamedTuple):
    start: float
    end: float
    item: Item


def without_comments(rows: Sequence[Row]) -> list[Row]:
    return [row for row in rows if not row[1][0].startswith(";;")]


def _channel(fields: list[str]) -> Channel:
    """A semicolon at the start of a name is escaped, so that it begins no comment."""
    return re.sub(r"^\\;", ";", fields[0].lower()), "".join(fields[1:2]).lower()


def _is_ctm_line(fields: list[str]) -> bool:
    return 5 <= len(fields) <= 8 and all(x == "*" or _TIME.fullmatch(x) for x in fields[2:4])


def _is_stm_line(fields: list[str]) -> bool:
    return len(fields) >= 5 and all(map(_TIME.fullmatch, fields[3:5]))


def kind_of(rows: Sequence[Row], path: StrPath) -> str:
    """ "ctm", "stm", "trn" or "text": by the name, or else by what most lines look like.

    A transcript of digits could pass for either, but its numbers have no decimal points.
    """
    named = re.search(r"\.(ctm|stm|trn)(\.\w{2,3})?$", str(path))
    if named and (named[1] != "trn" or any(fields[-1].endswith(")") for _, fields in rows)):
        return named[1]
    rows = without_comments(rows)
    for kind, fits, times in (
        ("stm", _is_stm_line, slice(3, 5)),
        ("ctm", _is_ctm_line, slice(2, 4)),
    ):
        alike = sum(fits(fields) and "." in "".join(fields[times]) for _, fields in rows)
        if 2 * alike > len(rows):
            return kind
    # Remarks such as "(laughs)" end some lines too, but they repeat, and IDs do not.
    lines = (_TRN_LINE.fullmatch(" ".join(fields)) for _, fields in rows)
    return "trn" if 2 * len({x[2] for x in lines if x}) > len(rows) else "text"


def parse_trn(rows: Sequence[Row], path: StrPath, optional_words: bool) -> dict[str, list[Item]]:
    """`word word ... (ID)` lines. IDs are put into lower case, since sclite ignores theirs."""
    transcripts: dict[str, list[Item]] = {}
    for line, fields in without_comments(rows):
        match = _TRN_LINE.fullmatch(" ".join(fields))
        if not match:
            cause = f"expected 'word word ... (ID)', but the line ends in {fields[-1][-60:]!r}"
            raise InputError(cause, path, line)
        if match[2].lower() in transcripts:
            raise InputError(f"the ID {match[2]!r} is used twice", path, line)
        try:
            transcripts[match[2].lower()] = _items(match[1].split(), optional_words)
        except ValueError as error:
            raise InputError(str(error), path, line) from None
    return transcripts


def _token(field: str, optional_words: bool, confidence: float | None = None) -> Token:
    text = _TAGS.sub("", field).replace("\\;", ";") or field
    is_optional = optional_words and len(text) > 2 and text[0] + text[-1] == "()"
    return Token(text[1:-1] if is_optional else text, confidence, is_optional)


def parse_stm(
    rows: Sequence[Row], path: StrPath, optional_words: bool
) -> dict[Channel, list[Segment]]:
    """Each channel's segments, in order of time."""
    channels: dict[Channel, list[Segment]] = {}
    for line, fields in without_comments(rows):
        if not _is_stm_line(fields) or float(fields[4]) < float(fields[3]):
            cause = (
                "expected 'FILE CHANNEL SPEAKER START END word ...', found"
                f" {' '.join(fields)[:60]!r}"
            )
            raise InputError(cause, path, line)
        words = " ".join(fields[5:]).split()  # also at no-break spaces
        words = words[bool(words and words[0][0] + words[0][-1] == "<>") :]  # the segment's labels
        try:
            items = None if _IGNORED & set(map(str.lower, words)) else _items(words, optional_words)
        except ValueError as error:
            raise InputError(str(error), path, line) from None
        segment = Segment(fields[2], float(fields[3]), float(fields[4]), items)
        channels.setdefault(_channel(fields), []).append(segment)
    return {key: sorted(segments, key=lambda x: x.start) for key, segments in channels.items()}


def _items(words: list[str], optional_words: bool) -> list[Item]:
    """`{ a / b c / @ }` gives alternatives; `@` is no word."""
    choices: list[list[list[Item]]] = [[[]]]
    for word in (part for field in words for part in re.split(r"([{}])", field) if part):
        if word == "{" and len(choices) < _DEEPEST:
            choices.append([[]])
        elif word == "}" and len(choices) > 1:
            closed = choices.pop()
            choices[-1][-1].append(closed)
        elif word in "{}":
            raise ValueError("its braces do not pair up, or are nested too deeply")
        elif word == "/" and len(choices) > 1:
            choices[-1].append([])
        elif word != "@":
            choices[-1][-1].append(_token(word, optional_words))
    if len(choices) > 1:
        raise ValueError("a { is not closed")
    return choices[0][0]


def parse_ctm(
    rows: Sequence[Row], path: StrPath, optional_words: bool
) -> dict[Channel, list[TimedItem]]:
    """Each channel's words, in order of time. A confidence outside 0 to 1 counts as none."""
    channels: dict[Channel, list[TimedItem]] = {}
    ways: list[list[TimedItem]] = []
    for line, fields in without_comments(rows):
        marker = fields[4].upper() if _is_ctm_line(fields) else ""
        words = channels.setdefault(_channel(fields), [])
        if marker == "<ALT_BEGIN>" and not ways or marker == "<ALT>" and ways:
            ways.append([])
        elif marker == "<ALT_END>" and ways:
            if timed := [x for way in ways for x in way]:
                choice = [[x.item for x in way] for way in ways]
                words.append(
                    TimedItem(min(x.start for x in timed), max(x.end for x in timed), choice)
                )
            ways = []
        elif not marker or "*" in fields[2:4] and marker != "@" or marker.startswith("<ALT"):
            cause = (
                "expected 'FILE CHANNEL START DURATION word [CONFIDENCE]', found"
                f" {' '.join(fields)[:60]!r}"
            )
            raise InputError(cause, path, line)
        elif marker != "@":
            sure = float(fields[5]) if fields[5:] and _TIME.fullmatch(fields[5]) else math.nan
            token = _token(fields[4], optional_words, sure if 0 <= sure <= 1 else None)
            start, end = float(fields[2]), float(fields[2]) + float(fields[3])
            pieces = split_tokens([token], str.split)  # at no-break spaces
            (ways[-1] if ways else words).extend(TimedItem(start, end, x) for x in pieces)
    if ways:
        raise InputError("an <ALT_BEGIN> has no <ALT_END>", path, rows[-1][0])
    return {key: sorted(words, key=lambda x: x.start) for key, words in channels.items()}


def words_by_segment(
    segments: Sequence[Segment], words: Sequence[TimedItem]
) -> Iterator[list[Item]]:
    """As in sclite, a word goes to the first segment that ends after its middle, or to the last."""
    first = 0
    for segment in segments:
        end = first
        while end < len(words) and (
            segment is segments[-1] or words[end].start + words[end].end < 2 * segment.end
        ):
            end += 1
        yield [word.item for word in words[first:end]]
        first = end
