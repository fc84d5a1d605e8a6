"""latgen posteriors"""

import argparse
from typing import Any

from latgen.cli import console, flags, lattice_files


def register(commands: Any) -> None:
    summary = "print each word's arc: ID, source, destination, start, end, word and posterior"
    parser = flags.add_command(commands, "posteriors", summary, run)
    lattice_files.add_input(parser)
    parser.add_argument(
        "--posterior-scale",
        type=flags.not_negative,
        default=1.0,
        metavar="S",
        help="multiplies paths' scores (default: 1)",
    )
    flags.add_frame_flag(parser)


def run(args: argparse.Namespace) -> int:
    lattices = lattice_files.Input(args)
    for lattice in lattices:
        times, length = ["- -"] * lattice.num_arcs, lattice.frame_seconds
        if lattice.frames is not None:
            frames = lattice.frames.tolist()
            times = [
                f"{a * length:.3f} {b * length:.3f}" if length else f"{a} {b}" for a, b in frames
            ]
        posteriors = lattice.arc_posteriors(args.posterior_scale).tolist()
        rows = zip(
            lattice.fsa.owners.tolist(), lattice.fsa.arcs.tolist(), times, posteriors, strict=True
        )
        console.print_lines(
            f"{lattice.ids[owner]} {source} {destination} {time} {lattice.words[label]}"
            f" {posterior:.6g}"
            for owner, (source, destination, label), time, posterior in rows
            if label > 0
        )
    return lattices.status
