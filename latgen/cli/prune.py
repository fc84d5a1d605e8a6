"""latgen prune"""

import argparse
from typing import Any

from latgen.cli import flags, lattice_files


def register(commands: Any) -> None:
    parser = flags.add_command(commands, "prune", "keep the paths near each lattice's best", run)
    lattice_files.add_input(parser)
    parser.add_argument("--beam", type=flags.beam_or_zero, required=True, metavar="B")
    lattice_files.add_output(parser, "-o", "--output", required=True)
    flags.add_frame_flag(parser)


def run(args: argparse.Namespace) -> int:
    return lattice_files.transform(args, lambda lattice: lattice.prune(args.beam))
