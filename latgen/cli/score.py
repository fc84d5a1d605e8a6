"""latgen score"""

import argparse
from itertools import chain
from typing import Any

from latgen.atomic import write_text
from latgen.cli import flags
from latgen.cli.console import DONE
from latgen.cli.paths import OutputFile, OutputOrPrinted
from latgen.errors import InputError


def register(commands: Any) -> None:
    parser = flags.add_command(
        commands, "score", "print the word error rate, as sclite counts it", run
    )
    add = parser.add_argument
    add(
        "references",
        metavar="REF",
        help="'ID word word ...' lines, plain text, TRN, STM, subtitles, a table or a TextGrid",
    )
    add(
        "hypotheses",
        metavar="HYP",
        help="as REF, or CTM; - is standard input",
    )
    add("--cer", action="store_true", help="also the character error rate, without spaces")
    add(
        "--normalize",
        action="store_true",
        help="leave out punctuation and marks such as [music], part words at hyphens, and take all"
        " apostrophes as one",
    )
    add(
        "--normalize-english",
        action="store_true",
        help="as Whisper's published figures do, so that 50 equals fifty; needs the extra 'models'",
    )
    add(
        "--ids",
        choices=["first", "last", "none"],
        help="where each line has its ID; with none, lines are paired in order (default: as found)",
    )
    add(
        "--report",
        type=OutputOrPrinted,
        metavar="FILE",
        help="write the alignments and the commonest errors; - prints them",
    )
    add(
        "--compare",
        metavar="HYP2",
        help="a second system, with a paired bootstrap of the difference",
    )
    add(
        "--optional-words",
        action="store_true",
        help="a word in parentheses in STM or TRN may be left out",
    )
    add(
        "--plot",
        type=OutputFile,
        metavar="SVG",
        help="for a CTM with confidences: the false-accept curve and the calibration",
    )
    add(
        "--curve",
        type=OutputFile,
        metavar="FILE",
        help="that curve as 'THRESHOLD FALSE-ACCEPTS FALSE-REJECTS' lines",
    )
    flags.add_case_flag(parser)


def run(args: argparse.Namespace) -> int:
    from latgen.evaluation.scoring import (
        Pairs,
        References,
        align_pairs,
        in_english,
        normalized,
        warn_of_punctuation,
    )
    from latgen.metrics.comparison import errors_in, paired_bootstrap, report_lines

    references = References(args.references, optional_words=args.optional_words, ids=args.ids)

    def read_pairs(path: str) -> Pairs:
        pairs = references.pair_with(path)
        if args.normalize_english:
            return in_english(pairs)
        return normalized(pairs) if args.normalize else pairs

    pairs = read_pairs(args.hypotheses)
    alignments = align_pairs(pairs, case_sensitive=args.case_sensitive)
    errors = errors_in(chain(*alignments.values()))
    print(errors)
    if not (args.normalize or args.normalize_english):
        warn_of_punctuation(pairs, alignments, "--normalize", case_sensitive=args.case_sensitive)
    if args.cer:
        spelled = align_pairs(pairs, case_sensitive=args.case_sensitive, characters=True)
        print(str(errors_in(chain(*spelled.values()))).replace("WER", "CER"))
    _report_confidences(args, alignments)
    if args.compare:
        others = align_pairs(read_pairs(args.compare), case_sensitive=args.case_sensitive)
        common = [name for name in alignments if name in others] or [""]
        difference = paired_bootstrap(
            *([errors_in(x.get(name, [])) for name in common] for x in (alignments, others))
        )
        print(f"{args.compare}: {errors_in(chain(*others.values()))}")
        print(
            f"difference {difference} at 95%; it has fewer errors in"
            f" {difference.chance_better:.1%} of resamples"
        )
    if args.report:
        report = "".join(f"{line}\n" for line in report_lines(alignments))
        print(report, end="") if args.report == "-" else write_text(args.report, report)
    return DONE


def _report_confidences(args: argparse.Namespace, alignments: dict[str, list]) -> None:
    from latgen.formats.report.plots import confidence_svg
    from latgen.metrics.confidences import Judged

    judged = Judged.of(chain(*alignments.values()))
    if judged is None:
        if args.plot or args.curve:
            raise InputError(
                "--plot and --curve need a CTM with a confidence on every word", args.hypotheses
            )
        return
    print(judged)
    if args.plot:
        write_text(args.plot, confidence_svg(judged))
    if args.curve:
        write_text(args.curve, "".join(f"{a:g} {b:.5f} {c:.5f}\n" for a, b, c in judged.curve))
