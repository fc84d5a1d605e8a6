"""Transcripts: `ID word word ...` lines in, and those, JSON lines or CTM out."""

import json
from collections.abc import Iterator

from latgen.errors import InputError, StrPath
from latgen.formats.text import read_fields
from latgen.lattice import Paths


def read_transcripts(path: StrPath) -> dict[str, list[str]]:
    transcripts: dict[str, list[str]] = {}
    for line, (name, *words) in read_fields(path):
        if name in transcripts:
            cause = f"the ID {name!r} is used twice; each line must be 'ID word word ...'"
            raise InputError(cause, path, line)
        transcripts[name] = words
    return transcripts


def text_lines(paths: Paths) -> Iterator[str]:
    for name, text in zip(paths.ids, paths.texts, strict=True):
        yield f"{name} {text}" if text else name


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
            yield f"{name} 1 {word.start:.3f} {word.end - word.start:.3f} {word.text}"


WRITERS = {"text": text_lines, "json": json_lines, "ctm": ctm_lines}
