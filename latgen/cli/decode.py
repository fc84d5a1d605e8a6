"""latgen decode"""

import argparse
import json
from contextlib import ExitStack
from dataclasses import asdict, replace
from typing import Any

from latgen.atomic import write_text
from latgen.cli import console, flags, lattice_files
from latgen.cli.console import DONE, FAILED, UsageError
from latgen.cli.paths import OutputFile


def register(commands: Any) -> None:
    parser = flags.add_command(commands, "decode", "decode emissions into words and lattices", run)
    add = parser.add_argument
    add("graph", metavar="GRAPH", help="a graph or a bundle; default is the shipped one")
    add(
        "emissions",
        nargs="+",
        metavar="EMISSIONS",
        help=".npz of ID -> [frames, tokens]; also .npy, .pt, JSON, Kaldi ark or scp, or a folder",
    )
    lattice_files.add_side_output(parser)
    add(
        "--stats",
        type=OutputFile,
        metavar="FILE",
        help="write counts, the search's time and the engine as JSON",
    )
    add("--speakers", metavar="FILE", help="'ID SPEAKER' lines, for the lattices to carry")
    flags.add_hotwords_flag(parser)
    flags.add_output_flags(parser)
    flags.add_scale_flags(parser, "the graph's")

    group = parser.add_argument_group("search")
    flags.add_beam_flags(group)
    flags.add_search_limit_flags(group)
    add = group.add_argument
    add("--full-lattices", action="store_true", help="keep every start frame of each word")
    add(
        "--lattice-unit",
        choices=("word", "token"),
        default="word",
        help="token: the token-to-word lattice, with an arc per token (default: word)",
    )
    add(
        "--chunk-frames",
        type=flags.count,
        metavar="N",
        help="feed the streaming decoder N at a time",
    )
    add(
        "--no-look-ahead",
        action="store_true",
        help="prune without the coming frames, as a stream does",
    )
    add(
        "--sum-alignments",
        action=argparse.BooleanOptionalAction,
        help="score a text by all its alignments, not the best; slower (default: for subwords)",
    )
    flags.add_machine_flags(group)
    add("--batch-size", type=flags.count, default=128, metavar="N", help="(default: %(default)s)")


def run(args: argparse.Namespace) -> int:
    if args.format in ("ctm", "stm") and not args.frame_seconds:
        raise UsageError(f"--format {args.format} needs --frame-seconds")
    import torch

    from latgen.formats.text.transcripts import read_segments
    from latgen.fsa.engine import watch_usage
    from latgen.loading.graphs import named_graph
    from latgen.passes.first import Statistics, decode_files
    from latgen.search import Decoder

    device = flags.start_machine(args)
    threads = torch.get_num_threads()
    torch.set_num_threads(1)  # the cores go to utterances, not to torch's small operations
    options = flags.given(args, "frame_seconds", *flags.BEAMS, *flags.SEARCH_LIMITS, *flags.SCALES)
    if args.lattices:
        options |= flags.given(args, "full_lattices", "lattice_unit")
    else:
        options["lattice_beam"] = 0.0
    options["look_ahead"] = not args.no_look_ahead
    options |= flags.given(args, "sum_alignments")
    hotwords = flags.chosen_hotwords(args)
    graph, tuned = named_graph(args.graph)
    decoder = Decoder(graph, threads=threads, **tuned | options).to(device)

    speakers = read_segments(args.speakers) if args.speakers else {}
    statistics, metadata = Statistics(), {name: {"speaker": x[0]} for name, x in speakers.items()}
    with watch_usage() as usage, ExitStack() as outputs:
        bar = outputs.enter_context(console.progress_bar("decoding", " utterances"))
        write = outputs.enter_context(
            lattice_files.output(args.lattices, lambda: statistics.failed)
        )
        for paths in decode_files(
            decoder,
            args.emissions,
            args.batch_size,
            statistics,
            console.report_error,
            hotwords,
            args.chunk_frames,
        ):
            paths = replace(paths, lattice=replace(paths.lattice, metadata=metadata))
            write(paths.lattice)
            console.print_paths(paths, args.format)
            bar.update(len(paths))
    if args.stats:
        report = {"version": 1, **asdict(statistics), "threads": threads, "device": str(device)}
        write_text(args.stats, json.dumps(report | usage.report(), indent=2) + "\n")
    return FAILED if statistics.failed else DONE
