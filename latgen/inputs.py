"""Remembers the files that a command reads, so that no output of it can replace one.

A file is known by its place on the disk, and so under any name or link. Outside a command, as in a
user's own program, nothing is remembered.
"""

import os
import stat
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from latgen.errors import StrPath

_STANDARD_INPUT = 0

_Identity = tuple[int, ...]


@dataclass
class _Command:
    inputs: set[_Identity] = field(default_factory=set)
    state_folders: set[Path] = field(default_factory=set)


_command: _Command | None = None  # it is global, since other threads read files too


@contextmanager
def protecting(named: Iterable[StrPath]) -> Iterator[None]:
    """Runs a command. Its inputs are those `named`, and all that readers note meanwhile."""
    global _command
    outer, _command = _command, _Command()
    try:
        note_inputs(*named)
        yield
    finally:
        _command = outer


def note_inputs(*paths: StrPath) -> None:
    """`-` is standard input, which may be a file too."""
    command = _command
    if command is None:
        return
    for path in paths:
        identity = _identity(_STANDARD_INPUT if path == "-" else path)
        if identity and not _is_state(path, command):
            command.inputs.add(identity)


def keeps_state_in(folder: Path) -> None:
    """latgen reads and rewrites its own files in this folder, as a run that resumes does. So from
    now on, reading one does not make it an input."""
    if _command:
        _command.state_folders.add(folder.resolve())


def is_input(path: StrPath) -> bool:
    return _command is not None and _identity(path) in _command.inputs


def _is_state(path: StrPath, command: _Command) -> bool:
    folders = command.state_folders
    return bool(folders) and not folders.isdisjoint(Path(path).resolve().parents)


def _identity(file: StrPath | int) -> _Identity | None:
    """None unless it is a regular file or a folder. The time tells a file from a later one that
    has got its number."""
    try:
        status = os.stat(file)
    except (OSError, ValueError):
        return None
    if stat.S_ISDIR(status.st_mode):
        return status.st_dev, status.st_ino
    if stat.S_ISREG(status.st_mode):
        return status.st_dev, status.st_ino, status.st_mtime_ns
    return None
