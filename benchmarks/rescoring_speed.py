"""The speed of neural rescoring: a causal LM beside the LSTM, and this CPU's matrix products."""

import time
from collections.abc import Callable
from pathlib import Path

import torch

import latgen
from benchmarks import pages
from benchmarks.bench_sets import FRAME_SECONDS, BenchSet, shipped_mixing, timed
from latgen.lm.hugging_face import HuggingFaceLM
from latgen.metrics.word_errors import count_errors
from latgen.precision import is_quick_at_bfloat16, is_quick_at_bytes, mixed_precision


def _products_a_second(multiply: Callable, dtype: torch.dtype) -> float:
    """Multiply-adds in a second of CPU time, on matrices that stay in the cache."""
    inputs, weights = torch.ones(256, 640, dtype=dtype), torch.ones(640, 2560, dtype=dtype)
    multiply(inputs, weights)
    rounds, started = 50, time.process_time()
    for _ in range(rounds):
        multiply(inputs, weights)
    return rounds * len(inputs) * weights.numel() / (time.process_time() - started)


def matrix_throughput() -> str:
    formats = {"float32": (torch.mm, torch.float32)}
    if is_quick_at_bfloat16(torch.device("cpu")):
        formats["bfloat16"] = torch.mm, torch.bfloat16
    if is_quick_at_bytes():
        formats["int8"] = torch._int_mm, torch.int8
    rates = (f"{_products_a_second(*x) / 1e9:.0f} in {name}" for name, x in formats.items())
    return (
        "Matrix products bound the speed. One core of this CPU does this many billion"
        f" multiply-adds a second: {', '.join(rates)}."
    )


def against_causal_lm(
    test: BenchSet, lattice: latgen.Lattice, name: str, utterances: int, weight: float
) -> str:
    """Every so many utterances, so that all speakers are heard."""
    lattice = lattice[:: max(len(lattice) // utterances, 1)][:utterances]
    references = {name: test.references[name] for name in lattice.ids}
    audio_seconds = FRAME_SECONDS * int(lattice.lengths.sum())

    def wer(result: latgen.Lattice) -> str:
        heard = dict(zip(result.ids, map(str.split, result.best_path().texts), strict=True))
        return f"{count_errors(references, heard).percent:.2f}"

    models = {
        "The shipped LSTM": (latgen.load_lm("default"), shipped_mixing()),
        f"`{Path(name).name}`": (HuggingFaceLM.load(name), {"weight": weight}),
    }
    rows = [["First pass", wer(lattice), "", "", "", ""]]
    for label, (lm, mixing) in models.items():
        rescorer = latgen.Rescorer(lm, method="push-forward", **mixing)
        with mixed_precision(lattice.device):
            rescorer(lattice[int(lattice.lengths.argmin())])
            before, started = rescorer.evaluations, time.process_time()
            seconds, result = timed(lambda rescorer=rescorer: rescorer(lattice))
        spent = [f"{x:.1f}" for x in (time.process_time() - started, seconds)]
        costs = f"{rescorer.evaluations - before:,}", *spent, f"{audio_seconds / seconds:.0f}"
        rows.append([label, wer(result), *costs])
    words = sum(map(len, references.values()))
    header = ["Second pass", "WER", "LM evaluations", "CPU seconds", "Seconds", "Times real time"]
    summary = f"{len(lattice)} utterances, with {words:,} words in {audio_seconds:.0f} s."
    return f"{summary}\n\n{pages.table(header, rows)}"
