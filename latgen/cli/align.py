"""latgen align"""

import argparse
import logging
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

from latgen.atomic import write_text
from latgen.cli import console, ctc_model, flags, lattice_files
from latgen.cli.console import DONE, FAILED, UsageError
from latgen.cli.paths import prepare_folder
from latgen.errors import InputError, describe

if TYPE_CHECKING:
    from latgen.lattice.aligned_text import AlignedText

_log = logging.getLogger(__name__)

_BATCH = 64
_SHOWN_LETTERS = 60
_LINE_FORMATS = ("json", "ctm")  # these can hold several recordings in one file
_AUDIO_FLAGS = (*ctc_model.NAMES, "lexicon", "output_dir")
_SCORE_FLAGS = ("frame_seconds", "lattices", *flags.SCALES)
_USAGE = """latgen align AUDIO TRANSCRIPT [options]
       latgen align FOLDER [TRANSCRIPTS] [options]
       latgen align GRAPH EMISSIONS REF [options]"""
_INPUTS = """A TRANSCRIPT is plain text, Markdown, HTML, CSV, a TextGrid, or subtitles, which
--format srt or vtt retimes. Each recording in a FOLDER goes with the transcript of its name, beside
it or in the folder TRANSCRIPTS; that may also be one table, or a file of 'ID text' lines.
With three arguments, the EMISSIONS are as for decode, and REF has 'ID word word ...' lines, of
which every word is placed."""


def register(commands: Any) -> None:
    parser = flags.add_command(
        commands, "align", "find when each word of a transcript is spoken", run
    )
    parser.usage, parser.description = _USAGE, f"{parser.description} {_INPUTS}"
    add = parser.add_argument
    for name, metavar in (("first", "GRAPH"), ("second", "EMISSIONS"), ("third", "REF")):
        # With nargs="?", argparse would allow no flag between them.
        add(name, metavar=metavar, help=argparse.SUPPRESS).required = False
    add(
        "--format",
        choices=(*_LINE_FORMATS, "textgrid", "srt", "vtt"),
        help="(default: ctm, or json for emissions without --frame-seconds)",
    )
    flags.add_machine_flags(parser)

    group = parser.add_argument_group("with audio")
    add = group.add_argument
    add(
        "--output-dir", type=Path, metavar="DIR", help="write a file per recording, named by its ID"
    )
    add("--lexicon", metavar="FILE", help="'WORD TOKEN...' lines, which count before the model's")
    ctc_model.add_flags(group)

    group = parser.add_argument_group("with a graph and emissions")
    flags.add_frame_flag(group)
    lattice_files.add_side_output(group)
    flags.add_scale_flags(parser, "the graph's")


def run(args: argparse.Namespace) -> int:
    if args.first is None:
        raise UsageError("give AUDIO TRANSCRIPT, a FOLDER of such pairs, or GRAPH EMISSIONS REF")
    has_audio = args.third is None
    for name in flags.given(args, *(_SCORE_FLAGS if has_audio else _AUDIO_FLAGS)):
        form = "GRAPH EMISSIONS REF" if has_audio else "AUDIO TRANSCRIPT"
        raise UsageError(f"--{name.replace('_', '-')} goes only with latgen align {form}")
    return _align_audio(args) if has_audio else _align_emissions(args)


def _align_audio(args: argparse.Namespace) -> int:
    from latgen.alignment.aligner import align_audio
    from latgen.alignment.pairs import list_pairs
    from latgen.formats.text.aligned import aligned_lines
    from latgen.formats.text.lexicon import read_pronunciations

    kind = args.format or "ctm"
    suffix = "TextGrid" if kind == "textgrid" else kind
    pairs = list_pairs(Path(args.first), Path(args.second) if args.second else None)
    if len(pairs) > 1 and kind not in _LINE_FORMATS and not args.output_dir:
        raise UsageError(f"--format {kind} of several recordings needs --output-dir")
    if args.output_dir:
        prepare_folder(args.output_dir, (f"{x.source.id}.{suffix}" for x in pairs), args)
    recognizer = ctc_model.load(args, "alignment")
    model, graph = recognizer.acoustic, recognizer.decoder.graph
    lexicon = read_pronunciations(args.lexicon, graph.tokens) if args.lexicon else None
    status = DONE
    for source, read_transcript in console.progress_bar("aligning", " files", iterable=pairs):
        try:
            transcript = read_transcript()
            aligned = align_audio(
                model, graph, source, transcript.text, None, lexicon, recognizer.decoder.device
            )
        except (InputError, OSError) as error:
            console.report_error(describe(error))
            status = FAILED
            continue
        _report_gaps(aligned)
        lines = aligned_lines(aligned, transcript, kind)
        if args.output_dir:
            write_text(args.output_dir / f"{aligned.id}.{suffix}", "".join(f"{x}\n" for x in lines))
        else:
            console.print_lines(lines)
    return status


def _report_gaps(aligned: "AlignedText") -> None:
    unspoken = [word for word in aligned.words if not word.spoken]
    if unspoken:
        doubt = "; is this the recording's transcript, in the model's language?"
        _log.warning(
            f"{aligned.id}: {len(unspoken):,} of the {len(aligned.words):,} words were not heard,"
            f" first {unspoken[0].text[:_SHOWN_LETTERS]!r} at {unspoken[0].start:.1f} s"
            + (doubt if 2 * len(unspoken) > len(aligned.words) else "")
        )
    if aligned.untranscribed:
        seconds = sum(end - start for start, end in aligned.untranscribed)
        first = aligned.untranscribed[0][0]
        _log.warning(
            f"{aligned.id}: {seconds:.1f} s of speech have no text, first at {first:.1f} s"
        )


def _align_emissions(args: argparse.Namespace) -> int:
    graph_path, emissions_path, references_path = args.first, args.second, args.third
    if args.format not in (None, *_LINE_FORMATS):
        raise UsageError(f"--format {args.format} goes only with latgen align AUDIO TRANSCRIPT")
    if args.format == "ctm" and not args.frame_seconds:
        raise UsageError("--format ctm needs --frame-seconds")
    from latgen.formats.emissions.files import read_utterances
    from latgen.formats.text.listings import read_listing
    from latgen.loading.graphs import named_graph
    from latgen.search import Decoder

    references, errors = read_listing(references_path), []
    options = flags.given(args, "frame_seconds", *flags.SCALES)
    graph, tuned = named_graph(graph_path)
    tuned.pop("beam", None)  # that was tuned for recognition
    options = tuned | options
    decoder = Decoder(graph, **options).to(flags.start_machine(args))

    def fail(error: object) -> None:
        errors.append(error)
        console.report_error(str(error))

    utterances = read_utterances([emissions_path], fail)
    with lattice_files.output(args.lattices, lambda: errors) as write:
        while batch := {name: scores for _, name, scores in islice(utterances, _BATCH)}:
            for name in batch.keys() - references.keys():
                fail(f"{references_path}: there is no transcript for utterance {name}")
            names = [name for name in batch if name in references]
            texts = [" ".join(references[name]) for name in names]
            lattice = decoder.align(
                [batch[name] for name in names], None, texts, ids=names, on_error=fail
            )
            write(lattice)
            console.print_paths(
                lattice.best_path(), args.format or ("ctm" if args.frame_seconds else "json")
            )
    return FAILED if errors else DONE
