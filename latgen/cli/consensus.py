"""latgen consensus"""

import argparse
import json
import os
from collections.abc import Callable, Iterator
from dataclasses import asdict, replace
from functools import partial
from typing import TYPE_CHECKING, Any

from latgen.cli import console, flags, lattice_files
from latgen.errors import InputError

if TYPE_CHECKING:
    from latgen.consensus import ConfusionNetwork
    from latgen.consensus.confidences import AnyCalibration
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
        help="from `latgen tune`, or a bundle; 'default' is the shipped one's, and 'ctc',"
        " 'transducer' or 'attention' suits any model of that family",
    )
    add("--baseline", choices=("best", "longest", "random"), default="best", help="(default: best)")
    add("--no-times", action="store_true", help="align by approximate locations")
    add("--min-posterior", type=flags.share, default=0.0, metavar="P", help="prune the network")
    add("--max-rank", type=flags.count, metavar="N", help="keep each slot's N likeliest words")
    flags.add_weights_flag(parser)


def run(args: argparse.Namespace) -> int:
    from latgen.formats.lattice.mesh import mesh_lines

    weights = flags.chosen_weights(args)
    systems = [lattice_files.Input(args, path) for path in args.lattices]
    for network, lattice, calibration in _networks(args, systems, weights):
        if args.min_posterior or args.max_rank:
            network = network.prune(posterior=args.min_posterior, rank=args.max_rank)
        console.print_lines(
            mesh_lines(network)
            if args.format == "mesh"
            else _lines(network, lattice, args.format, calibration)
        )
    return max(system.status for system in systems)


def _calibrations(name: str | None) -> Callable[["Lattice | None"], "AnyCalibration"]:
    """Gives the calibration for a batch of one system's lattices, or for anything else."""
    from latgen.consensus.default_calibration import FAMILIES, default_calibration
    from latgen.loading.bundle import read_calibration

    if name not in FAMILIES or os.path.exists(name):
        stored = read_calibration(name) if name else None
        return lambda _: stored

    def for_family(lattice: "Lattice | None") -> "AnyCalibration":
        if lattice is None or not (found := default_calibration(name, lattice)):
            raise InputError(
                f"--calibration {name} needs one system's lattices, in latgen's format"
            )
        return found

    return for_family


def _networks(
    args: argparse.Namespace, systems: list[lattice_files.Input], weights: list[float]
) -> Iterator[tuple["ConfusionNetwork", "Lattice | None", "AnyCalibration"]]:
    """Each with its lattice, if that is one system's and so has the acoustic scores."""
    from latgen.consensus.pivot import confusion_network, flattened
    from latgen.formats.lattice.mesh import is_mesh, read_meshes
    from latgen.lattice.systems import joined_systems

    def scale_of(calibration: "AnyCalibration") -> float | None:
        given: float | None = args.posterior_scale
        return calibration.posterior_scale if calibration and given is None else given

    console.start_kernels()
    calibration_for = _calibrations(args.calibration)
    align = partial(confusion_network, baseline=args.baseline, use_times=not args.no_times)
    if len(systems) > 1:  # each system is scaled before it gets its share
        calibration = calibration_for(None)
        scaled = partial(flattened, scale=scale_of(calibration))
        for lattice in joined_systems(systems, weights, scaled):
            yield align(lattice, posterior_scale=1.0), None, calibration
    elif os.path.isfile(systems[0].path) and is_mesh(systems[0].path):
        for network in read_meshes(systems[0].path):
            yield network, None, calibration_for(None)
    else:
        for lattice in systems[0]:
            calibration = calibration_for(lattice)
            yield align(lattice, posterior_scale=scale_of(calibration)), lattice, calibration


def _lines(
    network: "ConfusionNetwork",
    lattice: "Lattice | None",
    kind: str,
    calibration: "AnyCalibration",
) -> Iterator[str]:
    from latgen.consensus import Calibration
    from latgen.consensus.confidences import with_confidences
    from latgen.consensus.network import has_frames
    from latgen.formats.text.transcripts import ctm_line, text_line

    sentences = network.consensus()
    if calibration and lattice:
        sentences = with_confidences(sentences, lattice.best_path(), calibration)
    elif isinstance(calibration, Calibration):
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
