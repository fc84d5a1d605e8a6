"""The flags that `rescore` and `tune` share."""

import argparse
import math
from typing import TYPE_CHECKING, Any

from latgen import defaults
from latgen.cli import flags
from latgen.cli.console import UsageError
from latgen.cli.lattice_files import Input

if TYPE_CHECKING:
    from latgen.passes.second import SecondPass

_OPTIONS = (
    "method",
    "interpolation",
    "beam",
    "look_ahead",
    "max_hypotheses",
    "order",
    "paths",
    "max_megabytes",
)


def _limit(text: str) -> float:
    return math.inf if text == "inf" else flags.count(text)


def add_flags(parser: Any) -> None:
    add = parser.add_argument_group("language models").add_argument
    add(
        "--lm",
        action="append",
        default=[],
        metavar="LM",
        help="an n-gram, an LSTM, a bundle, 'default' for the shipped LSTM, or a Hugging Face"
        " causal LM's name or folder; several apply in turn",
    )
    add(
        "--weight",
        type=flags.share,
        action="append",
        default=[],
        metavar="W",
        help="of each LM against the scores before it (default: 1 for an n-gram, but fitted"
        " for one that lacks most words; else 0.5, or a bundle's own on its own model)",
    )
    add(
        "--interpolation",
        choices=("log-linear", "linear"),
        help="(default: the bundle's, or log-linear)",
    )
    add(
        "--old-lm",
        metavar="LM",
        help="the first pass's n-gram, so that the rest of the graph score stays",
    )
    add(
        "--grammar",
        metavar="FST",
        help="keep only what this OpenFst acceptor accepts, with its scores",
    )
    add("--expand", type=flags.count, metavar="N", help="first give each state one N-gram context")
    add(
        "--carry-history",
        action="store_true",
        help="let the LM read a recording's earlier utterances",
    )
    add(
        "--segments",
        metavar="FILE",
        help="'UTTERANCE RECORDING' lines (default: an ID less its last number)",
    )
    add = parser.add_argument_group("push-forward").add_argument
    add(
        "--method",
        choices=("exact", "push-forward", "replacement", "traceback", "nbest"),
        help="for the last LM (default: exact for an n-gram; else push-forward, or traceback with"
        " -o)",
    )
    add("--beam", type=flags.beam, metavar="B", help=f"(default: {defaults.RESCORE_BEAM:g})")
    add("--look-ahead", choices=("best", "sum", "none"), help="(default: best)")
    add(
        "--max-hypotheses",
        type=_limit,
        metavar="N",
        help=f"for each state, or inf (default: {defaults.RESCORE_HYPOTHESES})",
    )
    add(
        "--order",
        type=_limit,
        metavar="N",
        help=f"of recombination, or inf (default: {defaults.RESCORE_ORDER})",
    )
    add(
        "--paths",
        type=flags.count,
        metavar="N",
        help=f"for nbest (default: {defaults.RESCORE_PATHS})",
    )
    add(
        "--max-megabytes",
        type=flags.positive,
        metavar="M",
        help=f"beside the models (default: {defaults.RESCORE_MEGABYTES:g})",
    )
    add = parser.add_argument_group("acoustics").add_argument
    add("--graph", metavar="GRAPH", help="a second acoustic model's, for its tokens and lexicon")
    add("--emissions", metavar="FILE", help="that model's scores, which replace the lattices'")
    add(
        "--pronunciations",
        metavar="LEXICON",
        help="with probabilities, as `latgen pronunciations` writes",
    )
    flags.add_machine_flags(parser)


def chosen_pass(args: argparse.Namespace, lattices: Input, *, keeps_lattices: bool) -> "SecondPass":
    if args.weight and len(args.weight) != len(args.lm):
        raise UsageError("give --weight once for each --lm, or not at all")
    if bool(args.graph) != bool(args.emissions):
        raise UsageError("--graph and --emissions go together")

    from latgen.loading.graphs import named_graph
    from latgen.passes import second as second_pass
    from latgen.passes.rescorers import make_rescorers, named_lms
    from latgen.rescore import Rescorer

    options = {
        name: None if x == math.inf else x for name, x in flags.given(args, *_OPTIONS).items()
    }
    lms = named_lms(args.lm, args.weight)
    rescorers = make_rescorers(lms, options, keeps_lattices, lattices.tokens())
    if args.grammar:
        from latgen.loading.grammars import load_grammar

        rescorers.insert(0, Rescorer(load_grammar(args.grammar, args.words)))
    recordings = second_pass.recording_of if args.carry_history else None
    if args.carry_history and args.segments:
        from latgen.formats.text.transcripts import read_segments

        segments = read_segments(args.segments)
        recordings = lambda name: segments.get(name, (name,))[0]  # noqa: E731
    acoustics = (named_graph(args.graph)[0], args.emissions) if args.graph else None
    return second_pass.SecondPass(
        rescorers,
        lattices.fail,
        args.old_lm,
        acoustics,
        args.pronunciations,
        args.expand,
        recordings,
    )
