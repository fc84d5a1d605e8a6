"""Finds recordings' transcripts: in one file that lists them, or in a file of each one's name."""

import os
from collections.abc import Iterable
from pathlib import Path

from latgen.errors import InputError, StrPath
from latgen.formats.text.documents import PLAIN, Document, read_document
from latgen.formats.text.reading import split_fields
from latgen.formats.text.tables import recording_id
from latgen.formats.text.transcripts import parse_transcripts

_SUBTITLES = (".srt", ".vtt", ".ass")
# The first that is there counts, so a plain text comes before the subtitles made from it.
_SUFFIXES = (".txt", ".lab", *_SUBTITLES, ".textgrid", ".md", ".html", ".csv", ".tsv", ".rtf")
_TABLES = ("metadata.csv", "metadata.tsv", "metadata.jsonl", "metadata.txt")


def read_listing(path: StrPath) -> dict[str, list[str]]:
    """Each recording's words, from `ID word word ...` lines or from a table."""
    return listed_words(read_document(path), path)


def listed_words(document: Document, path: StrPath) -> dict[str, list[str]]:
    if document.kind == PLAIN:
        rows = enumerate(map(split_fields, document.text.split("\n")), 1)
        return parse_transcripts(((line, fields) for line, fields in rows if fields), path)
    if not document.has_ids:
        raise InputError(f"{path}: names no recordings; give 'ID text' lines, or a table with IDs")
    listed = {}
    for name, entry in document.by_id().items():
        if (key := recording_id(name)) in listed:
            raise InputError(f"names a second recording whose ID is {key!r}", path, entry.line)
        listed[key] = split_fields(entry.text)
    return listed


def table_in(folder: Path) -> Path | None:
    """The table in which LJSpeech and Hugging Face's data sets keep a folder's transcripts."""
    return next((folder / name for name in _TABLES if (folder / name).is_file()), None)


def find_namesakes(recordings: Iterable[Path]) -> list[Path | None]:
    """For each path, the transcript that differs from it only in its suffix."""
    folders: dict[Path, dict[str, Path]] = {}
    found = []
    for recording in recordings:
        if recording.parent not in folders:
            folders[recording.parent] = _transcripts_in(recording.parent)
        found.append(folders[recording.parent].get(recording.stem))
    return found


def _transcripts_in(folder: Path) -> dict[str, Path]:
    """By stem. Subtitles may have a language in their name, as talk.en.srt has."""
    files = [folder / name for name in sorted(os.listdir(folder))] if folder.is_dir() else []
    files = [file for file in files if file.suffix.lower() in _SUFFIXES and file.is_file()]
    files.sort(key=lambda file: _SUFFIXES.index(file.suffix.lower()), reverse=True)
    in_languages: dict[str, list[Path]] = {}
    for file in files:
        if file.suffix.lower() in _SUBTITLES:
            in_languages.setdefault(Path(file.stem).stem, []).append(file)
    only = {stem: own[-1] for stem, own in in_languages.items() if len({x.stem for x in own}) == 1}
    return only | {file.stem: file for file in files}
