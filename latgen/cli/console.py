"""Standard output for results; standard error for progress, warnings and errors."""

import logging
import math
import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from latgen import progress
from latgen.errors import InputError, naming_failed_writes

if TYPE_CHECKING:
    from latgen.lattice import Paths

DONE, FAILED, WRONG_USAGE = 0, 1, 2
_TICK_SECONDS = 1.0

_log = logging.getLogger("latgen")


class UsageError(Exception):
    """Flags that cannot be followed."""


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        from tqdm import tqdm

        kind = f"{record.levelname.lower()}: " if record.levelno > logging.INFO else ""
        tqdm.write(f"latgen: {kind}{record.getMessage()}", file=sys.stderr)


@contextmanager
def logging_to_stderr() -> Iterator[None]:
    handler, level = _Handler(), _log.level
    _log.addHandler(handler)
    _log.setLevel(logging.INFO)
    try:
        yield
    finally:
        _log.removeHandler(handler)
        _log.setLevel(level)


def report_error(message: str) -> None:
    _log.error(message)


def require_extra(extra: str, package: str) -> None:
    if not find_spec(package):
        raise InputError(f"this needs {package}; install latgen with its extra: latgen[{extra}]")


def progress_bar(description: str, unit: str, **options: Any) -> Any:
    """Drawn only on a terminal, so logs stay clean."""
    from tqdm import tqdm

    return tqdm(desc=description, unit=unit, disable=None, leave=False, **options)


def reading_bar(path: str | None, description: str = "reading the LM") -> Any:
    """A bar over a text file's bytes. A compressed file's total is not known."""
    total = None
    if path and os.path.isfile(path) and not path.endswith((".gz", ".bz2", ".xz")):
        total = os.path.getsize(path)
    return progress_bar(description, "B", total=total, unit_scale=True)


@contextmanager
def share_bar(description: str) -> Iterator[Callable[[float], object]]:
    """Yields a function to tell the share that is done."""
    with progress_bar(description, "%", total=100, bar_format="{l_bar}{bar}| {remaining}") as bar:
        yield lambda share: bar.update(100 * share - bar.n)


@contextmanager
def waiting(description: str) -> Iterator[None]:
    """Shows the time that passes, for work that cannot tell how far it is."""
    with progress_bar(description, "", bar_format="{desc}: {elapsed}") as bar, _ticking(bar):
        yield


@contextmanager
def job_bar(description: str, total: int) -> Iterator[Callable[[float], object]]:
    """A bar that follows `latgen.progress` through jobs of this total size. Yields a function to
    tell the size of one that is skipped."""
    layout = "{l_bar}{bar}| {elapsed}<{remaining}"
    with progress_bar(
        description, "", total=total, bar_format=layout, miniters=0, smoothing=0
    ) as bar:

        def move(amount: float) -> None:
            bar.update(min(amount, total - bar.n))  # a job that fails may be tried again

        with progress.listening(move), _ticking(bar):
            yield move


@contextmanager
def _ticking(bar: Any) -> Iterator[None]:
    """Draws the bar again every second, so that its clock runs while it stands still."""
    is_over = threading.Event()

    def tick() -> None:
        while not is_over.wait(_TICK_SECONDS):
            bar.refresh()

    thread = threading.Thread(target=tick, daemon=True)
    thread.start()
    try:
        yield
    finally:
        is_over.set()
        thread.join()


def print_lines(lines: Iterable[str]) -> None:
    from tqdm import tqdm

    text = "".join(f"{line}\n" for line in lines)
    with naming_failed_writes("standard output"):
        tqdm.write(text, file=sys.stdout, end="")
        sys.stdout.flush()


def print_paths(paths: "Paths", output_format: str) -> None:
    from latgen.formats.text.transcripts import WRITERS

    for name, is_partial in zip(paths.ids, paths.partial, strict=True):
        if is_partial:
            _log.warning(f"utterance {name} stops mid-word: this is its best partial path")
    for name, score in zip(paths.ids, paths.scores.tolist(), strict=True):
        if score == -math.inf:
            _log.warning(f"utterance {name} has no path through its lattice")
    print_lines(WRITERS[output_format](paths))


def start_kernels() -> None:
    from latgen.native import warp_bridge  # Warp is slow to import

    warp_bridge.start()
