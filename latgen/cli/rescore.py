"""latgen rescore"""

import argparse
import json
import time
from dataclasses import replace
from typing import Any

from latgen.atomic import write_text
from latgen.cli import console, flags, lattice_files, second_pass
from latgen.cli.paths import OutputFile


def register(commands: Any) -> None:
    parser = flags.add_command(
        commands, "rescore", "apply stronger models to lattices, and print the best paths", run
    )
    lattice_files.add_input(parser)
    lattice_files.add_output(parser, "-o", "--output")
    parser.add_argument(
        "--stats",
        type=OutputFile,
        metavar="FILE",
        help="write counts and the rescoring's time as JSON",
    )
    flags.add_output_flags(parser)
    second_pass.add_flags(parser)


def run(args: argparse.Namespace) -> int:
    if not (args.lm or args.grammar or args.graph or args.pronunciations or args.expand):
        args.lm = ["default"]
    from latgen.passes.second import in_large_batches

    device, lattices = flags.start_machine(args), lattice_files.Input(args)
    steps = second_pass.chosen_pass(args, lattices, keeps_lattices=bool(args.output))
    counts = dict(utterances=0, arcs_in=0, arcs_out=0, rescore_seconds=0.0)
    with lattice_files.chosen_output(args, lattices) as write:
        for lattice in in_large_batches(lattices):
            started = time.perf_counter()
            rescored = steps(lattice.to(device))
            if args.graph:  # the second model's frames
                rescored = replace(rescored, frame_seconds=args.frame_seconds)
            paths = rescored.best_path()
            done = (
                len(paths.texts),
                lattice.num_arcs,
                rescored.num_arcs,
                time.perf_counter() - started,
            )
            counts = {
                name: total + x for (name, total), x in zip(counts.items(), done, strict=True)
            }
            write(rescored)
            console.print_paths(paths.as_written(), args.format)
    if args.stats:
        evaluations = sum(x.evaluations for x in steps.rescorers)
        write_text(
            args.stats,
            json.dumps({"version": 1, **counts, "lm_evaluations": evaluations}, indent=2) + "\n",
        )
    return lattices.status
