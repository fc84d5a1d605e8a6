"""Flags that several commands share."""

import argparse
import logging
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from latgen.cli.console import progress_bar, start_kernels

if TYPE_CHECKING:
    from latgen.lattice import Lattice

_log = logging.getLogger(__name__)


def _number(kind: type, holds: Callable[[Any], bool], rule: str) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        try:
            if holds(kind(text)):
                return kind(text)
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"must be {rule}, not {text!r}")

    return parse


count = _number(int, lambda x: x >= 1, "a whole number of 1 or more")
beam = _number(float, lambda x: x > 0, "a positive number or inf")
beam_or_zero = _number(float, lambda x: x >= 0, "a number of 0 or more, or inf")
positive = _number(float, lambda x: 0 < x < math.inf, "a positive number")
not_negative = _number(float, lambda x: 0 <= x < math.inf, "a number of 0 or more")
finite = _number(float, math.isfinite, "a number")


def add_command(commands: Any, name: str, summary: str, run: Callable[[Any], int]) -> Any:
    parser = commands.add_parser(
        name, help=summary, description=f"{summary[0].upper()}{summary[1:]}."
    )
    parser.set_defaults(run=run)
    return parser


def add_scale_flags(parser: Any, default_note: str) -> None:
    group = parser.add_argument_group(
        "scores",
        f"A path scores A * acoustic + S * lm - P * words. The defaults are {default_note}.",
    )
    group.add_argument("--acoustic-scale", type=positive, metavar="A")
    group.add_argument("--lm-scale", type=not_negative, metavar="S")
    group.add_argument("--word-penalty", type=finite, metavar="P")


def given_scales(args: argparse.Namespace) -> dict[str, Any]:
    names = ("acoustic_scale", "lm_scale", "word_penalty")
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}


def add_output_flags(parser: Any) -> None:
    parser.add_argument(
        "--format",
        choices=("text", "json", "ctm"),
        default="text",
        help="json and ctm give each word's times (default: text)",
    )
    parser.add_argument(
        "--frame-seconds", type=positive, metavar="S", help="a frame's length, for times in seconds"
    )


def add_case_flag(parser: Any) -> None:
    parser.add_argument(
        "--case-sensitive",
        action="store_true",
        help="count a difference of letter case as an error",
    )


def add_lattice_input(parser: Any) -> None:
    parser.add_argument("lattices", metavar="LATTICES")
    parser.add_argument(
        "--words", metavar="FILE", help="symbol table, for lattices that do not carry their words"
    )
    add_scale_flags(parser, "those stored in the file")
    add_output_flags(parser)


def input_lattices(args: argparse.Namespace) -> Iterator["Lattice"]:
    """The batches that the flags of `add_lattice_input` name."""
    from latgen.formats.lattices import read_lattices

    start_kernels()
    if args.words:
        _log.warning(f"{args.lattices} carries its own words, so --words is not used")
    with progress_bar("lattices", " lattices") as bar:
        for lattice in read_lattices(args.lattices):
            seconds = args.frame_seconds or lattice.frame_seconds
            yield replace(lattice.with_scales(**given_scales(args)), frame_seconds=seconds)
            bar.update(len(lattice))
