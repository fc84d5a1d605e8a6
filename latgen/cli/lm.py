"""latgen lm score, latgen lm compile"""

import argparse
import logging
import math
from itertools import islice
from typing import TYPE_CHECKING, Any

from latgen.atomic import check_writable
from latgen.cli import console, flags
from latgen.cli.console import DONE

if TYPE_CHECKING:
    from latgen.lm import NGram

_log = logging.getLogger(__name__)

_SENTENCES_PER_BATCH = 10_000


def register(commands: Any) -> None:
    group = commands.add_parser("lm", help="score text with an n-gram, or compile one")
    subcommands = group.add_subparsers(title="commands", metavar="COMMAND", required=True)
    summary = "print each line's log10 probability, with <s> and </s>"
    parser = flags.add_command(subcommands, "score", summary, run_score)
    parser.add_argument("lm", metavar="LM", help="ARPA, a compiled LM or a graph")
    parser.add_argument("text", metavar="TEXT", help="a sentence a line; - is standard input")
    summary = "turn an ARPA file into one that loads at once"
    parser = flags.add_command(subcommands, "compile", summary, run_compile)
    parser.add_argument("lm", metavar="ARPA")
    parser.add_argument("-o", "--output", required=True, metavar="LM")


def _load(path: str) -> "NGram":
    from latgen.pipeline.compiling import load_lm

    with console.reading_bar(path) as bar:
        return load_lm(path, progress=bar.update)


def run_compile(args: argparse.Namespace) -> int:
    check_writable(args.output, inputs=[args.lm])
    _load(args.lm).save(args.output)
    return DONE


def run_score(args: argparse.Namespace) -> int:
    from latgen.formats.text import read_lines, split_fields

    sentences = (split_fields(line) for _, line in read_lines(args.text))
    batch = list(islice(sentences, _SENTENCES_PER_BATCH))  # a bad path fails before the LM's wait
    lm = _load(args.lm)
    console.start_kernels()
    known = set(lm.words)
    total, lines, words, unknown = 0.0, 0, 0, 0
    with console.progress_bar("scoring", " lines") as bar:
        while batch:
            scores = (lm.score_sentences(batch) / math.log(10)).tolist()
            console.print_lines(f"{score:.6f}" for score in scores)
            total, lines = total + sum(scores), lines + len(batch)
            words += sum(map(len, batch))
            unknown += sum(word not in known for sentence in batch for word in sentence)
            bar.update(len(batch))
            batch = list(islice(sentences, _SENTENCES_PER_BATCH))
    if lines:
        perplexity = 10 ** min(-total / (words + lines), 300)
        _log.info(
            f"{lines:,} lines, {words:,} words, {unknown:,} unknown; log10 total {total:.2f},"
            f" perplexity {perplexity:.5g}"
        )
    return DONE
