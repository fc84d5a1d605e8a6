"""Reads subtitles: SRT, WebVTT and SubStation Alpha."""

import html
import re
import warnings
from itertools import pairwise
from typing import NamedTuple

from latgen.errors import InputError, StrPath, first_line
from latgen.text.captions import spoken_caption

CLOCK = r"(?:\d{1,4}:)?\d\d?:\d\d?[.,]\d{1,3}"
TIMES = re.compile(rf"^[ \t]*{CLOCK}[ \t]*-->[ \t]*{CLOCK}", re.MULTILINE)
_MEANT_AS_TIMES = re.compile(r"\s*-?\d+:[\d:.,]*\s*[-–—]+ ?>|.*-->\s*\d+:\d|\s*\d+:\d\d:[\d:,. ]*$")
_RUBY_TEXT = r"<rt>[^<]*"
# SRT has no way to escape a bracket, so only the tags that players know are markup there.
_MARKUP = {
    "srt": re.compile(
        rf"(?i){_RUBY_TEXT}|</?\s?(?:[ibusc]|font|span|v|em|strong|ruby|rt)(?:[ .][^<>]*)?>"
        rf"|<{CLOCK}>|\{{\\[^{{}}]*\}}|\{{/?[ibu]\}}"
    ),
    "vtt": re.compile(rf"{_RUBY_TEXT}|<[^<>]*>"),
}
_ENTITY = re.compile(r"&#?\w{1,10};")
_STYLE = re.compile(r"(</?[ibu]>)", re.IGNORECASE)


class WrittenCue(NamedTuple):
    """Times are in seconds. `text` has its markup and its line breaks."""

    start: float
    end: float
    text: str


class Subtitles(NamedTuple):
    """`kind` is "srt" or "vtt". Each cue has one match of `TIMES` in `source`."""

    kind: str
    source: str
    cues: list[WrittenCue]


def parse_subtitles(source: str, kind: str, path: StrPath) -> Subtitles:
    """SubStation Alpha, whose `kind` is "ass", becomes SRT."""
    try:
        if kind == "ass":
            kind, source = "srt", _as_srt(source)
        _check_times(source, path)
        source = "\n".join(line.strip() for line in source.strip().split("\n")) + "\n"
        cues = _vtt_cues(source) if kind == "vtt" else _srt_cues(source)
    except InputError:
        raise
    except Exception as error:  # the libraries let their parsers' errors through
        raise InputError(f"cannot be read as subtitles: {first_line(error)}", path) from None
    if len(cues) != (count := len(TIMES.findall(source))):
        raise InputError(f"only {len(cues):,} of its {count:,} cues can be read", path)
    return Subtitles(kind, source, cues)


def _check_times(source: str, path: StrPath) -> None:
    """A library would take a misspelt line of times for text, or pass over its cue."""
    before = ""
    for number, line in enumerate(source.split("\n"), 1):
        is_clock_in_text = ">" not in line and not before.strip().isdecimal()
        if _MEANT_AS_TIMES.match(line) and not TIMES.match(line) and not is_clock_in_text:
            cause = f"expected times as in '00:01:02,500 --> 00:01:04,000', found {line[:60]!r}"
            raise InputError(cause, path, number)
        before = line


def _as_srt(source: str) -> str:
    import pysubs2

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return pysubs2.SSAFile.from_string(source).to_string("srt")


def _srt_cues(source: str) -> list[WrittenCue]:
    import pysubs2

    events = pysubs2.SSAFile.from_string(source, "srt", keep_html_tags=True)
    return [WrittenCue(x.start / 1000, x.end / 1000, x.text.replace(r"\N", "\n")) for x in events]


def _vtt_cues(source: str) -> list[WrittenCue]:
    import webvtt

    # The library drops text that an empty line parts from its times, as YouTube writes it.
    source = re.sub(r"(-->.*\n)\n+(?!.*-->|.*\n.*-->|NOTE\b)", r"\1", source)
    source = TIMES.sub(lambda times: times[0].replace(",", "."), source)
    return [
        WrittenCue(seconds(x.start), seconds(x.end), x.raw_text)
        for x in webvtt.from_string(source).captions
    ]


def seconds(clock: str) -> float:
    parts = reversed(clock.replace(",", ".").split(":"))
    return sum(float(part) * 60**place for place, part in enumerate(parts))


def shown_text(text: str, kind: str) -> str:
    """A cue's text without its markup."""
    text = _MARKUP[kind].sub("", re.sub(r"(?i)<br ?/?>", "\n", text)).replace(r"\h", " ")
    return _ENTITY.sub(lambda entity: html.unescape(entity[0]), text)


def converted_text(text: str, kind: str) -> str:
    """A cue's text of this kind in the other kind. Both know italics, bold and underlining."""
    pieces = _STYLE.split(text)
    pieces[1::2] = [tag.lower() for tag in pieces[1::2]]
    pieces[::2] = [shown_text(piece, kind) for piece in pieces[::2]]
    if kind == "srt":
        pieces[::2] = [html.escape(piece, quote=False) for piece in pieces[::2]]
    return "\n".join(line for line in "".join(pieces).split("\n") if line.strip())


def spoken_texts(subtitles: Subtitles) -> list[str]:
    """What is said in each cue. Where captions roll up, a line counts only when it is new."""
    shown = (shown_text(cue.text, subtitles.kind) for cue in subtitles.cues)
    cues = [[line.strip() for line in text.split("\n") if line.strip()] for text in shown]
    repeats = [bool(after) and before[-1:] == after[:1] for before, after in pairwise(cues)]
    if 2 * sum(repeats) > len(repeats) and any(len(lines) > 1 for lines in cues):
        cues[1:] = [x[1:] if again else x for x, again in zip(cues[1:], repeats, strict=True)]
    return [spoken_caption("\n".join(lines)) for lines in cues]
