"""The flags of commands that need a CTC model, but no LM."""

import argparse
from typing import TYPE_CHECKING, Any

from latgen.cli import flags

if TYPE_CHECKING:
    from latgen.inference.recognizer import Recognizer

NAMES = ("model", "tokens", "blank", "separator", "language", "sample_rate")


def add_flags(group: Any) -> None:
    add = group.add_argument
    add(
        "--model",
        metavar="M",
        help="any CTC model that transcribe takes (default: the shipped English bundle)",
    )
    add("--tokens", metavar="FILE", help="for a model in a file: its outputs' columns, in order")
    flags.add_blank_flag(group)
    add("--separator", metavar="TOKEN", help="that stands between words (default: found by name)")
    add("--language", metavar="CODE", help="for a model that has tokens for several, such as MMS")
    add(
        "--sample-rate",
        type=flags.count,
        metavar="HZ",
        help="that a model in a file takes (default: 16000)",
    )


def load(args: argparse.Namespace, job: str) -> "Recognizer":
    """`job` names what any other model is refused for."""
    from latgen.families.registry import family_of
    from latgen.inference.recognizer import Recognizer

    device = flags.start_machine(args)
    recognizer = Recognizer.load(rescore=False, **flags.given(args, *NAMES))
    family_of(recognizer.acoustic).require_emissions(job)
    return recognizer.to(device)
