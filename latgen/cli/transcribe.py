"""latgen transcribe"""

import argparse
from bisect import insort
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from latgen import defaults
from latgen.atomic import write_text
from latgen.cli import console, flags, lattice_files
from latgen.cli.console import DONE, FAILED, UsageError
from latgen.cli.listen import listen
from latgen.cli.paths import OutputFile, OutputFolder, prepare_folder
from latgen.cli.statistics import transcription_totals
from latgen.errors import InputError, OnError

_SUBTITLES = ("srt", "vtt")


def register(commands: Any) -> None:
    parser = flags.add_command(commands, "transcribe", "turn audio into words", run)
    add = parser.add_argument
    add(
        "audio",
        nargs="*",
        metavar="AUDIO",
        help="files, or folders to search for audio; - streams a recording, or raw 16-bit samples,"
        " from standard input",
    )
    add(
        "--format",
        choices=("text", "json", "ctm", "stm", *_SUBTITLES),
        default="text",
        help="json and ctm give each word's times and confidence (default: text)",
    )
    add(
        "--output-dir", type=Path, metavar="DIR", help="write a file per recording, named by its ID"
    )
    add(
        "--split",
        choices=("channels", "tracks"),
        help="transcribe each apart, as for a call with a speaker on each channel (default: mix the"
        " first track's channels)",
    )
    lattice_files.add_side_output(parser)
    add(
        "--stats",
        type=OutputFile,
        metavar="FILE",
        help="write counts, the time and the engine as JSON",
    )
    flags.add_hotwords_flag(parser)
    add = parser.add_argument_group("streaming").add_argument
    add(
        "--input-rate",
        type=flags.count,
        default=16_000,
        metavar="HZ",
        help="of raw samples (default: %(default)s)",
    )
    add(
        "--partials",
        action="store_true",
        help="show words on standard error before their utterance ends",
    )

    add = parser.add_argument_group("your own words").add_argument
    add(
        "--text",
        action="append",
        metavar="FILE",
        help="prose on the subject of the speech, from a sentence to millions; may be repeated",
    )
    add(
        "--text-weight",
        type=flags.share,
        metavar="W",
        help="its share of the LM where the speech resembles it (default: fitted on held-out"
        " sentences)",
    )
    add("--prompt", metavar="TEXT", help="for Whisper: text that the speech seems to follow")
    add(
        "--grammar",
        metavar="FST",
        help="for an attention model: an OpenFst acceptor of the only word sequences to find",
    )
    add("--pronunciations", metavar="FILE", help="'WORD TOKEN...' lines to add to the lexicon")
    add(
        "--save-model",
        type=OutputFolder,
        metavar="DIR",
        help="write a model for --model; AUDIO may then be left out",
    )

    group = parser.add_argument_group("model")
    add = group.add_argument
    add(
        "--model",
        metavar="M",
        help="a bundle, a folder of ONNX files, a torchaudio pipeline, a Hugging Face model's"
        " name or folder, such as openai/whisper-base,"
        " or a TorchScript or exported file (default: the shipped English"
        " bundle)",
    )
    add(
        "--lm",
        metavar="FILE",
        help="an n-gram of words or of tokens: ARPA, KenLM or compiled; 'default' is the shipped"
        " English one",
    )
    add("--lexicon", metavar="FILE", help="'WORD [PROBABILITY] TOKEN...' lines")
    add("--tokens", metavar="FILE", help="for a model in a file: its outputs' columns, in order")
    flags.add_token_flags(group)
    add(
        "--sample-rate",
        type=flags.count,
        metavar="HZ",
        help="that a model in a file takes (default: 16000)",
    )
    add(
        "--rescore-lm",
        action="append",
        metavar="LM",
        help="for a second pass, in place of a bundle's own: 'default' for the shipped LSTM, a"
        " Hugging Face causal LM's name or folder, or an n-gram; several apply in turn",
    )
    add(
        "--rescore-weight",
        type=flags.share,
        action="append",
        metavar="W",
        help="of each such LM (default: as for rescore --weight)",
    )
    add("--no-rescore", action="store_true", help="skip the bundle's second pass, with its LSTM")
    add(
        "--adapt",
        action="store_true",
        help="first adapt the model to each file's speaker, from its own words",
    )
    add("--speakers", metavar="FILE", help="'ID SPEAKER' lines: adapt once to each speaker's files")
    flags.add_scale_flags(parser, "the model's")
    group = parser.add_argument_group("search")
    flags.add_beam_flags(
        group,
        f", {defaults.TRANSDUCER_BEAM:g} for a transducer, {defaults.ATTENTION_BEAM} hypotheses for"
        " an attention model, or a bundle's own",
    )
    flags.add_search_limit_flags(group)
    group.add_argument(
        "--ilm-scale",
        type=flags.share,
        metavar="S",
        help="how much of a transducer's internal LM to take off (default: 0 with no LM)",
    )
    flags.add_machine_flags(group)


