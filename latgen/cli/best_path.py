"""latgen best-path"""

import argparse
from typing import Any

from latgen.cli import flags
from latgen.cli.console import DONE, print_paths


def register(commands: Any) -> None:
    parser = flags.add_command(commands, "best-path", "print each lattice's best path", run)
    flags.add_lattice_input(parser)


def run(args: argparse.Namespace) -> int:
    for lattice in flags.input_lattices(args):
        print_paths(lattice.best_path(), args.format)
    return DONE
