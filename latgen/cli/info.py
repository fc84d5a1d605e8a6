"""latgen info"""

import argparse
import math
from typing import Any

from latgen.cli import console, flags, lattice_files


def register(commands: Any) -> None:
    parser = flags.add_command(
        commands, "info", "print each lattice's size, density and depth", run
    )
    lattice_files.add_input(parser)
    parser.add_argument(
        "--references",
        metavar="REF",
        help="density is then per word of these, not of the best path",
    )


def _line(
    name: str, states: int, arcs: int, word_arcs: int, frames: int, crossings: int, words: int
) -> str:
    ratios = (f"{a / b:.2f}" if b else "-" for a, b in ((word_arcs, words), (crossings, frames)))
    return "{} states {} arcs {} density {} depth {}".format(name, states, arcs, *ratios)


def run(args: argparse.Namespace) -> int:
    from latgen.formats.text.transcripts import read_transcripts
    from latgen.lattice.measures import sizes_of

    references = read_transcripts(args.references) if args.references else None
    lattices, totals = lattice_files.Input(args), [0] * 6
    for lattice in lattices:
        if references is not None:
            lattice = lattices.with_references(lattice, references, args.references)
        for name, size, best in zip(
            lattice.ids, sizes_of(lattice), lattice.best_path().words, strict=True
        ):
            counts = [*size[:5], len(best if references is None else references[name])]
            totals = [int(a + b) for a, b in zip(totals, counts, strict=True)]
            console.print_lines(
                [
                    f"{_line(name, *map(int, counts))} log10-paths"
                    f" {size.log_paths / math.log(10):.2f}"
                ]
            )
    console.print_lines([_line("total", *totals)])
    return lattices.status
