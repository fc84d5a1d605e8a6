"""Flags that several commands share."""

import argparse
import logging
import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from latgen import defaults
from latgen.cli.console import UsageError, progress_bar, start_kernels

if TYPE_CHECKING:
    import torch

    from latgen.lattice import Lattice

_log = logging.getLogger(__name__)

SCALES = ("acoustic_scale", "lm_scale", "word_penalty")
BEAMS = ("beam", "max_active", "lattice_beam")
# Names that promise another tool's format.
_FOREIGN_SUFFIXES = (".slf", ".ark", ".scp", ".fst", ".txt", ".gz")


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


def add_beam_flags(parser: Any, beam_note: str = "") -> None:
    add = parser.add_argument
    add(
        "--beam",
        type=beam,
        metavar="B",
        help=f"wider is slower and more accurate (default: {defaults.BEAM:g}{beam_note})",
    )
    add(
        "--max-active",
        type=count,
        metavar="N",
        help=f"the most hypotheses extended per frame (default: {defaults.MAX_ACTIVE})",
    )
    add(
        "--lattice-beam",
        type=beam_or_zero,
        metavar="B",
        help=f"wider makes larger lattices (default: {defaults.LATTICE_BEAM:g})",
    )


def given(args: argparse.Namespace, *names: str) -> dict[str, Any]:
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


def add_blank_flag(parser: Any) -> None:
    parser.add_argument(
        "--blank",
        metavar="TOKEN",
        help="its name or index; 'first' or 'last' if the tokens do not list it"
        " (default: found by name)",
    )


def add_unknown_flag(parser: Any, default_note: str) -> None:
    parser.add_argument(
        "--unknown-penalty",
        type=beam_or_zero,
        metavar="P",
        help="words that the LM lacks are spelled out, at an LM cost of P a token"
        f" (default: {default_note})",
    )


def add_device_flag(parser: Any) -> None:
    parser.add_argument(
        "--device", default="cpu", metavar="D", help="cpu, cuda or cuda:N (default: cpu)"
    )


def add_machine_flags(parser: Any) -> None:
    add_device_flag(parser)
    parser.add_argument("--threads", type=count, metavar="N", help="(default: one per core)")


def chosen_device(name: str) -> "torch.device":
    import torch

    try:
        device = torch.device(name)
    except RuntimeError:
        device = torch.device("meta")
    if device.type not in ("cpu", "cuda"):
        raise UsageError(f"--device must be cpu, cuda or cuda:N, not {name!r}")
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise UsageError(f"--device {name}: torch sees {torch.cuda.device_count()} GPUs")
    return device


def _lattice_name(name: str) -> str:
    if name.endswith(_FOREIGN_SUFFIXES):
        raise argparse.ArgumentTypeError(
            f"{name} is named like another format; lattices are written in latgen's own,"
            " so use a name such as out.lat"
        )
    return name


def add_lattice_output(parser: Any) -> None:
    parser.add_argument("--lattices", type=_lattice_name, metavar="OUT", help="also write lattices")


@contextmanager
def lattice_output(
    path: str | None, has_failed: Callable[[], object]
) -> Iterator[Callable[["Lattice"], None]]:
    """Opens the file late, so that a run in which everything fails keeps the old one."""
    from latgen.formats.lattices import lattice_writer

    with ExitStack() as files:
        writer = None

        def write(lattice: "Lattice") -> None:
            nonlocal writer
            if path and len(lattice):
                writer = writer or files.enter_context(lattice_writer(path))
                writer(lattice)

        yield write
        if path and not writer and not has_failed():
            files.enter_context(lattice_writer(path))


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
            yield replace(lattice.with_scales(**given(args, *SCALES)), frame_seconds=seconds)
            bar.update(len(lattice))
