"""Outputs that appear whole or not at all."""

import os
import re
import secrets
import shutil
import signal
import socket
import threading
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path

from latgen.errors import InputError, StrPath, naming_failed_writes
from latgen.inputs import is_input

_PARTIAL_NAME = re.compile(r"\..*\.(?:([0-9a-f]{8})-([0-9]{1,9})-)?[0-9a-f]{8}\.partial")
# Whether a writer on another machine is alive cannot be asked, so its file must be this old.
_ABANDONED_SECONDS = 7 * 24 * 3600
_KILLS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]

_writers: dict[Path, int] = {}  # the process of each unfinished output; a fork inherits these


def check_not_input(path: StrPath) -> None:
    if is_input(path):
        raise InputError("is also an input, and would be overwritten", path, is_output=True)


def check_writable(path: StrPath) -> None:
    """Fail now, not after the work, if `path` cannot be written or is one of the inputs."""
    target = Path(path)
    check_not_input(path)
    if target.is_dir():
        raise InputError("is a folder; name a file to write", path, is_output=True)
    if not target.parent.is_dir():
        raise InputError(f"cannot write: there is no folder {target.parent}", path)
    if not os.access(target if target.exists() else target.parent, os.W_OK):
        raise InputError("cannot write: permission denied", path, is_output=True)


@contextmanager
def atomic_path(path: StrPath) -> Iterator[Path]:
    """Yield a path to write, which replaces `path` if the block ends without an error."""
    check_writable(path)
    if Path(path).exists() and not Path(path).is_file():
        with naming_failed_writes(path):
            yield Path(path)  # a pipe or a device must be written to, not replaced
        return
    target = Path(path).resolve()
    with unfinished(target) as partial, naming_failed_writes(path, partial):
        yield partial
        with open(partial, "rb+") as written:
            os.fsync(written.fileno())
        check_not_input(path)  # it may have been read meanwhile
        partial.replace(target)


def write_text(path: StrPath, text: str) -> None:
    with atomic_path(path) as partial:
        partial.write_text(text, encoding="utf-8", newline="\n")  # the same bytes on Windows


@contextmanager
def unfinished(target: Path) -> Iterator[Path]:
    """A hidden name beside `target`. What has it is removed when the block ends or the process is
    told to stop; after SIGKILL, by the next process that writes into that folder."""
    _sweep(target.parent)
    writer = f"{_machine()}-{os.getpid()}-{secrets.token_hex(4)}"
    partial = target.with_name(f".{target.name[:50]}.{writer}.partial")
    is_main = threading.current_thread() is threading.main_thread()
    caught = [x for x in _KILLS if is_main and signal.getsignal(x) == signal.SIG_DFL]
    _writers[partial] = os.getpid()
    for number in caught:
        signal.signal(number, _clean_up_and_die)
    try:
        yield partial
    finally:
        _remove(partial)
        del _writers[partial]
        for number in caught:
            if signal.getsignal(number) is _clean_up_and_die:
                signal.signal(number, signal.SIG_DFL)


def remove_unfinished(folder: Path) -> None:
    """For a folder that nobody else is writing into: removes what killed runs have left in it."""
    for partial in folder.rglob(".*.partial"):
        if _PARTIAL_NAME.fullmatch(partial.name):
            _remove(partial)


def _clean_up_and_die(number: int, _frame: object) -> None:
    for partial, process in list(_writers.items()):
        if process == os.getpid():
            _remove(partial)
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)
    os._exit(128 + number)  # a container's first process outlives a signal with no handler


def _remove(partial: Path) -> None:
    shutil.rmtree(partial, ignore_errors=True)
    with suppress(OSError):
        partial.unlink()


@lru_cache(maxsize=256)  # a folder that gets thousands of outputs is listed once
def _sweep(folder: Path) -> None:
    """Removes the unfinished outputs of processes that are gone."""
    with suppress(OSError):
        for partial in folder.glob(".*.partial"):
            if _is_abandoned(partial):
                _remove(partial)


def _is_abandoned(partial: Path) -> bool:
    writer = _PARTIAL_NAME.fullmatch(partial.name)
    if not writer:
        return False
    try:
        if writer[1] != _machine() or os.name != "posix":
            return time.time() - partial.lstat().st_mtime > _ABANDONED_SECONDS
        os.kill(int(writer[2]), 0)  # this sends nothing, and fails if there is no such process
    except OSError as error:
        return isinstance(error, ProcessLookupError)
    return False


def _machine() -> str:
    """The same for processes that see the same process ids: one host, or one container."""
    name = socket.gethostname()
    with suppress(OSError):
        name += os.readlink("/proc/self/ns/pid")
    return f"{zlib.crc32(os.fsencode(name)):08x}"
