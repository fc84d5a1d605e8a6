"""latgen lm train, train-lstm, mix, score and compile"""

import argparse
import logging
import math
from itertools import islice
from pathlib import Path
from typing import Any

from latgen.cli import console, flags
from latgen.cli.console import DONE, UsageError
from latgen.cli.paths import OutputFile

_log = logging.getLogger(__name__)

_SENTENCES_PER_BATCH = 10_000


def _add_arpa_output(add: Any) -> None:
    add(
        "-o",
        "--output",
        required=True,
        type=OutputFile,
        metavar="ARPA",
        help="compressed if named .gz, .bz2 or .xz",
    )


def register(commands: Any) -> None:
    group = commands.add_parser(
        "lm", help="train, mix or compile language models, or score text with one"
    )
    subcommands = group.add_subparsers(title="commands", metavar="COMMAND", required=True)
    summary = "estimate a Kneser-Ney n-gram from text"
    add = flags.add_command(subcommands, "train", summary, run_train).add_argument
    add("text", nargs="+", metavar="TEXT", help="a sentence a line; plain, gz, bz2 or xz, or -")
    _add_arpa_output(add)
    add("--order", type=flags.count, metavar="N", help="(default: as many as the min counts, or 3)")
    add(
        "--min-counts",
        type=_counts,
        default=[1],
        metavar="N,N,...",
        help="for each order, how often an n-gram must occur; the last holds for higher orders"
        " (default: 1)",
    )
    add("--vocabulary", metavar="FILE", help="words or a lexicon; any other word becomes <unk>")
    add(
        "--normalize",
        action="store_true",
        help="read TEXT as prose: split sentences, drop punctuation and case, and spell out"
        " numbers; TEXT may also be subtitles, HTML, Markdown, CSV or a TextGrid",
    )
    add("--keep-digits", action="store_true", help="with --normalize, leave numbers as they are")
    summary = "interpolate n-grams into one back-off model"
    add = flags.add_command(subcommands, "mix", summary, run_mix).add_argument
    add("lms", nargs="+", metavar="LM", help="ARPA files, KenLM binaries, compiled LMs or graphs")
    _add_arpa_output(add)
    add("--weights", type=_weights, metavar="W,W,...", help="one for each LM (default: equal)")
    add("--fit", metavar="TEXT", help="choose the weights that make these sentences likeliest")
    add("--normalize", action="store_true", help="read that text as prose")
    summary = "train an LSTM on text; also under torchrun"
    parser = flags.add_command(subcommands, "train-lstm", summary, run_train_lstm)
    add = parser.add_argument
    add("config", type=Path, metavar="CONFIG", help="YAML, as configs/lstm-small.yaml")
    add(
        "text",
        nargs="+",
        type=Path,
        metavar="TEXT",
        help="a sentence a line, in the order of the source",
    )
    add("--dev", type=Path, metavar="TEXT", help="for the perplexity after each epoch")
    add(
        "-o",
        "--output",
        type=Path,
        required=True,
        metavar="DIR",
        help="a run in it is resumed; the model is DIR/lstm",
    )
    flags.add_device_flag(parser)
    summary = "print each line's log10 probability, with <s> and </s>"
    parser = flags.add_command(subcommands, "score", summary, run_score)
    parser.add_argument(
        "lm",
        metavar="LM",
        help="an n-gram or a graph, an LSTM, 'default', or a Hugging Face folder",
    )
    parser.add_argument("text", metavar="TEXT", help="a sentence a line; - is standard input")
    summary = "turn an ARPA file or a KenLM binary into an LM that loads at once"
    parser = flags.add_command(subcommands, "compile", summary, run_compile)
    parser.add_argument("lm", metavar="ARPA", help="an ARPA file or a KenLM binary")
    parser.add_argument("-o", "--output", required=True, type=OutputFile, metavar="LM")
    parser.add_argument(
        "--vocabulary",
        metavar="FILE",
        help="words or a lexicon, for a binary without its words (default: unigrams.txt beside it)",
    )


def _counts(text: str) -> list[int]:
    parts = text.split(",")
    if not all(part.strip().isdecimal() for part in parts):
        raise argparse.ArgumentTypeError(f"must be counts such as 1,1,2, not {text!r}")
    return [max(int(part), 1) for part in parts]


def _weights(text: str) -> list[float]:
    return [flags.positive(part) for part in text.split(",")]


