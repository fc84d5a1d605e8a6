"""latgen determinize"""

import argparse
import math
from typing import Any

from latgen import defaults
from latgen.cli import flags, lattice_files


def register(commands: Any) -> None:
    parser = flags.add_command(commands, "determinize", "keep one path for each word sequence", run)
    lattice_files.add_input(parser)
    add = parser.add_argument
    add("--beam", type=flags.beam_or_zero, default=math.inf, metavar="B", help="(default: none)")
    add(
        "--max-megabytes",
        type=flags.positive,
        default=defaults.DETERMINIZE_MEGABYTES,
        metavar="M",
        help="a lattice that needs more gets a narrower beam (default: %(default)g)",
    )
    lattice_files.add_output(parser, "-o", "--output", required=True)
    flags.add_frame_flag(parser)


def run(args: argparse.Namespace) -> int:
    return lattice_files.transform(
        args, lambda x: x.determinize(args.beam, max_megabytes=args.max_megabytes)
    )
