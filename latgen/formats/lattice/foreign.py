"""Finds out whose lattices a file or a folder holds, and writes other tools' files."""

import logging
import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

from latgen.atomic import check_not_input, write_text
from latgen.errors import InputError, StrPath
from latgen.formats.compression import COMPRESSORS, READ_ERRORS, Window, open_input, open_output
from latgen.formats.fst import openfst
from latgen.formats.fst.openfst_text import parse_text_fst, text_fst
from latgen.formats.fst.stored_fst import StoredFst
from latgen.formats.lattice import kaldi as kaldi_lattices
from latgen.formats.lattice import slf
from latgen.formats.lattice import to_foreign as export
from latgen.formats.lattice.kaldi import Entries, Entry
from latgen.formats.text.reading import as_id, read_lines, split_fields, stem_of
from latgen.formats.text.symbols import is_id, read_symbols, write_symbols
from latgen.inputs import note_inputs
from latgen.lattice import Lattice, Scales

_log = logging.getLogger(__name__)

TABLE_NAME = "words.txt"
_SUFFIXES = {"slf": ".slf", "openfst": ".fst", "openfst-const": ".fst", "openfst-text": ".fst.txt"}
_LATTICE_NAME = re.compile(
    r"(.*\.(slf|lat|lattice|htk|ark|fst)(\.txt)?|lat\.\d+)(\.gz|\.bz2|\.xz)?", re.IGNORECASE
)
_NEVER_EMPTY = re.compile(r"\.(slf|lat|lattice|htk|fst|mesh)(\.gz|\.bz2|\.xz)?$", re.IGNORECASE)
_SCRIPT_LINE = re.compile(r"\s*\S+\s+(.*(:[0-9]+|\||\])|.*[./].*[^\d.,_\s].*)\s*")
_USUAL_FRAME_SECONDS = 0.01


def table_beside(path: StrPath) -> Path:
    """Where the words' ids go when lattices are written with no table given."""
    return Path(path, TABLE_NAME) if Path(path).is_dir() else Path(f"{path}.{TABLE_NAME}")


def lattice_files(folder: Path) -> list[Path]:
    files = sorted(
        x for x in folder.iterdir() if _LATTICE_NAME.fullmatch(x.name) and x.name[0] != "."
    )
    if not files:
        raise InputError("holds no .slf, .lat, .ark, .fst or lat.N.gz file", folder)
    note_inputs(*files)
    return files


def read_entries(path: StrPath) -> Entries:
    with open_input(path) as stream:
        try:
            head = stream.peek(4096)
        except READ_ERRORS as error:
            raise InputError(f"is cut off or damaged: {error}", path) from None
        if kaldi_lattices.BINARY_START.match(head):
            yield from kaldi_lattices.read_binary_archive(stream, path)
        elif head.startswith(openfst.MAGIC):
            yield Entry(_name_of(path), read_one_binary(stream, path), path)
        else:
            yield from _read_text(read_lines(path, stream=stream), path)


def read_one_binary(stream: Any, path: StrPath) -> StoredFst:
    try:
        return openfst.read_binary_fst(Window(stream))
    except ValueError as error:
        raise InputError(f"cannot be read: {error}", path) from None


def _name_of(path: StrPath) -> str:
    return as_id(unquote(stem_of(path).removesuffix(".fst")))


def _read_text(lines: Iterator[tuple[int, str]], path: StrPath) -> Entries:
    first = next((x for x in lines if x[1].strip() and not x[1].lstrip().startswith("#")), None)
    if first is None:
        if str(path).endswith(_SUFFIXES["openfst-text"]):  # this is how OpenFst prints no path
            yield Entry(_name_of(path), parse_text_fst([], path), path)
        elif _NEVER_EMPTY.search(str(path)):
            raise InputError("is empty: it holds no lattice", path)
        else:  # a Kaldi archive may be, if its job had no utterances
            _log.warning(f"{path}: holds no lattices")
        return
    fields, lines = split_fields(first[1]), chain([first], lines)
    if slf.FIRST_LINE.match(first[1]):
        yield from slf.read_slf(lines, path)
    elif len(fields) > 2 and all(map(is_id, fields[:2])) or _is_lone_fst(fields):
        rows = [(line, x) for line, text in lines if (x := split_fields(text))]
        yield Entry(_name_of(path), parse_text_fst(rows, path), path)
    elif _SCRIPT_LINE.fullmatch(first[1]):
        yield from kaldi_lattices.read_script(lines, path)
    else:
        second = next((x for x in lines if x is not first), None)
        if (
            second
            and not all(map(is_id, split_fields(second[1])[:1]))
            or len(fields) > 2
            and not second
        ):
            raise InputError(
                "is not a lattice file of latgen, Kaldi, HTK or OpenFst", path, first[0]
            )
        yield from kaldi_lattices.read_text_archive(
            chain(filter(None, [first, second]), lines), path
        )


