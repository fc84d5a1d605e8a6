"""latgen score"""

import argparse
import logging
from typing import Any

from latgen.cli import flags
from latgen.cli.console import DONE
from latgen.errors import InputError, examples

_log = logging.getLogger(__name__)


def register(commands: Any) -> None:
    parser = flags.add_command(commands, "score", "print the word error rate", run)
    parser.add_argument("references", metavar="REF", help="'ID word word ...' lines")
    parser.add_argument("hypotheses", metavar="HYP", help="the same; - is standard input")
    flags.add_case_flag(parser)


def run(args: argparse.Namespace) -> int:
    from latgen.formats.transcripts import read_transcripts
    from latgen.pipeline.scoring import count_errors

    references, hypotheses = read_transcripts(args.references), read_transcripts(args.hypotheses)
    if not references:
        raise InputError("holds no references", args.references)
    missing = [name for name in references if name not in hypotheses]
    extra = [name for name in hypotheses if name not in references]
    if extra and len(extra) == len(hypotheses):
        cause = f"none of its IDs ({examples(extra)}) is in {args.references} ({examples(missing)})"
        raise InputError(cause, args.hypotheses)
    if missing:
        _log.warning(
            f"IDs with no hypothesis count as deleted: {len(missing):,} ({examples(missing)})"
        )
    if extra:
        _log.warning(
            f"hypotheses with no reference are left out: {len(extra):,} ({examples(extra)})"
        )
    print(count_errors(references, hypotheses, case_sensitive=args.case_sensitive))
    return DONE
