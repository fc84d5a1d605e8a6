"""latgen sample"""

import argparse
from pathlib import Path
from typing import Any

from latgen.atomic import atomic_path
from latgen.cli import console, flags
from latgen.errors import InputError
from latgen.shipped import samples_folder

_FOLDER = Path("samples")
_FILES = "synthetic.flac", "synthetic.txt"


def register(commands: Any) -> None:
    flags.add_command(
        commands, "sample", "copy the manual's recording and its transcript into ./samples", run
    )


def run(args: argparse.Namespace) -> int:
    contents = {_FOLDER / name: (samples_folder() / name).read_bytes() for name in _FILES}
    for path, content in contents.items():
        if path.exists() and path.read_bytes() != content:
            message = "is not latgen's sample, and is kept; run this in another folder"
            raise InputError(message, path, is_output=True)
    _FOLDER.mkdir(exist_ok=True)
    for path, content in contents.items():
        if not path.exists():
            with atomic_path(path) as partial:
                partial.write_bytes(content)
    console.print_lines(map(str, contents))
    return console.DONE
