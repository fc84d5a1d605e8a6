"""Finds each recording's transcript."""

import os
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

from latgen.errors import InputError
from latgen.formats.audio.sources import Source, list_sources
from latgen.formats.text.documents import PLAIN, Document, read_document
from latgen.formats.text.listings import find_namesakes, listed_words, read_listing, table_in
from latgen.formats.text.tables import look_like_ids, recording_id
from latgen.inputs import note_inputs


class Pair(NamedTuple):
    source: Source
    read_transcript: Callable[[], Document]


def list_pairs(audio: Path, transcript: Path | None) -> list[Pair]:
    """A recording goes with the file that is given, or with the text file of its own name, beside
    it or in the folder that is given. A folder may also go with one file that lists texts by ID."""
    for path in filter(None, (audio, transcript)):
        if str(path) != "-":
            os.stat(path)  # a slip in a name is reported once, and before the model is loaded
    sources = list_sources(audio, None)
    if audio.is_dir() and Path(sources[0].origin) == audio:
        raise InputError("holds no audio files", audio)
    if transcript is None or transcript.is_dir():
        root = audio if audio.is_dir() else audio.parent
        return _with_namesakes(sources, root, transcript or root)
    if audio.is_dir():
        texts = read_listing(transcript)
        return [Pair(x, partial(_listed, texts, x.id, transcript)) for x in sources]
    return [Pair(sources[0], partial(_read_own, transcript, sources[0].id))]


def _with_namesakes(sources: list[Source], root: Path, folder: Path) -> list[Pair]:
    places = [folder / Path(source.origin).relative_to(root) for source in sources]
    files, table, read_table = find_namesakes(places), table_in(folder), cache(read_listing)
    note_inputs(*filter(None, [*files, table]))

    def read(source: Source, place: Path, file: Path | None) -> Document:
        if file:
            return _read_own(file, source.id)
        if table:
            return _listed(read_table(table), source.id, table)
        raise InputError(
            f"{source.origin} has no transcript: there is no {place.with_suffix('.txt')}, nor"
            " subtitles or another text of that name"
        )

    return [Pair(x[0], partial(read, *x)) for x in zip(sources, places, files, strict=True)]


def _read_own(path: Path, name: str) -> Document:
    """The whole file, unless it lists this recording by its ID."""
    document = read_document(path)
    if document.kind == PLAIN:
        firsts = [line.split()[0] for line in document.text.split("\n") if line.strip()]
        is_listed = look_like_ids(firsts) and firsts.count(name) == 1 and not name.isdecimal()
    else:
        is_listed = document.has_ids and name in map(recording_id, document.by_id())
    return _listed(listed_words(document, path), name, path) if is_listed else document


def _listed(texts: dict[str, list[str]], name: str, path: Path) -> Document:
    if name not in texts:
        raise InputError(f"has no line that begins with the recording's ID, {name}", path)
    return Document(PLAIN, " ".join(texts[name]))
