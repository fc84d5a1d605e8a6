"""latgen compile"""

import argparse
import logging
from typing import TYPE_CHECKING, Any

from latgen.cli import flags
from latgen.cli.console import DONE, UsageError, reading_bar, start_kernels
from latgen.cli.paths import OutputFile

if TYPE_CHECKING:
    from latgen.graph import Graph

_log = logging.getLogger(__name__)

_FILES = ("tokens", "words", "lm", "lexicon", "sentencepiece", "grammar", "tied_states")
_SETTINGS = (
    "blank",
    "separator",
    "language",
    "silence",
    "unknown_penalty",
    "topology",
    "self_loop",
    "morphemes",
)
_FOR_IMPORTS = ("fst", "words", "tokens", "pdfs", "blank")


def register(commands: Any) -> None:
    parser = flags.add_command(
        commands, "compile", "build a graph from tokens, lexicon and LM", run
    )
    add = parser.add_argument
    add("--tokens", metavar="FILE", help="the emissions' columns, in order, or a tokenizer")
    add("--lm", metavar="FILE", help="an n-gram of words or of tokens: ARPA, KenLM or compiled")
    add("-o", "--output", type=OutputFile, required=True, metavar="GRAPH")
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
    add("--static", action="store_true", default=None, help="compose the whole LM into the graph")
    flags.add_token_flags(parser)
    add("--silence", metavar="TOKEN", help="may stand between words")
    add(
        "--grammar",
        metavar="FST",
        help="an OpenFst acceptor of words, text or binary, in place of --lm",
    )
    add("--words", metavar="FILE", help="symbol table, for a grammar or a graph that holds ids")
    add(
        "--morphemes",
        action="store_true",
        default=None,
        help="the lexicon has parts of words, as in un+ +think+ +able",
    )
    add = parser.add_argument_group("hybrid models").add_argument
    add(
        "--tied-states",
        metavar="FILE",
        help="'LEFT PHONE RIGHT COLUMN...' lines, in place of --tokens",
    )
    add("--topology", choices=("linear", "bakis", "chain"), help="of the HMMs (default: linear)")
    add("--self-loop", type=flags.probability, metavar="P", help="its probability (default: 0.5)")
    add = parser.add_argument_group("graphs from elsewhere").add_argument
    add(
        "--fst",
        metavar="FILE",
        help="HCLG.fst, TLG.fst, HLG.fst or HLG.pt, in place of a lexicon and an LM",
    )
    add("--pdfs", metavar="FILE", help="for HCLG, in place of --tokens: each transition id's pdf")


def run(args: argparse.Namespace) -> int:
    given = flags.given(args, *_FILES, *_SETTINGS, "fst", "pdfs", "static")
    if args.fst and (extra := [name for name in given if name not in _FOR_IMPORTS]):
        raise UsageError(f"--fst is a whole graph, so it takes no --{extra[0].replace('_', '-')}")
    if [bool(args.tokens), bool(args.tied_states), bool(args.pdfs and args.fst)].count(
        True
    ) != 1 or (args.pdfs and not args.fst):
        raise UsageError("give one of --tokens, --tied-states, or --fst with --pdfs")
    import latgen

    if args.static:
        start_kernels()
    with reading_bar(args.lm) as bar:
        if args.fst:
            graph = latgen.import_graph(**given)
        else:
            graph = latgen.compile_graph(**given, progress=bar.update, on_stage=bar.set_description)
    graph.save(args.output)
    lm = f"a {graph.lm.order}-gram applied on the fly" if graph.lm else "the LM composed in"
    lm = lm if args.lm or args.fst or args.grammar else "no LM"
    _log.info(f"wrote {args.output}: {graph.num_states:,} states, {graph.num_arcs:,} arcs, {lm}")
    if not graph.has_topology:
        _log.info(_choices(graph))
    return DONE


def _choices(graph: "Graph") -> str:
    """What was taken from the tokens, so that a wrong guess shows."""
    from latgen.vocabulary.boundaries import describe_boundary

    tokens, defaults = graph.tokens, graph.vocabulary.defaults
    name = repr(tokens.names[tokens.blank]) if tokens.names[tokens.blank] else "unlisted"
    kind = "subwords" if tokens.are_pieces else "characters" if tokens.are_written else "phones"
    return (
        f"the tokens are {kind}; the blank is column {tokens.blank} ({name});"
        f" {describe_boundary(tokens.word_boundary, tokens.are_pieces)}; the default LM scale is"
        f" {defaults.lm_scale:g} and the word penalty {defaults.word_penalty:g}"
    )
