"""latgen nbest"""

import argparse
from collections import Counter
from dataclasses import replace
from typing import Any

from latgen.cli import console, flags, lattice_files


def register(commands: Any) -> None:
    summary = "print each lattice's best word sequences, as ID-1, ID-2 and so on"
    parser = flags.add_command(commands, "nbest", summary, run)
    lattice_files.add_input(parser)
    parser.add_argument(
        "-n", type=flags.count, default=10, metavar="N", help="(default: %(default)s)"
    )
    flags.add_output_flags(parser)


def run(args: argparse.Namespace) -> int:
    from latgen.formats.text.transcripts import WRITERS

    lattices = lattice_files.Input(args)
    for lattice in lattices:
        paths, ranks, names = lattice.n_best(args.n).as_written(), Counter[str](), []
        for name in paths.ids:
            ranks[name] += 1
            names.append(f"{name}-{ranks[name]}")
        ranked = replace(lattice, ids=tuple(names), partial=paths.partial)
        console.print_lines(WRITERS[args.format](replace(paths, lattice=ranked, owners=None)))
    return lattices.status
