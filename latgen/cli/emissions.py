"""latgen emissions"""

import argparse
import logging
from collections.abc import Iterator
from itertools import chain
from typing import TYPE_CHECKING, Any

from latgen.atomic import check_writable
from latgen.cli import console, ctc_model, flags
from latgen.cli.console import DONE, FAILED
from latgen.cli.paths import OutputFile
from latgen.errors import InputError, describe

if TYPE_CHECKING:
    from torch import Tensor

_log = logging.getLogger(__name__)


def register(commands: Any) -> None:
    parser = flags.add_command(commands, "emissions", "write a CTC model's scores of audio", run)
    add = parser.add_argument
    add("audio", nargs="+", metavar="AUDIO", help="files, or folders to search for audio")
    add(
        "-o",
        "--output",
        type=OutputFile,
        required=True,
        metavar="OUT.npz",
        help="gets log-probabilities [frames, tokens] under each recording's ID",
    )
    add(
        "--write-tokens",
        type=OutputFile,
        metavar="FILE",
        help="also write the columns' tokens, for compile",
    )
    ctc_model.add_flags(parser.add_argument_group("model"))
    flags.add_machine_flags(parser)


def run(args: argparse.Namespace) -> int:
    from latgen.families.emissions import score_audio
    from latgen.formats.audio.sources import list_sources
    from latgen.formats.emissions.npz import npz_writer
    from latgen.formats.text.tokens import write_tokens

    sources = list_sources(args.audio, None)
    check_writable(args.output)  # now that the folders' files are known
    recognizer = ctc_model.load(args, "computing emissions")
    model, errors = recognizer.acoustic, list[Exception]()

    def scored() -> Iterator[tuple[str, "Tensor"]]:
        for source in console.progress_bar("scoring", " files", iterable=sources):
            try:
                yield source.id, score_audio(model, source, None, recognizer.decoder.device)
            except (InputError, OSError) as error:
                errors.append(error)
                console.report_error(describe(error))

    utterances = scored()
    if (first := next(utterances, None)) is None:
        return FAILED  # an older file is not replaced by an empty one
    with npz_writer(args.output) as write:
        for name, scores in chain([first], utterances):
            write(name, scores)
    if args.write_tokens:
        write_tokens(args.write_tokens, model.tokens)
    _log.info(f"for times in seconds, decode these with --frame-seconds {model.frame_seconds:g}")
    return FAILED if errors else DONE
