"""Which arguments a command reads, and which it writes.

An argument that writes has one of the types here. Every other that names a file is an input, so a
new flag is protected with no further step.
"""

import argparse
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from latgen.atomic import check_not_input, check_writable
from latgen.errors import InputError, StrPath
from latgen.inputs import protecting

_NOT_PATHS = ("TOKEN", "CODE", "D")  # the metavars of flags that take other text


class OutputFile(str):
    def check(self, args: argparse.Namespace) -> None:
        check_writable(self)


class OutputFolder(OutputFile):
    """One that is written as a whole."""

    def check(self, args: argparse.Namespace) -> None:
        check_not_input(self)


class OutputOrPrinted(OutputFile):
    def check(self, args: argparse.Namespace) -> None:
        if self != "-":
            check_writable(self)


class OutputLattices(OutputFile):
    """It may be a Kaldi specifier, or a folder for the formats that have a file for each."""

    def check(self, args: argparse.Namespace) -> None:
        kind = getattr(args, "to", None) or ""
        takes_folder = kind.startswith(("slf", "openfst")) and os.path.isdir(self)
        if takes_folder or ":" in self or "|" in self:
            check_not_input(self)
        else:
            check_writable(self)


@contextmanager
def guarding(parser: argparse.ArgumentParser, args: argparse.Namespace) -> Iterator[None]:
    """Checks the outputs before any work, and protects the inputs until the block ends."""
    named = [
        path
        for action in parser._actions
        if not action.choices and action.metavar not in _NOT_PATHS
        for path in _paths_in(getattr(args, action.dest, None))
        if not isinstance(path, OutputFile)
    ]
    with protecting(named):
        for output in _outputs(args):
            output.check(args)
        _check_distinct(_outputs(args))
        yield


def prepare_folder(folder: Path, names: Iterable[str], args: argparse.Namespace) -> None:
    """For `--output-dir`: makes it, and checks the files that it is to get."""
    folder.mkdir(parents=True, exist_ok=True)
    files = [folder / name for name in names]
    for file in files:
        check_not_input(file)
    _check_distinct([*_outputs(args), *files])


def _paths_in(value: object) -> list[StrPath]:
    if isinstance(value, list | tuple):
        return [path for item in value for path in _paths_in(item)]
    return [value] if isinstance(value, str | Path) else []


def _outputs(args: argparse.Namespace) -> list[OutputFile]:
    return [x for x in vars(args).values() if isinstance(x, OutputFile) and x != "-"]


def _check_distinct(outputs: Iterable[StrPath]) -> None:
    seen = set()
    for output in outputs:
        is_device = os.path.exists(output) and not os.path.isfile(output)
        if (place := os.path.realpath(output)) in seen and not is_device:
            raise InputError("is named for two outputs", output, is_output=True)
        seen.add(place)
