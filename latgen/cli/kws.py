"""latgen kws, latgen kws-score"""

import argparse
import json
import logging
import os
import time
from collections.abc import Callable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

from latgen.cli import console, flags, lattice_files
from latgen.cli.paths import OutputFile
from latgen.errors import examples

if TYPE_CHECKING:
    from latgen.consensus.keywords import Hits
    from latgen.lattice import Lattice

_log = logging.getLogger(__name__)


def register(commands: Any) -> None:
    summary = "find keywords, and print their ID, utterance, start, end, posterior and YES or NO"
    parser = flags.add_command(commands, "kws", summary, run_search)
    lattice_files.add_input(parser)
    add = parser.add_argument
    add(
        "keywords",
        metavar="KEYWORDS",
        help="a word or a phrase a line, with or without IDs, or a kwlist",
    )
    _add_ids_flag(parser)
    add("--format", choices=("text", "json", "kwslist"), default="text", help="(default: text)")
    add(
        "--save-index",
        type=OutputFile,
        metavar="FILE",
        help="to be given in place of the lattices next time",
    )
    add(
        "--min-posterior",
        type=flags.share,
        default=0.001,
        metavar="P",
        help="(default: %(default)s)",
    )
    add("--case-sensitive", action="store_true", help="a keyword's letter case must match")
    add(
        "--ecf",
        metavar="FILE",
        help="NIST's list of the audio, whose length the thresholds depend on",
    )
    add(
        "--segments",
        metavar="FILE",
        help="'UTTERANCE RECORDING START END' lines, to give recordings' times",
    )
    flags.add_frame_flag(parser)
    flags.add_posterior_flag(parser)
    add = parser.add_argument_group(
        "phone search", "If LATTICES hold phones, every keyword is found by its sound."
    ).add_argument
    add(
        "--phones",
        metavar="PHONE_LATTICES",
        help="for the keywords that the word lattices' vocabulary lacks",
    )
    add("--lexicon", metavar="FILE", help="keywords' pronunciations; others are guessed")
    add(
        "--model",
        metavar="BUNDLE",
        help="whose letter-to-sound model guesses (default: the shipped one)",
    )
    flags.add_errors_flag(add)

    parser = flags.add_command(
        commands, "kws-score", "print ATWV and MTWV, as NIST's KWSEval does", run_score
    )
    parser.add_argument("kwslist", metavar="KWSLIST")
    parser.add_argument("--kwlist", required=True, metavar="KEYWORDS")
    _add_ids_flag(parser)
    parser.add_argument("--ecf", required=True, metavar="FILE")
    parser.add_argument(
        "--rttm", required=True, metavar="FILE", help="the reference's words and times"
    )


def _add_ids_flag(parser: Any) -> None:
    parser.add_argument(
        "--ids",
        choices=("first", "none"),
        help="whether each keyword's line starts with an ID (default: worked out)",
    )


def _searcher(
    args: argparse.Namespace, inputs: list[lattice_files.Input]
) -> Callable[[str, float], "Hits"]:
    from latgen import PhoneIndex, storage
    from latgen.consensus.keywords import KIND, KeywordIndex

    sounds = flags.given(args, "lexicon", "model", "errors")
    phones = None
    if os.path.isfile(args.lattices) and storage.kind_of(args.lattices) == KIND:
        words = KeywordIndex.load(args.lattices)
    else:
        lattices = _noting_guesses(inputs[0])
        first = list(islice(lattices, 1))
        from latgen.lattice.base import holds_tokens

        has_tokens = bool(first and holds_tokens(first[0]))
        if has_tokens and (sounds or not _are_written(first[0])):
            if args.save_index or args.phones:
                raise console.UsageError("--save-index and --phones need LATTICES of words")
            only = PhoneIndex(chain(first, lattices), **sounds)
            return lambda text, seconds: only.search(text, seconds=seconds)
        if has_tokens and not args.phones:
            first += lattices
            phones = PhoneIndex(first)  # for near matches of words that no path spells
        words = KeywordIndex.build(chain(first, lattices), posterior_scale=args.posterior_scale)
    if args.save_index:
        words.save(args.save_index)
    if args.phones:
        phones = PhoneIndex(_noting_guesses(inputs[1]), **sounds)

    def search(text: str, seconds: float) -> "Hits":
        hits = words.search(text, case_sensitive=args.case_sensitive, seconds=seconds)
        return phones.search(text, seconds=seconds) if phones and hits.unknown else hits

    return search


