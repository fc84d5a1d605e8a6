"""latgen best-path"""

import argparse
from typing import Any

from latgen.cli import flags, lattice_files
from latgen.cli.console import print_paths


def register(commands: Any) -> None:
    parser = flags.add_command(commands, "best-path", "print each lattice's best path", run)
    lattice_files.add_input(parser)
    flags.add_output_flags(parser)


def run(args: argparse.Namespace) -> int:
    lattices = lattice_files.Input(args)
    for lattice in lattices:
        print_paths(lattice.best_path().as_written(), args.format)
    return lattices.status
