"""latgen pronunciations"""

import argparse
from collections import Counter
from typing import Any

from latgen.cli import flags, lattice_files
from latgen.cli.paths import OutputFile
from latgen.errors import InputError


def register(commands: Any) -> None:
    summary = "estimate a lexicon's probabilities from the best paths of aligned lattices"
    parser = flags.add_command(commands, "pronunciations", summary, run)
    lattice_files.add_input(parser)
    parser.add_argument("lexicon", metavar="LEXICON")
    parser.add_argument("-o", "--output", type=OutputFile, required=True, metavar="LEXICON")


def run(args: argparse.Namespace) -> int:
    from latgen.formats.text.lexicon import read_lexicon, write_lexicon
    from latgen.rescore import pronunciations

    lattices, counts, tokens = lattice_files.Input(args), Counter[pronunciations.Spoken](), None
    for lattice in lattices:
        tokens = pronunciations.tokens_of(lattice)
        counts.update(pronunciations.count_pronunciations(lattice))
    if tokens is None:
        raise InputError("holds no lattices", args.lattices)
    write_lexicon(
        args.output,
        pronunciations.with_probabilities(read_lexicon(args.lexicon, tokens), counts, tokens),
        tokens,
    )
    return lattices.status
