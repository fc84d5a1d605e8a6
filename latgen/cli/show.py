"""latgen show"""

import argparse
from pathlib import Path
from typing import Any

from latgen.cli import flags, lattice_files
from latgen.cli.paths import OutputFile
from latgen.errors import InputError


def register(commands: Any) -> None:
    parser = flags.add_command(
        commands, "show", "write an HTML page of transcripts, networks and lattices", run
    )
    lattice_files.add_input(parser)
    add = parser.add_argument
    add("-o", "--output", type=OutputFile, required=True, metavar="OUT.html")
    add("--references", metavar="REF", help="'ID word word ...' lines, to mark the errors")
    add(
        "--audio",
        nargs="+",
        metavar="AUDIO",
        help="files named by the IDs, or folders; they go into the page",
    )
    flags.add_frame_flag(parser)
    flags.add_posterior_flag(parser)


def run(args: argparse.Namespace) -> int:
    from latgen.evaluation.lattice_views import sections_of
    from latgen.formats.audio.sources import list_sources
    from latgen.formats.compression import open_output
    from latgen.formats.report.page import page_parts
    from latgen.formats.text.transcripts import read_transcripts

    references = read_transcripts(args.references) if args.references else None
    audio = {source.id: source for source in list_sources(args.audio, None)} if args.audio else None
    lattices = lattice_files.Input(args)
    sections = sections_of(lattices, args.posterior_scale, references, audio, lattices.fail)
    with open_output(args.output) as page:
        page.writelines(part.encode() for part in page_parts(Path(args.lattices).name, sections))
        if lattices.status and not lattices.count:
            raise InputError("has no lattice to show", args.lattices)
    return lattices.status
