"""latgen consensus"""

import argparse
import json
import os
from collections.abc import Iterator
from dataclasses import asdict, replace
from functools import partial
from typing import TYPE_CHECKING, Any

from latgen.cli import console, flags, lattice_files
from latgen.errors import InputError

if TYPE_CHECKING:
    from latgen.consensus import Calibration, ConfusionNetwork
    from latgen.lattice import Lattice


def register(commands: Any) -> None:
    summary = "print the likeliest word of each slot, for one system's lattices or several"
    parser = flags.add_command(commands, "consensus", summary, run)
    lattice_files.add_input(parser, several=True)
    add = parser.add_argument
    add(
        "--format",
        choices=("text", "json", "ctm", "mesh"),
        default="text",
        help="json and ctm give times and confidences; mesh is SRILM's (default: text)",
    )
    flags.add_frame_flag(parser)
    flags.add_posterior_flag(parser)
    add(
        "--calibration",
        metavar="FILE",
        help="from `latgen tune`, or a bundle; 'default' is the shipped one's",
    )
    add("--baseline", choices=("best", "longest", "random"), default="best", help="(default: best)")
    add("--no-times", action="store_true", help="align by approximate locations")
    add("--min-posterior", type=flags.share, default=0.0, metavar="P", help="prune the network")
    add("--max-rank", type=flags.count, metavar="N", help="keep each slot's N likeliest words")
    flags.add_weights_flag(parser)


def run(args: argparse.Namespace) -> int:
    from latgen.formats.lattice.mesh import mesh_lines
    from latgen.loading.bundle import read_calibration

    weights = flags.chosen_weights(args)
    systems = [lattice_files.Input(args, path) for path in args.lattices]
    calibration = read_calibration(args.calibration) if args.calibration else None
    scale = (
        calibration.posterior_scale
        if calibration and args.posterior_scale is None
        else args.posterior_scale
    )
    for network, lattice in _networks(args, systems, weights, scale):
        if args.min_posterior or args.max_rank:
            network = network.prune(posterior=args.min_posterior, rank=args.max_rank)
        console.print_lines(
            mesh_lines(network)
            if args.format == "mesh"
            else _lines(network, lattice, args.format, calibration)
        )
    return max(system.status for system in systems)


def _networks(
    args: argparse.Namespace,
    systems: list[lattice_files.Input],
    weights: list[float],
    scale: float | None,
) -> Iterator[tuple["ConfusionNetwork", "Lattice | None"]]:
    """Each with its lattice, if that is one system's and so has the acoustic scores."""
    from latgen.consensus.pivot import confusion_network, flattened
    from latgen.formats.lattice.mesh import is_mesh, read_meshes
    from latgen.lattice.systems import joined_systems

    console.start_kernels()
    if len(systems) == 1 and os.path.isfile(systems[0].path) and is_mesh(systems[0].path):
        yield from ((network, None) for network in read_meshes(systems[0].path))
        return
    lattices: Any = systems[0]
    if len(systems) > 1:  # each system is scaled before it gets its share
        lattices, scale = joined_systems(systems, weights, partial(flattened, scale=scale)), 1.0
    for lattice in lattices:
        network = confusion_network(
            lattice, posterior_scale=scale, baseline=args.baseline, use_times=not args.no_times
        )
        yield network, lattice if len(systems) == 1 else None


def _lines(
    network: "ConfusionNetwork",
    lattice: "Lattice | None",
    kind: str,
    calibration: "Calibration | None",
) -> Iterator[str]:
    from latgen.consensus.calibration import with_confidences
    from latgen.consensus.network import has_frames
    from latgen.formats.text.transcripts import ctm_line, text_line

    sentences = network.consensus()
    if calibration and lattice:
        sentences = with_confidences(sentences, lattice.best_path(), calibration)
    elif calibration:
        sentences = [list(map(calibration, words)) for words in sentences]
    for name, words in zip(network.ids, sentences, strict=True):
        words = [replace(x, confidence=round(x.confidence, 6)) for x in words]
        text = " ".join(word.text for word in words)
        if kind == "text":
            yield text_line(name, text)
        elif kind == "json":
            yield json.dumps(
                {"id": name, "text": text, "words": list(map(asdict, words))}, ensure_ascii=False
            )
        for word in words if kind == "ctm" else ():
            if word.start is None or word.end is None:
                hint = "give --frame-seconds" if has_frames(network) else "these lattices have none"
                raise InputError(f"CTM needs times in seconds: {hint}")
            yield ctm_line(name, word.text, word.start, word.end, word.confidence)
