"""latgen convert"""

import argparse
from typing import Any

from latgen.cli import flags, lattice_files


def register(commands: Any) -> None:
    parser = flags.add_command(commands, "convert", "write lattices in another format", run)
    lattice_files.add_input(parser)
    lattice_files.add_output(parser, "output")
    flags.add_frame_flag(parser)


def run(args: argparse.Namespace) -> int:
    return lattice_files.transform(args, lambda lattice: lattice)
