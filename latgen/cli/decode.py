"""latgen decode"""

import argparse
import json
from contextlib import ExitStack
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from latgen import defaults
from latgen.atomic import atomic_path, check_writable
from latgen.cli import console, flags
from latgen.cli.console import DONE, FAILED, UsageError

if TYPE_CHECKING:
    import torch

# Names that promise another tool's format.
_FOREIGN_SUFFIXES = (".slf", ".ark", ".scp", ".fst", ".txt", ".gz")


def register(commands: Any) -> None:
    parser = flags.add_command(commands, "decode", "decode emissions into words and lattices", run)
    add = parser.add_argument
    add("graph", metavar="GRAPH")
    add(
        "emissions",
        nargs="+",
        metavar="EMISSIONS",
        help=".npz of ID -> [frames, tokens]; also .npy, .pt, JSON, Kaldi ark or scp, or a folder",
    )
    add("--lattices", metavar="OUT", help="also write lattices")
    add("--stats", metavar="FILE", help="write counts and the search's time as JSON")
    flags.add_output_flags(parser)
    flags.add_scale_flags(parser, "1, 1 and 0")

    add = parser.add_argument_group("search").add_argument
    add(
        "--beam",
        type=flags.beam,
        default=defaults.BEAM,
        metavar="B",
        help="wider is slower and more accurate (default: %(default)s)",
    )
    add(
        "--max-active",
        type=flags.count,
        default=defaults.MAX_ACTIVE,
        metavar="N",
        help="the most hypotheses extended per frame (default: %(default)s)",
    )
    add(
        "--lattice-beam",
        type=flags.beam_or_zero,
        default=defaults.LATTICE_BEAM,
        metavar="B",
        help="wider makes larger lattices (default: %(default)s)",
    )
    add("--full-lattices", action="store_true", help="keep every start frame of each word")
    add(
        "--lattice-unit",
        choices=("word", "token"),
        default="word",
        help="token: the token-to-word lattice, with an arc per token (default: word)",
    )
    add("--threads", type=flags.count, metavar="N", help="(default: one per core)")
    add("--batch-size", type=flags.count, default=128, metavar="N", help="(default: %(default)s)")
    add("--device", default="cpu", metavar="D", help="cpu, cuda or cuda:N (default: cpu)")


def run(args: argparse.Namespace) -> int:
    _check_usage(args)
    import torch

    from latgen.formats.lattices import lattice_writer
    from latgen.graph import Graph
    from latgen.pipeline.decoding import Statistics, decode_files
    from latgen.search import Decoder

    device = _device(args.device)
    threads = args.threads or torch.get_num_threads()
    torch.set_num_threads(1)  # the cores go to utterances, not to torch's small operations
    console.start_kernels()
    decoder = Decoder(
        Graph.load(args.graph),
        threads=threads,
        beam=args.beam,
        max_active=args.max_active,
        lattice_beam=args.lattice_beam if args.lattices else 0.0,
        frame_seconds=args.frame_seconds,
        full_lattices=args.full_lattices,
        lattice_unit=args.lattice_unit if args.lattices else "word",
        **flags.given_scales(args),
    ).to(device)

    statistics = Statistics()
    with ExitStack() as outputs:
        bar = outputs.enter_context(console.progress_bar("decoding", " utterances"))
        write = None
        for paths in decode_files(
            decoder, args.emissions, args.batch_size, statistics, console.report_error
        ):
            if args.lattices and len(paths):
                # Opened late, so that a run in which everything fails keeps the old file.
                write = write or outputs.enter_context(lattice_writer(args.lattices))
                write(paths.lattice)
            console.print_paths(paths, args.format)
            bar.update(len(paths))
        if args.lattices and not write and not statistics.failed:
            outputs.enter_context(lattice_writer(args.lattices))
    if args.stats:
        with atomic_path(args.stats) as partial:
            report = {"version": 1, **asdict(statistics), "threads": threads, "device": str(device)}
            partial.write_text(json.dumps(report, indent=2) + "\n")
    return FAILED if statistics.failed else DONE


def _check_usage(args: argparse.Namespace) -> None:
    if args.format == "ctm" and not args.frame_seconds:
        raise UsageError("--format ctm needs --frame-seconds")
    if args.lattices and args.lattices.endswith(_FOREIGN_SUFFIXES):
        raise UsageError(
            f"{args.lattices} is named like another format; lattices are written in latgen's own,"
            " so use a name such as out.lat"
        )
    for output in filter(None, (args.lattices, args.stats)):
        check_writable(output, inputs=[args.graph, *args.emissions])


def _device(name: str) -> "torch.device":
    import torch

    try:
        device = torch.device(name)
    except RuntimeError:
        device = torch.device("meta")
    if device.type not in ("cpu", "cuda"):
        raise UsageError(f"--device must be cpu, cuda or cuda:N, not {name!r}")
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise UsageError(f"--device {name}: torch sees {torch.cuda.device_count()} GPUs")
    return device
