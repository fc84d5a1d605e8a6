"""Lattice operations beside k2 and OpenFst, Kaldi's archives, and Kaldi's own graph."""

import argparse
import os
import shutil
import statistics
import tempfile
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks import pages
from benchmarks.processes import run_python

_BEAM, _ROUNDS, _ARCHIVE_BYTES = 4.0, 15, 10**9
_WIDE_BEAM, _COMPARED = 20.0, 100


def _operations(lattice: Any) -> str:
    """Each system starts from its own structure, fresh, so that none reuses a cached result."""
    import k2
    import pywrapfst

    import latgen
    from benchmarks.bench_sets import timed
    from latgen.fsa import Fsa

    os.environ["LATGEN_ENGINE"] = "latgen"
    with tempfile.TemporaryDirectory() as folder:
        latgen.write_lattices(folder, lattice, to="openfst")
        fsts = [pywrapfst.Fst.read(str(path)) for path in sorted(Path(folder).glob("*.fst"))]
    logs = [pywrapfst.arcmap(fst, map_type="to_log") for fst in fsts]

    def ours() -> Any:
        return replace(lattice, fsa=Fsa(**lattice.fsa.tables()))

    def plain() -> Any:
        return latgen.fsa.to_k2(lattice.fsa, lattice.arc_scores())

    lattice = replace(lattice, alignment=None)  # the peers carry none either
    entrants: dict[str, list[tuple[Callable[[], Any], Callable[[Any], Any]]]] = {
        f"Prune to a beam of {_BEAM:g}": [
            (ours, lambda x: x.prune(_BEAM)),
            (plain, lambda x: k2.prune_on_arc_post(x, 2.718**-_BEAM, True)),
            (list, lambda _: [pywrapfst.prune(fst, weight=_BEAM) for fst in fsts]),
        ],
        "Posteriors": [
            (ours, lambda x: x.arc_posteriors()),
            (plain, lambda x: x.get_arc_post(True, True).exp()),
            (
                list,
                lambda _: [
                    pywrapfst.shortestdistance(x, reverse=way)
                    for x in logs
                    for way in (False, True)
                ],
            ),
        ],
        "Best path": [
            (ours, lambda x: x.best_path()),
            (plain, lambda x: k2.shortest_path(x, True)),
            (list, lambda _: [pywrapfst.shortestpath(fst) for fst in fsts]),
        ],
    }
    rows = []
    for name, systems in entrants.items():
        rounds = [
            [timed(partial(work, make()))[0] for make, work in systems] for _ in range(_ROUNDS)
        ]
        own, *peers = map(statistics.median, zip(*rounds, strict=True))
        rows.append(
            [name, f"{1000 * own:.1f}", *(f"{1000 * x:.1f} ({x / own:.1f} times)" for x in peers)]
        )
    return pages.table(["Milliseconds", "latgen", "k2", "OpenFst"], rows)


def _write_archive(args: argparse.Namespace) -> None:
    import latgen
    from benchmarks.bench_sets import BenchSet, graph_of

    latgen.write_lattices(
        args.cache / "test.ark", BenchSet(args.data, "test").decode(graph_of(args))
    )


def _archives(cache: Path) -> list[list[str]]:
    """Before anything is imported here, since a child's peak memory counts from its parent's."""
    with tempfile.TemporaryDirectory(dir=cache) as folder:
        large, data = Path(folder, "large.ark"), (cache / "test.ark").read_bytes()
        with open(large, "wb") as stream:
            stream.writelines([data] * (_ARCHIVE_BYTES // len(data) + 1))
        shutil.copy(cache / "test.ark.words.txt", f"{large}.words.txt")
        size = large.stat().st_size / 1e6
        reading = "import latgen, sys; [len(x) for x in latgen.read_lattices(sys.argv[1])]"
        run_python(["-c", reading, cache / "test.ark"])
        read = run_python(["-c", reading, large], OMP_NUM_THREADS="1")
        converted = run_python(
            ["-m", "latgen", "convert", large, Path(folder, "out.lat")], OMP_NUM_THREADS="1"
        )
    return [
        [
            f"Reading a binary Kaldi archive of {size:,.0f} MB, start-up included",
            f"{size / read.seconds:.0f} MB/s",
        ],
        [
            "Converting it to latgen's format",
            f"{converted.seconds:.0f} s, {converted.peak_megabytes:,.0f} MB at the peak",
        ],
    ]


def _kaldis_graph(args: argparse.Namespace, test: Any) -> list[str]:
    import latgen
    from benchmarks import kaldi_graph, peers
    from benchmarks.builds import Files

    files = Files(args.data, args.cache, args.lm)
    kaldi_graph.built(files.tokens, files.lexicon, files.arpa, files.kaldi_graph.parent)
    graph = latgen.import_graph(
        files.kaldi_graph, tokens=files.tokens, words=files.kaldi_graph.with_name("words.txt")
    )
    emissions = [peers.collapse_sure_runs(x.numpy()) for x in test.emissions[:_COMPARED]]
    ours = (
        latgen.Decoder(graph, beam=_WIDE_BEAM, max_active=10**6, lattice_beam=0)(emissions)
        .best_path()
        .texts
    )
    theirs = map(peers.Kaldi(files.kaldi_graph).faster(_WIDE_BEAM, 10**6), emissions)
    same = sum(a == b for a, b in zip(ours, theirs, strict=True))
    return [
        f"Utterances with kaldi-decoder's words, on its own graph of `{args.lm}.arpa` at beam"
        f" {_WIDE_BEAM:g}",
        f"{same} of {_COMPARED}",
    ]


def main() -> None:
    parser = pages.make_parser("toolbox", __doc__)
    parser.add_argument(
        "--lm", choices=("small", "large"), default="small", help="of Kaldi's graph"
    )
    args = parser.parse_args()
    if not (child := os.fork()):
        _write_archive(args)
        os._exit(0)
    os.waitpid(child, 0)
    rows = _archives(args.cache)

    import torch

    from benchmarks.bench_sets import BenchSet, graph_of

    test = BenchSet(args.data, "test")
    rows.append(_kaldis_graph(args, test))
    lattice = test.decode(graph_of(args))
    torch.set_num_threads(1)
    caption = (
        f"{len(lattice)} lattices of {lattice.num_arcs:,} arcs in all, on one of"
        f" {pages.machine('torch', 'k2', 'pynini')}."
    )
    pages.publish(
        args.out / "lattices.md",
        "toolbox",
        caption,
        _operations(lattice),
        pages.table(["Measure", "Value"], rows),
    )


if __name__ == "__main__":
    main()