def _is_lone_fst(fields: list[str]) -> bool:
    """A first line of a final state and its weight, which could also be a key."""
    return len(fields) == 2 and is_id(fields[0]) and bool(re.fullmatch(r"[-+\d.e]+", fields[1]))


@contextmanager
def foreign_writer(
    path: StrPath, kind: str, words: StrPath | None, script: StrPath | None
) -> Iterator[Callable[[Lattice], None]]:
    ids = export.WordIds(read_symbols(words) if words else None, words)
    is_device = Path(path).exists() and not Path(path).is_dir() and not Path(path).is_file()
    has_table = kind.startswith(("kaldi", "openfst-text")) and not ids.is_fixed and not is_device
    if has_table:
        _check_table(path)
    with ExitStack() as files:
        if kind.startswith("kaldi"):
            yield files.enter_context(_archive_writer(path, kind, ids, script))
        else:
            yield files.enter_context(_file_writer(path, kind, ids))
        if has_table:
            write_symbols(table_beside(path), ids.names)


def _check_table(path: StrPath) -> None:
    """The user has not named the table. In a folder with no lattices, one that is there already
    is the user's own, as in a Kaldi language folder."""
    table = table_beside(path)
    check_not_input(table)
    if Path(path).is_dir() and table.exists() and not any(Path(path).glob("*.fst.txt")):
        cause = "would be overwritten; give it with --words, or choose another folder"
        raise InputError(cause, table, is_output=True)


@contextmanager
def _archive_writer(
    path: StrPath, kind: str, ids: export.WordIds, script: StrPath | None
) -> Iterator[Callable[[Lattice], None]]:
    index, position, scales = list[str](), 0, Scales()

    def write(lattice: Lattice) -> None:
        nonlocal position, scales
        scales = lattice.scales
        for name, fst in zip(
            lattice.ids, export.each_fst(lattice, ids, with_strings=True), strict=True
        ):
            fst = (export.with_an_arc_per_frame if "expanded" in kind else export.with_final_rows)(
                fst
            )
            key, body = kaldi_lattices.archive_entry(
                name, replace(fst, output_names=None), kind.endswith("text")
            )
            stream.write(key + body)
            index.append(f"{name} {path}:{position + len(key)}\n" if script else "")
            position += len(key) + len(body)

    with open_output(path) as stream:
        yield write
    if script:
        write_text(script, "".join(index))
    if scales != Scales():
        flags = " ".join(f"--{name.replace('_', '-')} {x:g}" for name, x in vars(scales).items())
        _log.warning(f"{path}: Kaldi's format holds no scales, so read it with {flags}")


@contextmanager
def _file_writer(
    path: StrPath, kind: str, ids: export.WordIds
) -> Iterator[Callable[[Lattice], None]]:
    """A name with the format's suffix is one file. Any other is a folder, with a file for each."""
    target, written, guessed = Path(path), set[str](), False
    plain = target.stem if target.suffix in COMPRESSORS else target.name
    is_file = not target.is_dir() and (
        target.exists() or plain.lower().endswith((".slf", ".htk", ".lat", ".fst", ".txt"))
    )

    def write(lattice: Lattice) -> None:
        nonlocal guessed
        if kind == "slf" and lattice.state_frames is not None and not lattice.frame_seconds:
            lattice, guessed = replace(lattice, frame_seconds=_USUAL_FRAME_SECONDS), True
        for name, fst in zip(lattice.ids, export.each_fst(lattice, ids), strict=True):
            if is_file and written and kind != "slf":
                raise InputError(
                    "an OpenFst file holds one lattice; name a folder for several", path
                )
            if not is_file and name in written:
                raise InputError(
                    f"two lattices are named {name}, so they cannot share a folder", path
                )
            written.add(name)
            file_name = re.sub(r"^\.|[/\\%\0]", lambda x: quote(x[0], "").replace(".", "%2E"), name)
            with ExitStack() as own:
                out = stream or own.enter_context(
                    open_output(target / f"{file_name}{_SUFFIXES[kind]}")
                )
                out.write(_content(name, fst, kind))

    with ExitStack() as files:
        stream = files.enter_context(open_output(path)) if is_file else None
        if not is_file:
            target.mkdir(exist_ok=True)
        yield write
    if guessed:
        _log.warning(
            f"{path}: frames are taken to last {_USUAL_FRAME_SECONDS} s; use --frame-seconds if not"
        )


def _content(name: str, fst: StoredFst, kind: str) -> bytes:
    if kind == "slf":
        return slf.slf_text(name, fst).encode()
    fst = export.with_final_rows(export.with_one_weight(fst))
    if kind == "openfst-text":
        return text_fst(fst).encode()
    return openfst.binary_fst(fst, "const" if kind == "openfst-const" else "vector")
