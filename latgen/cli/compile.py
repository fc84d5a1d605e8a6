"""latgen compile"""

import argparse
import logging
from typing import Any

from latgen.atomic import check_writable
from latgen.cli import flags
from latgen.cli.console import DONE, reading_bar, start_kernels

_log = logging.getLogger(__name__)


def register(commands: Any) -> None:
    parser = flags.add_command(
        commands, "compile", "build a graph from tokens, lexicon and LM", run
    )
    add = parser.add_argument
    add("--tokens", required=True, metavar="FILE", help="the emissions' columns, in order")
    add("--lm", metavar="FILE", help="ARPA (plain, gz, bz2, xz) or compiled; of words or of tokens")
    add("-o", "--output", required=True, metavar="GRAPH")
    spelling = parser.add_mutually_exclusive_group()
    spelling.add_argument(
        "--lexicon",
        metavar="FILE",
        help="'WORD [PROBABILITY] TOKEN...' lines; without it, the LM's words are spelled"
        " in characters or pieces",
    )
    spelling.add_argument(
        "--sentencepiece", metavar="MODEL", help="the tokenizer that splits words into pieces"
    )
    flags.add_unknown_flag(parser, "they are not")
    add("--static", action="store_true", help="compose the whole LM into the graph")
    flags.add_blank_flag(parser)
    add(
        "--separator",
        metavar="TOKEN",
        help="must stand between words; '' for none (default: | or the space, if a token)",
    )
    add("--silence", metavar="TOKEN", help="may stand between words")


def run(args: argparse.Namespace) -> int:
    check_writable(args.output, inputs=[args.tokens, args.lm, args.lexicon, args.sentencepiece])
    from latgen.pipeline.compiling import compile_graph

    if args.static:
        start_kernels()
    with reading_bar(args.lm) as bar:
        graph = compile_graph(
            tokens=args.tokens,
            lm=args.lm,
            lexicon=args.lexicon,
            static=args.static,
            blank=args.blank,
            separator=args.separator,
            silence=args.silence,
            sentencepiece=args.sentencepiece,
            unknown_penalty=args.unknown_penalty,
            progress=bar.update,
            on_stage=bar.set_description,
        )
    graph.save(args.output)
    lm = f"a {graph.lm.order}-gram applied on the fly" if graph.lm else "the LM composed in"
    lm = lm if args.lm else "no LM"
    _log.info(f"wrote {args.output}: {len(graph.states):,} states, {len(graph.arcs):,} arcs, {lm}")
    return DONE