def run(args: argparse.Namespace) -> int:
    if not (args.audio or args.save_model):
        raise UsageError("the following arguments are required: AUDIO")
    words = [*(args.text or ()), args.pronunciations, args.hotwords]
    if args.rescore_lm and args.no_rescore:
        raise UsageError("--rescore-lm cannot go with --no-rescore")
    if args.rescore_weight and len(args.rescore_weight) != len(args.rescore_lm or ()):
        raise UsageError("give --rescore-weight once for each --rescore-lm, or not at all")
    is_stream = "-" in args.audio
    if args.stats and is_stream:
        raise UsageError("--stats is for files, not for standard input")
    if is_stream and (args.audio[1:] or args.adapt or args.speakers or args.output_dir):
        raise UsageError(
            "standard input goes with no other audio, --adapt, --speakers or --output-dir"
        )
    if is_stream and args.split == "tracks":
        raise UsageError("--split tracks is for files, not for standard input")
    if is_stream and "-" in words:
        raise UsageError("standard input cannot hold both the audio and a text")
    from latgen.cli.warm_up import warm_up
    from latgen.formats.audio.sources import list_sources, split_sources
    from latgen.formats.text.recognized import recording_lines
    from latgen.inference.recognizer import Recognizer

    sources = [] if is_stream or not args.audio else list_sources(args.audio, None)
    hotwords = flags.chosen_hotwords(args)
    if args.format in _SUBTITLES and len(sources) > 1 and not args.output_dir:
        raise UsageError("subtitles of several recordings need --output-dir")
    suffix = "txt" if args.format == "text" else args.format
    if args.output_dir:
        prepare_folder(args.output_dir, (f"{source.id}.{suffix}" for source in sources), args)
    device = flags.start_machine(args)
    warm_up(args.model, device, rescores=not args.no_rescore)
    model_flags = ("lm", "lexicon", "unknown_penalty", "tokens", "blank", "sample_rate")
    options = flags.given(args, *model_flags, "separator", "language", *flags.BEAMS, *flags.SCALES)
    options |= flags.given(args, "ilm_scale", *flags.SEARCH_LIMITS)
    options |= flags.given(args, "text", "text_weight", "pronunciations")
    options |= flags.given(args, "rescore_lm", "rescore_weight", "prompt", "grammar")
    with console.waiting("compiling the text" if args.text else "loading the model"):
        recognizer = Recognizer.load(args.model, rescore=not args.no_rescore, **options)
    if args.save_model:
        recognizer.save(args.save_model)
    recognizer.to(device)
    if is_stream:
        return listen(args, recognizer, hotwords)

    errors: list[InputError] = []
    parts = split_sources(sources, args.split)
    with (
        transcription_totals(args.stats, device) as totals,
        console.job_bar("transcribing", len(parts)) as skip,
        lattice_files.output(args.lattices, lambda: errors) as write_lattice,
    ):

        def fail(error: InputError) -> None:
            errors.append(error)
            totals.failed += 1
            console.report_error(str(error))
            skip(1)

        transcripts = _transcripts(args, recognizer, parts, hotwords, fail)
        for channels in _by_recording(transcripts, Counter(part.id for part in parts)):
            lines = recording_lines(channels, args.format)
            if args.output_dir:
                content = "".join(f"{line}\n" for line in lines)
                write_text(args.output_dir / f"{channels[0].id}.{suffix}", content)
            else:
                console.print_lines(lines)
            for transcript in channels:
                write_lattice(transcript.lattice)
                totals.add(transcript)
    return FAILED if errors else DONE


def _transcripts(
    args: argparse.Namespace, recognizer: Any, sources: list[Any], hotwords: Any, fail: OnError
) -> Iterator[Any]:
    if not (args.adapt or args.speakers):
        yield from recognizer.transcribe_each(sources, hotwords=hotwords, on_error=fail)
        return
    for own in _by_speaker(sources, args.speakers):
        yield from recognizer.adapted(own).transcribe_each(own, hotwords=hotwords, on_error=fail)


def _by_speaker(sources: list[Any], path: str | None) -> list[list[Any]]:
    """A file or a channel that is not listed is its own speaker."""
    from latgen.formats.text.transcripts import read_segments
    from latgen.lattice.transcript import channel_id

    speakers, groups = read_segments(path) if path else {}, dict[object, list[Any]]()
    for source in sources:
        name = channel_id(source.id, source.channel)
        groups.setdefault(speakers[name][0] if name in speakers else source, []).append(source)
    return list(groups.values())


def _by_recording(transcripts: Iterable[Any], counts: Mapping[str, int]) -> Iterator[list[Any]]:
    """Each recording's channels, once all `counts` of them are there. If one fails, the others
    come at the end."""
    waiting: dict[str, list[Any]] = {}
    for transcript in transcripts:
        channels = waiting.setdefault(transcript.id, [])
        insort(channels, transcript, key=lambda x: x.channel)
        if len(channels) == counts[transcript.id]:
            yield waiting.pop(transcript.id)
    yield from waiting.values()
