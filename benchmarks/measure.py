"""Times every system on the same utterances, interleaved, so that a machine's drift hits all."""

import random
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

import latgen
from benchmarks import peers
from benchmarks.builds import Files
from latgen import defaults
from latgen.formats.transcripts import read_transcripts
from latgen.metrics.word_errors import count_errors

LATGEN, KALDI, FLASHLIGHT = "latgen", "Kaldi FasterDecoder", "flashlight with KenLM"
PLAIN, STATIC = "latgen, plain composition", "latgen, static graph"
LATTICES, FULL_LATTICES = "latgen with lattices", "latgen with full lattices"
TWO_THREADS, KALDI_LATTICES = "latgen, two threads", "Kaldi LatticeSimpleDecoder"
K2 = "k2 intersect_dense_pruned"

_BATCH = 64


@dataclass
class Result:
    system: str
    beam: float
    setting: str = ""
    seconds: float = 0.0
    wer: float = 0.0
    oracle_wer: float | None = None
    arcs_per_word: float | None = None


@dataclass
class _Entrant:
    result: Result
    # Utterance IDs -> their texts, and their lattice if there is one.
    run: Callable[[list[str]], tuple[list[str], latgen.Lattice | None]]
    rounds: int


def measure(
    files: Files, subset: str, rounds: int, limit: int | None, with_k2: bool
) -> list[Result]:
    """`seconds` is the mean over the rounds, from emissions in memory to words in memory."""
    torch.set_num_threads(1)
    references = dict(list(read_transcripts(files.data / f"{subset}.txt").items())[:limit])
    with np.load(files.data / f"{subset}.npz") as archive:
        emissions = {name: archive[name] for name in references}
    entrants = _latgen_entrants(files, emissions, rounds)
    entrants = [x for x in entrants if x.result.system == LATGEN or not with_k2]
    entrants += _peer_entrants(files, emissions, rounds, with_k2)
    names = list(references)
    batches = [names[i : i + _BATCH] for i in range(0, len(names), _BATCH)]
    outputs: list[dict[int, Any]] = [{} for _ in entrants]
    for entrant in entrants:
        entrant.run(names[:2])
    order = random.Random(0)
    for round_, b in tqdm([(r, b) for r in range(rounds) for b in range(len(batches))]):
        for i in order.sample(range(len(entrants)), len(entrants)):
            if round_ < entrants[i].rounds:
                started = time.perf_counter()
                output = entrants[i].run(batches[b])
                entrants[i].result.seconds += (time.perf_counter() - started) / entrants[i].rounds
                outputs[i][b] = output

    def wer(texts: list[str]) -> float:
        return count_errors(
            references, dict(zip(names, map(str.split, texts), strict=True))
        ).percent

    for entrant, output in zip(entrants, outputs, strict=True):
        entrant.result.wer = wer([text for texts, _ in output.values() for text in texts])
        if entrant.result.system in (LATTICES, FULL_LATTICES):
            lattices = [lattice for _, lattice in output.values()]
            paths = [
                x.oracle_path([" ".join(references[name]) for name in x.ids]) for x in lattices
            ]
            entrant.result.oracle_wer = wer([text for path in paths for text in path.texts])
            words = sum(map(len, references.values()))
            entrant.result.arcs_per_word = sum(x.num_arcs for x in lattices) / words
    return [entrant.result for entrant in entrants]


def _latgen_entrants(files: Files, emissions: dict[str, np.ndarray], rounds: int) -> list[_Entrant]:
    tensors = {name: torch.from_numpy(scores) for name, scores in emissions.items()}
    graph, static = latgen.Graph.load(files.graph), latgen.Graph.load(files.static_graph)

    def entrant(
        system: str, beam: float, rounds: int, on: latgen.Graph, **options: Any
    ) -> _Entrant:
        decoder = latgen.Decoder(on, beam=beam, **{"threads": 1, "lattice_beam": 0, **options})

        def run(names: list[str]) -> tuple[list[str], latgen.Lattice]:
            lattice = decoder([tensors[name] for name in names], ids=names)
            return lattice.best_path().texts, lattice

        setting = f"lattice beam {options['lattice_beam']:g}" if "lattice_beam" in options else ""
        return _Entrant(Result(system, beam, setting), run, rounds)

    beam, lattice_beam = defaults.BEAM, defaults.LATTICE_BEAM
    return [
        *(entrant(LATGEN, b, rounds, graph) for b in sorted({9, 10, 11, 12, 13, beam, 16})),
        entrant(LATTICES, beam, rounds, graph, lattice_beam=lattice_beam),
        entrant(FULL_LATTICES, beam, 1, graph, lattice_beam=lattice_beam, full_lattices=True),
        entrant(TWO_THREADS, beam, rounds, graph, threads=2),
        *(entrant(PLAIN, b, 1, graph, cohypotheses=False) for b in (10, 12, 14)),
        *(entrant(STATIC, b, 1, static) for b in (10, 12, 14)),
    ]


def _peer_entrants(
    files: Files, emissions: dict[str, np.ndarray], rounds: int, with_k2: bool
) -> list[_Entrant]:
    collapsed = {name: peers.collapse_sure_runs(scores) for name, scores in emissions.items()}

    def entrant(result: Result, decode: peers.Decode, rounds: int = 1) -> _Entrant:
        return _Entrant(result, lambda names: ([decode(collapsed[n]) for n in names], None), rounds)

    if with_k2:
        k2 = peers.K2(latgen.Graph.load(files.static_graph))
        return [entrant(Result(K2, b), k2.pruned(b)) for b in (10, 12, 14)]
    kaldi = peers.Kaldi(files.kaldi_graph)
    flashlight = peers.Flashlight(files.tokens, files.lexicon, files.arpa)
    return [
        *(entrant(Result(KALDI, b), kaldi.faster(b), rounds) for b in (10, 12, 14)),
        entrant(Result(KALDI_LATTICES, 13, "lattice beam 6"), kaldi.lattice_simple(13, 6)),
        *(
            entrant(Result(FLASHLIGHT, b, f"{n} hypotheses"), flashlight.lexicon_decoder(n, b))
            for n, b in ((100, 12), (500, 16))
        ),
    ]
