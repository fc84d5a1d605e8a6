"""latgen tune"""

import argparse
import json
import logging
from dataclasses import asdict
from typing import Any

from latgen.atomic import write_text
from latgen.cli import flags, lattice_files, second_pass
from latgen.cli.paths import OutputFile
from latgen.errors import InputError

_log = logging.getLogger(__name__)


def register(commands: Any) -> None:
    summary = "find the scales and penalty with the fewest errors, and print them as flags"
    parser = flags.add_command(commands, "tune", summary, run)
    lattice_files.add_input(parser)
    parser.add_argument("references", metavar="REF", help="'ID word word ...' lines")
    parser.add_argument(
        "--calibration",
        type=OutputFile,
        metavar="OUT",
        help="also fit confidences at those scales, for consensus",
    )
    second_pass.add_flags(parser)


def run(args: argparse.Namespace) -> int:
    from latgen.evaluation import tuning
    from latgen.formats.text.transcripts import read_transcripts
    from latgen.lattice.combining import concatenate

    references, lattices = read_transcripts(args.references), lattice_files.Input(args)
    device = flags.start_machine(args)
    steps, parts = second_pass.chosen_pass(args, lattices, keeps_lattices=True), []
    for batch in lattices:
        if len(known := lattices.with_references(batch, references, args.references)):
            parts.append(steps.prepare(known.to(device)))
    if not parts:
        raise InputError("no lattice has a reference in it", args.references)
    lattice = concatenate(parts)
    references = {name: references[name] for name in lattice.ids}
    before = tuning.errors_of(lattice, references)
    tunes_weight = bool(args.lm and not args.weight and steps.rescorers[-1].options.weight < 1)
    if tunes_weight:
        for rescorer in steps.rescorers[:-1]:
            lattice = rescorer(lattice)
        lattice = tuning.tune_rescorer(steps.rescorers[-1], lattice, references)
    else:
        lattice = steps.finish(lattice)
        lattice = lattice.with_scales(**vars(tuning.tune_lattices(lattice, references)))
    _log.info(f"before: {before}; after: {tuning.errors_of(lattice, references)}")
    weights = [
        f"--weight {x.options.weight:g}" for x in steps.rescorers[-len(args.lm) :] if tunes_weight
    ]
    print(
        *(f"--{name.replace('_', '-')} {x:g}" for name, x in vars(lattice.scales).items()), *weights
    )
    if args.calibration:
        calibration = tuning.calibrate(lattice, references, of_consensus=True)
        write_text(
            args.calibration, json.dumps({"latgen_calibration": 1, **asdict(calibration)}) + "\n"
        )
    return lattices.status
