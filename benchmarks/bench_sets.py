"""The benchmark's sets as lattices, and what the benchmarks of lattices share."""

import argparse
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch

import latgen
from benchmarks.builds import Files
from benchmarks.pages import make_parser
from latgen.formats.text.transcripts import read_transcripts
from latgen.graph.graph import stored_token_names
from latgen.loading.bundle import GRAPH
from latgen.loading.language_models import tuned_mixing
from latgen.metrics.comparison import Difference, paired_bootstrap
from latgen.metrics.word_errors import count_errors
from latgen.shipped import shipped_folder

FRAME_SECONDS = 0.03


def parse_arguments(
    name: str, summary: str | None, more: Callable[[Any], object] = str
) -> argparse.Namespace:
    parser = make_parser(name, summary)
    more(parser)
    return parser.parse_args()


def graph_of(args: argparse.Namespace, lm: str = "large") -> latgen.Graph:
    files = Files(args.data, args.cache, lm)
    if not files.arpa.exists():
        subprocess.run([sys.executable, args.data / "make-lm", args.cache], check=True)
    if not files.graph.exists():
        latgen.compile_graph(tokens=files.tokens, lexicon=files.lexicon, lm=files.arpa).save(
            files.graph
        )
    return latgen.Graph.load(files.graph)


@dataclass
class BenchSet:
    data: Path
    name: str

    @cached_property
    def references(self) -> dict[str, list[str]]:
        return read_transcripts(self.data / f"{self.name}.txt")

    @property
    def texts(self) -> list[str]:
        return [" ".join(words) for words in self.references.values()]

    @property
    def words(self) -> int:
        return sum(map(len, self.references.values()))

    @cached_property
    def emissions(self) -> list[torch.Tensor]:
        with np.load(self.data / f"{self.name}.npz") as archive:
            return [torch.from_numpy(archive[name]) for name in self.references]

    @property
    def seconds(self) -> float:
        return FRAME_SECONDS * sum(map(len, self.emissions))

    def decode(self, graph: latgen.Graph, **options: Any) -> latgen.Lattice:
        decoder = latgen.Decoder(graph, frame_seconds=FRAME_SECONDS, **options)
        return decoder(self.emissions, ids=list(self.references))

    def wer(self, heard: latgen.Lattice | Sequence[str]) -> float:
        texts = heard.best_path().texts if isinstance(heard, latgen.Lattice) else heard
        return count_errors(
            self.references, dict(zip(self.references, map(str.split, texts), strict=True))
        ).percent

    def oracle(self, lattice: latgen.Lattice) -> float:
        return self.wer(lattice.oracle_path(self.texts).texts)

    def difference(self, first: Sequence[str], second: Sequence[str]) -> Difference:
        pairs = (zip(self.references.values(), texts, strict=True) for texts in (first, second))
        return paired_bootstrap(
            *([count_errors({"": a}, {"": b.split()}) for a, b in own] for own in pairs)
        )


def timed(work: Callable[[], Any], rounds: int = 1) -> tuple[float, Any]:
    """The median time, and the last result."""
    times = []
    for _ in range(rounds):
        started = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - started)
    return float(np.median(times)), result


def shipped_mixing() -> dict[str, object]:
    """The weight and the interpolation that the shipped LSTM has on the shipped model."""
    return tuned_mixing("default", stored_token_names(shipped_folder() / GRAPH))
