"""Transcripts: `ID word word ...` lines in, and those, JSON lines or CTM out."""

import json
from collections.abc import Iterator

from latgen.errors import InputError, StrPath
from latgen.formats.text import read_fields
from latgen.lattice import Paths


def read_transcripts(path: StrPath) -> dict[str, list[str]]:
    transcripts: dict[str, list[str]] = {}
    for line, (name, *words) in read_fields(path):
        if "\N{NO-BREAK SPACE}" in name:
            raise InputError("the ID runs into a no-break space; use plain spaces", path, line)
        if name in transcripts:
            cause = f"the ID {name!r} is used twice; each line must be 'ID word word ...'"
            raise InputError(cause, path, line)
        transcripts[name] = words
    return transcripts


def text_line(name: str, text: str) -> str:
    return f"{name} {text}" if text else name


def ctm_line(name: str, text: str, start: float, end: float) -> str:
    return f"{name} 1 {start:.3f} {end - start:.3f} {text}"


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
        }
        yield json.dumps(entry, ensure_ascii=False)


def ctm_lines(paths: Paths) -> Iterator[str]:
    for name, words in zip(paths.ids, paths.words, strict=True):
        for word in words:
            if word.start is None or word.end is None:
                raise InputError("CTM needs times in seconds: give --frame-seconds")
            yield ctm_line(name, word.text, word.start, word.end)


WRITERS = {"text": text_lines, "json": json_lines, "ctm": ctm_lines}
