"""Flags that several commands share."""

import argparse
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from latgen import defaults
from latgen.cli.console import UsageError, start_kernels

if TYPE_CHECKING:
    import torch

SCALES = ("acoustic_scale", "lm_scale", "word_penalty")
BEAMS = ("beam", "max_active", "lattice_beam")
SEARCH_LIMITS = ("min_active", "max_megabytes")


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
count_or_zero = _number(int, lambda x: x >= 0, "a whole number of 0 or more")
beam = _number(float, lambda x: x > 0, "a positive number or inf")
beam_or_zero = _number(float, lambda x: x >= 0, "a number of 0 or more, or inf")
positive = _number(float, lambda x: 0 < x < math.inf, "a positive number")
not_negative = _number(float, lambda x: 0 <= x < math.inf, "a number of 0 or more")
share = _number(float, lambda x: 0 <= x <= 1, "a number from 0 to 1")
probability = _number(float, lambda x: 0 < x < 1, "a number between 0 and 1")
finite = _number(float, math.isfinite, "a number")


def add_command(commands: Any, name: str, summary: str, run: Callable[[Any], int]) -> Any:
    parser = commands.add_parser(
        name, help=summary, description=f"{summary[0].upper()}{summary[1:]}."
    )
    parser.set_defaults(run=run, parser=parser)
    return parser


def add_scale_flags(parser: Any, default_note: str) -> None:
    group = parser.add_argument_group(
        "scores",
        f"A path scores A * acoustic + S * lm - P * words. The defaults are {default_note}.",
    )
    group.add_argument("--acoustic-scale", type=positive, metavar="A")
    group.add_argument("--lm-scale", type=not_negative, metavar="S")
    group.add_argument("--word-penalty", type=finite, metavar="P")


def add_beam_flags(parser: Any, beam_note: str = "", default: float = defaults.BEAM) -> None:
    add = parser.add_argument
    add(
        "--beam",
        type=beam,
        metavar="B",
        help=f"wider is slower and more accurate (default: {default:g}{beam_note})",
    )
    add(
        "--max-active",
        type=count,
        metavar="N",
        help=f"the most hypotheses extended per frame (default: {defaults.MAX_ACTIVE}, or"
        f" {defaults.TRANSDUCER_MAX_ACTIVE} for a transducer)",
    )
    add(
        "--lattice-beam",
        type=beam_or_zero,
        metavar="B",
        help=f"wider makes larger lattices (default: {defaults.LATTICE_BEAM:g};"
        f" {defaults.PHONE_LATTICE_BEAM:g} for phones)",
    )


def add_search_limit_flags(parser: Any) -> None:
    add = parser.add_argument
    add(
        "--min-active",
        type=count_or_zero,
        metavar="N",
        help="widen the beam to keep so many hypotheses (default: 200 for a small graph with no LM"
        " on the fly, and else 0)",
    )
    add(
        "--max-megabytes",
        type=positive,
        metavar="MB",
        help=f"for the search's buffers (default: {defaults.SEARCH_MEGABYTES:g})",
    )


def given(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}


def add_output_flags(parser: Any) -> None:
    parser.add_argument(
        "--format",
        choices=("text", "json", "ctm", "stm"),
        default="text",
        help="json and ctm give each word's times (default: text)",
    )
    add_frame_flag(parser)


def add_frame_flag(parser: Any) -> None:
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


def add_token_flags(parser: Any) -> None:
    add_blank_flag(parser)
    parser.add_argument(
        "--separator",
        metavar="TOKEN",
        help="must stand between words; '' for none (default: found by name)",
    )
    parser.add_argument(
        "--language", metavar="CODE", help="for a model that has several, such as Whisper or MMS"
    )
    parser.add_argument(
        "--unknown-penalty",
        type=beam_or_zero,
        metavar="P",
        help="words that the LM lacks are spelled out, at an LM cost of P a token; inf forbids"
        " them (default: a cost that suits the tokens, or inf with a lexicon)",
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
        raise UsageError(f"--device {name}: torch sees {torch.cuda.device_count() or 'no'} GPUs")
    return device


def start_machine(args: argparse.Namespace) -> "torch.device":
    """Follow the flags of `add_machine_flags`."""
    import torch

    device = chosen_device(args.device)
    if getattr(args, "threads", None):
        torch.set_num_threads(args.threads)
    start_kernels()
    return device


def add_hotwords_flag(parser: Any) -> None:
    parser.add_argument(
        "--hotwords",
        metavar="FILE",
        help="phrases to favour, parted by lines or commas, each with an optional ':WEIGHT'"
        f" (default: {defaults.HOTWORD_WEIGHT:g}; less for a short word, more for a long one)",
    )


def chosen_hotwords(args: argparse.Namespace) -> list[tuple[str, float]]:
    from latgen.formats.text.hotwords import read_hotwords

    return read_hotwords(args.hotwords) if args.hotwords else []


def add_case_flag(parser: Any) -> None:
    parser.add_argument(
        "--case-sensitive",
        action="store_true",
        help="count a difference of letter case as an error",
    )


def add_posterior_flag(parser: Any) -> None:
    parser.add_argument(
        "--posterior-scale",
        type=not_negative,
        metavar="S",
        help=f"multiplies paths' scores; 0 ignores them (default: {defaults.POSTERIOR_SCALE} over"
        " the LM scale)",
    )


def add_weights_flag(parser: Any) -> None:
    parser.add_argument(
        "--weights",
        type=lambda text: [positive(part) for part in text.split(",")],
        metavar="W,W,...",
        help="each system's share (default: equal)",
    )


def chosen_weights(args: argparse.Namespace) -> list[float]:
    if args.weights and len(args.weights) != len(args.lattices):
        raise UsageError(
            f"--weights has {len(args.weights)} values for {len(args.lattices)} systems"
        )
    return args.weights or [1.0] * len(args.lattices)


def add_errors_flag(add: Any) -> None:
    add(
        "--errors",
        metavar="MODEL",
        help="trained costs: a file, a bundle or 'default' (default: untrained)",
    )
