"""Outputs that appear whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from latgen.errors import InputError, StrPath


def check_writable(path: StrPath, inputs: Iterable[StrPath | None] = ()) -> None:
    """Fail now, not after the work, if `path` cannot be written or is one of the inputs."""
    target = Path(path)
    if any(name and Path(name).resolve() == target.resolve() for name in inputs):
        raise InputError("is also an input, and would be overwritten", path)
    if target.is_dir():
        raise InputError("is a folder; name a file to write", path)
    if not target.parent.is_dir():
        raise InputError(f"cannot write: there is no folder {target.parent}", path)
    if not os.access(target if target.exists() else target.parent, os.W_OK):
        raise InputError("cannot write: permission denied", path)


@contextmanager
def atomic_path(path: StrPath) -> Iterator[Path]:
    """Yield a path to write, which replaces `path` if the block ends without an error."""
    check_writable(path)
    if Path(path).exists() and not Path(path).is_file():
        yield Path(path)  # a pipe or a device must be written to, not replaced
        return
    target = Path(path).resolve()
    partial = _hidden_twin(target)
    try:
        yield partial
        with open(partial, "rb+") as written:
            os.fsync(written.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: StrPath, text: str) -> None:
    with atomic_path(path) as partial:
        partial.write_text(text, encoding="utf-8")


@contextmanager
def atomic_folder(path: StrPath) -> Iterator[Path]:
    """Yield a new folder, which replaces the one at `path` if the block ends without an error."""
    target = Path(path).resolve()
    partial, old = _hidden_twin(target), _hidden_twin(target)
    partial.mkdir(parents=True)
    try:
        yield partial
        if target.exists():
            target.rename(old)
        partial.rename(target)
        shutil.rmtree(old, ignore_errors=True)
    finally:
        shutil.rmtree(partial, ignore_errors=True)


def _hidden_twin(target: Path) -> Path:
    return target.with_name(f".{target.name}.{secrets.token_hex(4)}.partial")
