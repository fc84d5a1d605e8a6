"""latgen oracle"""

import argparse
from typing import Any

from latgen.cli import flags
from latgen.cli.console import DONE, FAILED, print_paths, report_error


def register(commands: Any) -> None:
    summary = "print each lattice's closest path to its reference"
    parser = flags.add_command(commands, "oracle", summary, run)
    flags.add_lattice_input(parser)
    parser.add_argument("references", metavar="REF", help="'ID word word ...' lines")
    flags.add_case_flag(parser)


def run(args: argparse.Namespace) -> int:
    from latgen.formats.transcripts import read_transcripts

    references = read_transcripts(args.references)
    status = DONE
    for batch in flags.input_lattices(args):
        for name in batch.ids:
            if name not in references:
                report_error(f"{args.references}: there is no reference for utterance {name}")
                status = FAILED
        lattice = batch[[i for i, name in enumerate(batch.ids) if name in references]]
        texts = [" ".join(references[name]) for name in lattice.ids]
        print_paths(lattice.oracle_path(texts, case_sensitive=args.case_sensitive), args.format)
    return status