def _are_written(lattice: "Lattice") -> bool:
    """Whether its tokens join into words as people write them."""
    from latgen.vocabulary.tokens import Tokens

    alignment, boundary = lattice.alignment, lattice.word_boundary
    return bool(
        alignment
        and boundary
        and Tokens(alignment.tokens, alignment.blank, None, boundary).are_written
    )


def _noting_guesses(lattices: lattice_files.Input) -> Iterator["Lattice"]:
    guesses = set()
    for lattice in lattices:
        if lattice.frames is None and lattice.num_arcs:
            guesses.add("some lattices have no times, so those of their hits are guesses")
        elif not lattice.frame_seconds:
            guesses.add("frames are taken to last 0.01 s; use --frame-seconds if they do not")
        yield lattice
    for guess in guesses:
        _log.warning(guess)


def run_search(args: argparse.Namespace) -> int:
    from latgen.formats.text import keywords as files
    from latgen.formats.text.transcripts import Segment, read_segments
    from latgen.metrics.keywords import Detection

    keywords = files.read_keywords(args.keywords, args.ids)
    excerpts = files.read_ecf(args.ecf) if args.ecf else []
    segments = read_segments(args.segments) if args.segments else {}
    inputs = [lattice_files.Input(args, path) for path in (args.lattices, args.phones) if path]
    search, channels = _searcher(args, inputs), {x.file: x.channel for x in reversed(excerpts)}
    seconds, results = sum((x.end - x.start) * x.weight for x in excerpts), []
    for name, text in keywords.texts.items():
        started = time.perf_counter()
        hits = search(text, seconds)
        if hits.unknown:
            _log.warning(
                f"keyword {name} is out of vocabulary: the lattices have no way to say"
                f" {examples(hits.unknown)}"
            )
        detections = []
        scores = hits.scores if args.format == "kwslist" else hits.posteriors
        for utterance, start, end, posterior, score in zip(
            *(x.tolist() for x in (*hits[:4], scores)), strict=True
        ):
            if posterior >= args.min_posterior:
                file, shift, _ = segments.get(utterance, Segment(utterance))
                detections.append(
                    Detection(
                        file,
                        channels.get(file, "1"),
                        start + shift,
                        end + shift,
                        score,
                        posterior > hits.threshold,
                    )
                )
        results.append((name, time.perf_counter() - started, len(hits.unknown), detections))
        if args.format != "kwslist":
            console.print_lines(_lines(name, text, hits, detections, args.format))
    if args.format == "kwslist":
        console.print_lines(
            files.kwslist_lines(Path(args.keywords).name, keywords.language, results)
        )
    return max(x.status for x in inputs)


def _lines(name: str, text: str, hits: "Hits", detections: list, kind: str) -> Iterator[str]:
    if kind == "text":
        return (
            f"{name} {x.file} {x.start:.2f} {x.end:.2f} {x.score:.4f} {'YES' if x.is_yes else 'NO'}"
            for x in detections
        )
    found = [
        dict(
            id=x.file,
            start=round(x.start, 3),
            end=round(x.end, 3),
            posterior=round(x.score, 6),
            decision=x.is_yes,
        )
        for x in detections
    ]
    entry = dict(
        keyword=name,
        text=text,
        out_of_vocabulary=hits.unknown,
        threshold=round(hits.threshold, 6),
        hits=found,
    )
    return iter([json.dumps(entry, ensure_ascii=False)])


def run_score(args: argparse.Namespace) -> int:
    from latgen.formats.text import keywords as files
    from latgen.lm.word_forms import fold_case
    from latgen.metrics.keywords import term_weighted_values

    keywords = files.read_keywords(args.kwlist, args.ids)
    detections = files.read_kwslist(args.kwslist)
    if extra := [name for name in detections if name not in keywords.texts]:
        _log.warning(
            f"{args.kwslist}: hits of keywords that are not listed are left out ({examples(extra)})"
        )
    fold = str if keywords.is_case_sensitive else fold_case
    values = term_weighted_values(
        keywords.texts, detections, files.read_rttm(args.rttm), files.read_ecf(args.ecf), fold
    )
    print(f"ATWV {values.actual:.4f} MTWV {values.maximum:.4f} at {values.threshold:.3f}")
    for name, (spoken, correct, false_alarms) in values.terms.items():
        print(
            f"{name} spoken {spoken} correct {correct} false-alarms {false_alarms} misses"
            f" {spoken - correct}"
        )
    return console.DONE
