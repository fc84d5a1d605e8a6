"""latgen transcribe"""

import argparse
from pathlib import Path
from typing import Any

from latgen import defaults
from latgen.atomic import write_text
from latgen.cli import console, flags, lattice_files
from latgen.cli.console import DONE, FAILED, UsageError
from latgen.errors import InputError

_SUBTITLES = ("srt", "vtt")


def register(commands: Any) -> None:
    parser = flags.add_command(commands, "transcribe", "turn audio into words", run)
    add = parser.add_argument
    add("audio", nargs="+", metavar="AUDIO", help="files, or folders to search for audio")
    add(
        "--format",
        choices=("text", "json", "ctm", "stm", *_SUBTITLES),
        default="text",
        help="json and ctm give each word's times and confidence (default: text)",
    )
    add(
        "--output-dir", type=Path, metavar="DIR", help="write a file per recording, named by its ID"
    )
    lattice_files.add_side_output(parser)

    group = parser.add_argument_group("model")
    add = group.add_argument
    add(
        "--model",
        metavar="M",
        help="a bundle, a torchaudio pipeline, a Hugging Face CTC model's name or folder, or a"
        " TorchScript or exported file (default: the shipped English bundle)",
    )
    add("--lm", metavar="FILE", help="an n-gram of words or of tokens: ARPA or compiled")
    add("--lexicon", metavar="FILE", help="'WORD [PROBABILITY] TOKEN...' lines")
    flags.add_unknown_flag(
        group,
        f"{defaults.UNKNOWN_PENALTY} for other people's models with no lexicon; inf forbids them",
    )
    add("--tokens", metavar="FILE", help="for a model in a file: its outputs' columns, in order")
    flags.add_blank_flag(group)
    add(
        "--sample-rate",
        type=flags.count,
        metavar="HZ",
        help="that a model in a file takes (default: 16000)",
    )
    flags.add_scale_flags(parser, "the model's")
    group = parser.add_argument_group("search")
    flags.add_beam_flags(group, ", or a bundle's own")
    flags.add_machine_flags(group)


def run(args: argparse.Namespace) -> int:
    lattice_files.check_output(args.lattices, [*args.audio, args.lm, args.lexicon, args.tokens])
    import torch

    from latgen.formats.recognized import WRITERS
    from latgen.pipeline.recognizer import Recognizer
    from latgen.pipeline.sources import list_sources

    sources = list_sources(args.audio, None)
    if args.format in _SUBTITLES and len(sources) > 1 and not args.output_dir:
        raise UsageError("subtitles of several recordings need --output-dir")
    if args.output_dir:
        args.output_dir.mkdir(parents=True, exist_ok=True)
    device = flags.chosen_device(args.device)
    if args.threads:
        torch.set_num_threads(args.threads)
    console.start_kernels()
    model_flags = ("lm", "lexicon", "unknown_penalty", "tokens", "blank", "sample_rate")
    options = flags.given(args, *model_flags, *flags.BEAMS, *flags.SCALES)
    recognizer = Recognizer.load(args.model, **options).to(device)

    errors: list[InputError] = []
    with (
        console.progress_bar("transcribing", " files", total=len(sources)) as bar,
        lattice_files.output(args.lattices, lambda: errors) as write_lattice,
    ):

        def fail(error: InputError) -> None:
            errors.append(error)
            console.report_error(str(error))
            bar.update()

        for transcript in recognizer.transcribe_each(sources, on_error=fail):
            lines = WRITERS[args.format](transcript)
            if args.output_dir:
                suffix = "txt" if args.format == "text" else args.format
                content = "".join(f"{line}\n" for line in lines)
                write_text(args.output_dir / f"{transcript.id}.{suffix}", content)
            else:
                console.print_lines(lines)
            write_lattice(transcript.lattice)
            bar.update()
    return FAILED if errors else DONE
