"""Finds each recording's transcript."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

from latgen.errors import InputError
from latgen.formats.audio.sources import Source, list_sources
from latgen.formats.text.reading import read_text
from latgen.formats.text.transcripts import read_transcripts
from latgen.inputs import note_inputs

_SUFFIXES = (".txt", ".lab")


class Pair(NamedTuple):
    source: Source
    read_text: Callable[[], str]


def list_pairs(audio: Path, transcript: Path | None) -> list[Pair]:
    """A recording goes with the file that is given, or with the text file of its own name, beside
    it or in the folder that is given. A folder may also go with one file of `ID text` lines."""
    for path in filter(None, (audio, transcript)):
        if str(path) != "-":
            os.stat(path)  # a slip in a name is reported once, and before the model is loaded
    sources = list_sources(audio, None)
    if audio.is_dir() and Path(sources[0].origin) == audio:
        raise InputError("holds no audio files", audio)
    if transcript is None or transcript.is_dir():
        root = audio if audio.is_dir() else audio.parent
        names = [Path(source.origin).relative_to(root) for source in sources]
        note_inputs(*(x for name in names for x in _namesakes(name, transcript or root)))
        readers = [partial(_read_namesake, root, name, transcript or root) for name in names]
    elif audio.is_dir():
        texts = read_transcripts(transcript)
        readers = [partial(_read_listed, texts, source.id, transcript) for source in sources]
    else:
        readers = [partial(read_text, transcript)]
    return list(map(Pair, sources, readers))


def _namesakes(name: Path, folder: Path) -> list[Path]:
    return [(folder / name).with_suffix(suffix) for suffix in _SUFFIXES]


def _read_namesake(root: Path, name: Path, folder: Path) -> str:
    """`name` is the recording's path from `root`."""
    files = _namesakes(name, folder)
    for file in files:
        if file.is_file():
            return read_text(file)
    raise InputError(f"{root / name} has no transcript: there is no {files[0]} or {files[1].name}")


def _read_listed(texts: dict[str, list[str]], name: str, path: Path) -> str:
    if name not in texts:
        raise InputError(f"has no line that begins with the recording's ID, {name}", path)
    return " ".join(texts[name])