def run_train(args: argparse.Namespace) -> int:
    given = args.min_counts
    order = args.order or (len(given) if len(given) > 1 else 3)
    if len(given) > order or given != sorted(given):
        raise UsageError("--min-counts takes at most one count per order, and they must not fall")
    if args.keep_digits and not args.normalize:
        raise UsageError("--keep-digits goes with --normalize")
    from latgen.formats.text.lexicon import read_vocabulary
    from latgen.recipes.ngram_training import (
        estimate_arpa,
        read_prose,
        read_sentences,
        warning_if_raw,
    )

    vocabulary = read_vocabulary(args.vocabulary) if args.vocabulary else None
    min_counts = given + given[-1:] * (order - len(given))
    with console.reading_bar(None if args.text[1:] else args.text[0], "counting") as bar:
        name = ", ".join(args.text)
        if args.normalize:
            sentences = read_prose(args.text, vocabulary, not args.keep_digits, bar.update)
        else:
            sentences = warning_if_raw(read_sentences(args.text, progress=bar.update), name)
        sizes = estimate_arpa(args.output, sentences, min_counts, vocabulary, name)
    listed = ", ".join(f"{size:,} {n}-grams" for n, size in enumerate(sizes, 1))
    _log.info(f"wrote {args.output}: {listed}")
    return DONE


def run_mix(args: argparse.Namespace) -> int:
    if len(args.lms) < 2:
        raise UsageError("give two LMs or more")
    if args.weights and (args.fit or len(args.weights) != len(args.lms)):
        raise UsageError("give one weight for each LM, or else --fit")
    if args.normalize and not args.fit:
        raise UsageError("--normalize goes with --fit")
    from latgen.recipes.ngram_mixing import mix_into_arpa

    mix_into_arpa(args.output, args.lms, args.weights, args.fit, args.normalize)
    return DONE


def run_train_lstm(args: argparse.Namespace) -> int:
    from latgen.formats.text.settings import read_yaml
    from latgen.recipes.lstm_training import train_lstm
    from latgen.training.lstm_trainer import LstmRecipe

    config, device = read_yaml(args.config, LstmRecipe), flags.chosen_device(args.device)
    with console.share_bar("training") as on_step:
        train_lstm(config, args.text, args.dev, args.output, device, on_step)
    return DONE


def run_compile(args: argparse.Namespace) -> int:
    from latgen.formats.lm.kenlm.signature import lacks_words
    from latgen.formats.text.lexicon import read_vocabulary
    from latgen.loading.ngrams import load_ngram

    words = read_vocabulary(args.vocabulary) if args.vocabulary else set()
    with console.reading_bar(args.lm) as bar:
        lm = load_ngram(args.lm, progress=bar.update, words=words)
    if words and not lacks_words(args.lm):
        _log.warning(f"{args.lm} lists its own words, so --vocabulary is not used")
    lm.save(args.output)
    return DONE


def run_score(args: argparse.Namespace) -> int:
    from latgen.formats.text.reading import read_lines, split_fields
    from latgen.lm import NGram
    from latgen.lm.scorer import ids_in_any_case
    from latgen.loading.language_models import load_lm

    sentences = (split_fields(line) for _, line in read_lines(args.text))
    batch = list(islice(sentences, _SENTENCES_PER_BATCH))  # a bad path fails before the LM's wait
    with console.reading_bar(args.lm) as bar:
        lm = load_lm(args.lm, progress=bar.update)
    console.start_kernels()
    any_case = not isinstance(lm, NGram)  # an n-gram's scores are to agree with KenLM's
    total, lines, words, unknown = 0.0, 0, 0, 0
    with console.progress_bar("scoring", " lines") as bar:
        while batch:
            lm.reset()
            scores = (lm.score_sentences(batch, any_case=any_case) / math.log(10)).tolist()
            console.print_lines(f"{score:.6f}" for score in scores)
            total, lines = total + sum(scores), lines + len(batch)
            words += sum(map(len, batch))
            flat = [word for sentence in batch for word in sentence]
            unknown += (ids_in_any_case(lm, flat)[1] if any_case else lm.knows(flat)).count(False)
            bar.update(len(batch))
            batch = list(islice(sentences, _SENTENCES_PER_BATCH))
    if lines:
        perplexity = 10 ** min(-total / (words + lines), 300)
        _log.info(
            f"{lines:,} lines, {words:,} words, {unknown:,} unknown; log10 total {total:.2f},"
            f" perplexity {perplexity:.5g}"
        )
    return DONE
