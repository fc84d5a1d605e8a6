"""latgen robust"""

import argparse
import json
import time
from typing import Any

from latgen import defaults
from latgen.atomic import write_text
from latgen.cli import console, flags, lattice_files
from latgen.cli.paths import OutputFile


def register(commands: Any) -> None:
    parser = flags.add_command(
        commands, "robust", "decode phone lattices into words and lattices", run
    )
    add = parser.add_argument
    add(
        "phones",
        metavar="PHONE_LATTICES",
        help="from decode, with a graph whose words are the phones",
    )
    add("graph", metavar="GRAPH", help="a graph or a bundle; default is the shipped one")
    add("--words", metavar="FILE", help="symbol table, for lattices that hold ids")
    add(
        "--mode",
        choices=("baseline", "filler", "indels", "single-error"),
        default="single-error",
        help="(default: %(default)s)",
    )
    flags.add_errors_flag(add)
    add("--rules", metavar="FILE", help="pronunciation rules")
    add(
        "--lm",
        action="append",
        default=[],
        metavar="LM",
        help="as for rescore, after the graph's own",
    )
    lattice_files.add_side_output(parser, "-o", "--output")
    add(
        "--stats",
        type=OutputFile,
        metavar="FILE",
        help="write counts and the search's time as JSON",
    )
    flags.add_output_flags(parser)
    flags.add_scale_flags(parser, "1, 1 and 0")
    group = parser.add_argument_group("search")
    flags.add_beam_flags(group, default=defaults.ROBUST_BEAM)
    flags.add_machine_flags(group)


def run(args: argparse.Namespace) -> int:
    from latgen.loading.graphs import named_graph
    from latgen.loading.robust_decoder import RobustDecoder
    from latgen.passes.rescorers import make_rescorers, named_lms
    from latgen.passes.second import SecondPass

    device = flags.start_machine(args)
    options = flags.given(args, "mode", "errors", "rules", *flags.BEAMS, *flags.SCALES)
    options |= {} if args.lattices or args.lm else {"lattice_beam": 0.0}
    graph, _ = named_graph(args.graph)
    decoder = RobustDecoder(graph, **options).to(device)
    phones, utterances, seconds = lattice_files.Input(args, args.phones), 0, 0.0
    rescorers = make_rescorers(named_lms(args.lm), {}, bool(args.lattices), graph.tokens.names)
    second_pass = SecondPass(rescorers, phones.fail)
    with lattice_files.output(args.lattices, lambda: phones.status) as write:
        for lattice in phones:
            started = time.perf_counter()
            paths = second_pass(decoder(lattice, on_error=phones.fail)).best_path()
            utterances += len(paths.texts)
            seconds += time.perf_counter() - started
            write(paths.lattice)
            console.print_paths(paths, args.format)
    if args.stats:
        report = {
            "version": 1,
            "utterances": utterances,
            "failed": phones.count - utterances,
            "search_seconds": seconds,
        }
        write_text(args.stats, json.dumps(report, indent=2) + "\n")
    return phones.status
