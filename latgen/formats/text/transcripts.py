"""Transcripts: `ID word word ...` lines in, and those, JSON lines, CTM or STM out."""

import json
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from latgen.errors import InputError, StrPath
from latgen.formats.text.reading import read_fields
from latgen.lattice import Paths
from latgen.lattice.transcript import channel_id


def read_transcripts(path: StrPath) -> dict[str, list[str]]:
    return parse_transcripts(read_fields(path), path)


def parse_transcripts(rows: Iterable[tuple[int, list[str]]], path: StrPath) -> dict[str, list[str]]:
    transcripts: dict[str, list[str]] = {}
    for line, (name, *words) in rows:
        if "\N{NO-BREAK SPACE}" in name:
            raise InputError("the ID runs into a no-break space; use plain spaces", path, line)
        if name in transcripts:
            cause = f"the ID {name!r} is used twice; each line must be 'ID word word ...'"
            raise InputError(cause, path, line)
        transcripts[name] = words
    return transcripts


def text_line(name: str, text: str) -> str:
    return f"{name} {text}" if text else name


def ctm_line(
    name: str,
    text: str,
    start: float,
    end: float,
    confidence: float | None = None,
    channel: int = 1,
) -> str:
    """A confidence is kept off 0 and 1, where one wrong word would cost an infinite entropy."""
    sure = "" if confidence is None else f" {min(max(confidence, 0.001), 0.999):.3f}"
    name = _escaped_id(name)
    duration = round(end, 3) - round(start, 3)
    return f"{name} {channel} {start:.3f} {duration:.3f} {_escaped(text)}{sure}"


def stm_line(
    name: str, text: str, end: float, start: float = 0.0, channel: int | None = None
) -> str:
    """The label keeps a first word such as `<unk>` from being read as one."""
    name = _escaped_id(name)
    speaker = channel_id(name, channel)
    return f"{name} {channel or 1} {speaker} {start:.3f} {end:.3f} <O> {_escaped(text)}".rstrip()


def _escaped_id(name: str) -> str:
    return f"\\{name}" if name.startswith(";") else name  # or the line would be a comment


def _escaped(text: str) -> str:
    return text.replace(";", "\\;")  # to sclite, a semicolon starts a tag


def text_lines(paths: Paths) -> Iterator[str]:
    return map(text_line, paths.ids, paths.texts)


def json_lines(paths: Paths) -> Iterator[str]:
    for i, score in enumerate(paths.scores.tolist()):
        entry = {
            "id": paths.ids[i],
            "text": paths.texts[i],
            "score": round(score, 4) if score > -float("inf") else None,
            "partial": paths.partial[i],
            "words": [vars(word) for word in paths.words[i]],
            **(
                {"metadata": dict(known)}
                if (known := paths.lattice.metadata.get(paths.ids[i]))
                else {}
            ),
        }
        yield json.dumps(entry, ensure_ascii=False)


def _why_no_times(kind: str, paths: Paths) -> str:
    if paths.lattice.frames is None:
        return f"{kind} needs times, and these lattices have none"
    return f"{kind} needs times in seconds: give --frame-seconds"


def ctm_lines(paths: Paths) -> Iterator[str]:
    for name, words in zip(paths.ids, paths.words, strict=True):
        for word in words:
            if word.start is None or word.end is None:
                raise InputError(_why_no_times("CTM", paths))
            yield ctm_line(name, word.text, word.start, word.end)


def stm_lines(paths: Paths) -> Iterator[str]:
    for name, text, words in zip(paths.ids, paths.texts, paths.words, strict=True):
        if words and words[-1].end is None:
            raise InputError(_why_no_times("STM", paths))
        yield stm_line(name, text, max((word.end or 0 for word in words), default=0))


WRITERS = {"text": text_lines, "json": json_lines, "ctm": ctm_lines, "stm": stm_lines}


class Segment(NamedTuple):
    recording: str  # or in utt2spk, the speaker
    start: float = 0.0  # in seconds
    end: float | None = None  # None: the recording's end


def read_segments(path: StrPath, *, needs_times: bool = False) -> dict[str, Segment]:
    """Kaldi's `UTTERANCE NAME [START END]` lines, as in segments and utt2spk. An end of -1 is the
    recording's."""
    form = "UTTERANCE RECORDING START END" if needs_times else "UTTERANCE NAME [START END]"
    segments: dict[str, Segment] = {}
    for line, fields in read_fields(path):
        try:
            start = float(fields[2]) if fields[2:] else 0.0
            end = float(fields[3]) if fields[3:] else -1.0
        except ValueError:
            raise InputError(f"expected '{form}'", path, line) from None
        if len(fields) < (4 if needs_times else 2):
            raise InputError(f"expected '{form}'", path, line)
        if fields[0] in segments:
            raise InputError(f"lists the utterance {fields[0]} twice", path, line)
        if not (0 <= start < math.inf and (end == -1 or start <= end < math.inf)):
            cause = f"a segment cannot run from {start:g} to {end:g} seconds"
            raise InputError(cause, path, line)
        segments[fields[0]] = Segment(fields[1], start, None if end == -1 else end)
    return segments
