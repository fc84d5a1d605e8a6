"""Both passes on the stored scores of wav2vec2, beside pyctcdecode, all at their defaults."""

import argparse
import time
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
import pyctcdecode
import torch

import latgen
from benchmarks import text_decoders
from benchmarks.bench_sets import BenchSet, graph_of, parse_arguments
from benchmarks.pages import machine, publish, table
from latgen.passes.rescorers import make_rescorers, named_lms
from latgen.precision import mixed_precision

_MODEL = "facebook/wav2vec2-base-960h"
_SECOND_LMS = {"the shipped LSTM": "default", "GPT-2": "openai-community/gpt2"}
_SEARCHES = [
    *({"method": "nbest", "paths": paths} for paths in (1, 2, 4, 8)),
    *({"method": "push-forward", "beam": beam} for beam in (1, 2, 3, 5)),
]


class Scores(BenchSet):
    @cached_property
    def emissions(self) -> list[torch.Tensor]:
        with np.load(self.data.parent / "wav2vec2" / f"{self.name}.npz") as archive:
            return [torch.from_numpy(archive[name]).float() for name in self.references]


def _seconds(work: Callable[[], object]) -> tuple[float, object]:
    started = time.process_time()
    result = work()
    return time.process_time() - started, result


def _systems(args: argparse.Namespace, speech: Scores) -> Iterator[tuple[str, float, list[str]]]:
    lm = graph_of(args).lm
    decoder = latgen.Recognizer.load(_MODEL, lm=lm).decoder
    tokens, arrays = decoder.graph.tokens, [x.numpy() for x in speech.emissions]
    arpa = str(args.cache / "large.arpa")
    peer = pyctcdecode.build_ctcdecoder(list(tokens.names), arpa, lm.words)
    yield "pyctcdecode", *_seconds(lambda: [peer.decode(x) for x in arrays])
    greedy = text_decoders.greedy(tokens)
    yield "Greedy decoding", *_seconds(lambda: greedy.build({})(list(map(greedy.prepare, arrays))))
    decoder(speech.emissions[:1])
    first, lattice = _seconds(lambda: decoder(speech.emissions, ids=list(speech.references)))
    yield "latgen", first, lattice.best_path().texts
    for title, name in _SECOND_LMS.items():
        (rescorer,) = make_rescorers(named_lms([name]), {}, False, tokens.names)
        with mixed_precision(lattice.device):
            rescorer(lattice[:1])
            second, rescored = _seconds(lambda rescorer=rescorer: rescorer(lattice))
        yield f"latgen, then {title}", first + second, rescored.best_path().texts


def _accuracy(args: argparse.Namespace) -> list[str]:
    test, rows, peers = Scores(args.data, "test"), [], None
    for name, seconds, texts in _systems(args, test):
        difference = str(test.difference(peers, texts)) if peers else ""
        rows.append([name, f"{test.wer(texts):.2f}", difference, f"{seconds:.1f}"])
        peers = peers or texts
    header = ["Decoder", "WER", "Less pyctcdecode's, with a 95% interval", "CPU seconds"]
    return [table(header, rows), f"Measured with one thread, on {machine('pyctcdecode', 'torch')}."]


def _searches(args: argparse.Namespace) -> list[str]:
    dev, lm = Scores(args.data, "dev"), latgen.load_lm("default")
    lattice = latgen.Recognizer.load(_MODEL, lm=graph_of(args).lm).decoder(dev.emissions)
    found = []
    for options in _SEARCHES:
        before, rescorer = lm.evaluations, latgen.Rescorer(lm, **options)
        rescored = rescorer(lattice)
        score = rescored.best_path().scores.double().sum().item()
        found.append((options, rescorer.evaluations - before, score, dev.wer(rescored)))
    best = max(score for _, _, score, _ in found)
    rows = [
        [
            f"{x['paths']}-best" if "paths" in x else f"Push-forward, beam {x['beam']}",
            f"{evaluations / dev.words:.2f}",
            f"{best - score:.1f}",
            f"{wer:.2f}",
        ]
        for x, evaluations, score, wer in found
    ]
    return [table(["Search", "LM's scores for each word", "Score lost, in all", "WER"], rows)]


def main() -> None:
    parts = {"accuracy": _accuracy, "searches": _searches}
    args = parse_arguments(
        "wav2vec2", __doc__, lambda x: x.add_argument("--only", choices=parts, nargs="+")
    )
    torch.set_num_threads(1)
    torch.set_grad_enabled(False)
    for name in args.only or parts:
        publish(args.out / "wav2vec2.md", name, *parts[name](args))


if __name__ == "__main__":
    main()
