"""The one error that bad input raises."""

import errno
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import islice
from os import PathLike

from latgen.errors.file_kinds import explained

StrPath = str | PathLike[str]

_LONGEST_EXAMPLE = 200  # characters
_WRITE_FAULTS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS)


class InputError(ValueError):
    """Input that latgen cannot use. The message names the file, the line and the cause.

    If the file is of a known kind that does not belong there, the message says so instead,
    unless the file `is_output`.
    """

    def __init__(
        self,
        cause: str,
        path: StrPath | None = None,
        line: int | None = None,
        *,
        is_output: bool = False,
    ) -> None:
        if path is not None and not is_output and (better := explained(cause, path)):
            cause, line = better, None
        place = ":".join(str(part) for part in (path, line) if part is not None)
        super().__init__(f"{place}: {cause}" if place else cause)
        self.cause = cause


OnError = Callable[[InputError], object] | None


def report(error: InputError, on_error: OnError) -> None:
    """Raises the error, unless the caller has asked to be told of it and to carry on."""
    if on_error is None:
        raise error from None
    on_error(error)


def examples(names: Iterable[str], limit: int = 3) -> str:
    """The first few names, quoted, for a message."""
    shown = [repr(name) for name in islice(names, limit + 1)]
    shown = [x if len(x) <= _LONGEST_EXAMPLE else f"{x[:_LONGEST_EXAMPLE]}..." for x in shown]
    if len(shown) > limit:
        shown[-1] = "..."
    return ", ".join(shown)


def first_line(error: BaseException) -> str:
    """Of another library's error, which may run to pages."""
    return str(error).strip().partition("\n")[0][:300] or type(error).__name__


def describe(error: Exception) -> str:
    """One line for a user: an `OSError` loses its number and gains its file's name in front."""
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return str(error)


@contextmanager
def naming_failed_writes(name: StrPath, stand_in: StrPath | None = None) -> Iterator[None]:
    """The system names no file when a write finds no room, so such an error gets this `name`. It
    also takes the place of `stand_in`, a file or folder that is written instead of it."""
    try:
        yield
    except OSError as error:
        # A failed copy names its source first.
        named = str(error.filename2 or error.filename or "")
        if stand_in and named.startswith(os.fspath(stand_in)):
            error.filename = os.fspath(name) + named.removeprefix(os.fspath(stand_in))
            error.filename2 = None
        elif not named and error.errno in _WRITE_FAULTS:
            error.filename = os.fspath(name)
        elif not named and error.errno is None:  # as from NumPy, and from copying a folder
            raise OSError(
                errno.EIO, f"cannot write: {first_line(error)}", os.fspath(name)
            ) from None
        raise
