"""The second pass on the benchmark's lattices: Sundermeyer's figures 3 and 4, and Ljolje's
passes."""

import argparse
from collections import Counter
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import torch
from matplotlib.figure import Figure

import latgen
from benchmarks import pages, rescoring_speed
from benchmarks.bench_sets import BenchSet, graph_of, parse_arguments, shipped_mixing, timed
from benchmarks.report import needed_to_reach
from latgen.acoustic.long_audio import score_recordings
from latgen.formats.audio.files import read_audio
from latgen.formats.text.lexicon import read_lexicon
from latgen.passes.second import recording_of
from latgen.precision import mixed_precision
from latgen.rescore import pronunciations

CARDINALITY, SUM, BEST = "cardinality", "beam, sum look-ahead", "beam, best-path look-ahead"
_BEAMS = (1, 2, 3, 4, 5, 6)
_CURVES = {
    CARDINALITY: [dict(beam=None, max_hypotheses=n) for n in (1, 2, 3, 4, 8)],
    "beam": [dict(beam=x, look_ahead="none") for x in (1, 2, 4, 6)],
    SUM: [dict(beam=x, look_ahead="sum") for x in _BEAMS],
    BEST: [dict(beam=x) for x in _BEAMS],
}
_PARTS = ("lms", "pruning", "acoustics", "causal")
_ORDERS = (1, 2, 3, 4, 6, 10)


class Run(NamedTuple):
    texts: list[str]
    score: float
    evaluations: int
    seconds: float


def rescore(
    lstm: Any, lattice: latgen.Lattice, recordings: list[str] | None = None, **options: Any
) -> Run:
    rescorer = latgen.Rescorer(lstm, **{"method": "push-forward"} | shipped_mixing() | options)
    before = lstm.evaluations
    with mixed_precision(lattice.device):
        seconds, paths = timed(lambda: rescorer(lattice, recordings).best_path())
    return Run(paths.texts, float(paths.scores.sum()), lstm.evaluations - before, seconds)


def _language_models(
    args: argparse.Namespace, test: BenchSet, lattice: latgen.Lattice, lstm: Any
) -> str:
    first = lattice.best_path().texts
    for method in ("push-forward", "nbest"):
        rescore(lstm, lattice[:3], method=method)
    runs = {
        "LSTM, push-forward": rescore(lstm, lattice),
        "LSTM, traceback lattice": rescore(lstm, lattice, method="traceback"),
        "LSTM, push-forward within 100 MB": rescore(lstm, lattice, max_megabytes=100),
        "LSTM, history carried through each chapter": rescore(
            lstm, lattice, list(map(recording_of, lattice.ids))
        ),
        "LSTM, 100-best": rescore(lstm, lattice, method="nbest", paths=100),
        "LSTM, 1000-best": rescore(lstm, lattice, method="nbest"),
    }
    rows = [["First pass", f"{test.wer(first):.2f}", "", "", "", ""]]
    for name, run in runs.items():
        costs = f"{run.evaluations:,}", f"{run.seconds:.1f}", f"{test.seconds / run.seconds:.0f}"
        rows.append(
            [name, f"{test.wer(run.texts):.2f}", str(test.difference(first, run.texts)), *costs]
        )
    small, rescorer = graph_of(args, "small"), latgen.Rescorer(graph_of(args).lm)
    rescorer(lattice[0])
    for beams in ({}, dict(beam=15, lattice_beam=9)):
        rough = test.decode(small, **beams)
        seconds, texts = timed(lambda rough=rough: rescorer(rough).best_path().texts)
        name = (
            f"`small.arpa` ({test.wer(rough):.2f}), then `large.arpa`"
            + ", beams 15 and 9" * bool(beams)
        )
        rows.append(
            [
                name,
                f"{test.wer(texts):.2f}",
                str(test.difference(first, texts)),
                "",
                f"{seconds:.1f}",
                f"{test.seconds / seconds:.0f}",
            ]
        )
    return pages.table(
        [
            "Second pass",
            "WER",
            "Change, with its 95% interval",
            "LM evaluations",
            "Seconds",
            "Times real time",
        ],
        rows,
    )


def _pruning(test: BenchSet, lattice: latgen.Lattice, lstm: Any, plot: Path) -> str:
    curves = {}
    for name, settings in _CURVES.items():
        runs = [rescore(lstm, lattice, **options) for options in settings]
        curves[name] = [(run.evaluations, test.wer(run.texts)) for run in runs]
        print(name, curves[name], flush=True)
    by_order = [rescore(lstm, lattice, order=order, beam=6) for order in _ORDERS]
    figure = Figure(figsize=(9.5, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    for name, points in curves.items():
        left.plot(*zip(*points, strict=True), "o-", label=name)
    lowest = min(wer for points in curves.values() for _, wer in points)
    left.set(
        xscale="log",
        xlabel="LM evaluations",
        ylabel="word error rate (%)",
        ylim=(lowest - 0.1, lowest + 1.5),
    )
    left.legend()
    right.plot(_ORDERS, [test.wer(run.texts) for run in by_order], "o-")
    right.set(xlabel="recombination order", ylabel="word error rate (%)")
    gains = right.twinx()
    gains.plot(_ORDERS, [run.score - by_order[-1].score for run in by_order], "s:", color="grey")
    gains.set(ylabel="best paths' summed score (dotted)")
    for axes in (left, right):
        axes.grid(alpha=0.3)
    figure.savefig(plot, dpi=100)
    rows = []
    for options, (evaluations, wer) in zip(_CURVES[CARDINALITY], curves[CARDINALITY], strict=True):
        needed = [needed_to_reach(curves[name], wer) for name in list(curves)[1:]]
        shares = [f"{x / evaluations:.2f}" if x else "not reached" for x in needed]
        rows.append([str(options["max_hypotheses"]), f"{wer:.2f}", f"{evaluations:,}", *shares])
    return pages.table(
        [
            "Cardinality",
            "WER",
            "LM evaluations",
            *(f"Share needed by {x}" for x in list(curves)[1:]),
        ],
        rows,
    )


def _acoustics(args: argparse.Namespace, test: BenchSet, lattice: latgen.Lattice) -> str:
    """The second model is the shipped one. Pronunciations are counted on its training speech."""
    recognizer, first = latgen.Recognizer.load(), lattice.best_path().texts
    speech, rate = args.data.parent / "librispeech", recognizer.acoustic.sample_rate
    files = {path.stem: path for path in (speech / "test").rglob("*")}
    decoder = latgen.Decoder(
        recognizer.decoder.graph, **asdict(recognizer.decoder.options) | {"beam": 60}
    )

    def scores_of(model: Any, paths: list[Path]) -> list[torch.Tensor]:
        with torch.no_grad():
            return score_recordings(
                model, [read_audio(path, rate) for path in paths], torch.device("cpu")
            )

    lines = sorted(
        x for path in (speech / "train").rglob("*.trans.txt") for x in path.read_text().splitlines()
    )[::4]
    said = dict(line.split(None, 1) for line in lines)
    homes = {path.stem: path for path in (speech / "train").rglob("*")}
    aligned = decoder.align(
        scores_of(recognizer.acoustic, [homes[x] for x in said]),
        None,
        list(said.values()),
        on_error=str,
    )
    tokens = pronunciations.tokens_of(lattice)
    counts = Counter(pronunciations.count_pronunciations(aligned))
    if tokens.names != decoder.graph.tokens.names:
        raise SystemExit("the two models' tokens differ, so their pronunciations cannot be shared")
    lexicon = pronunciations.with_probabilities(
        read_lexicon(args.data / "lexicon.txt", tokens), counts, tokens
    )

    plain, adapted = scores_of(recognizer.acoustic, [files[name] for name in lattice.ids]), {}
    for speaker in dict.fromkeys(name.partition("-")[0] for name in lattice.ids):
        own = [files[name] for name in lattice.ids if name.startswith(f"{speaker}-")]
        adapted |= dict(
            zip(
                (x.stem for x in own), scores_of(recognizer.adapted(own).acoustic, own), strict=True
            )
        )
    second = decoder.rescore(lattice, plain).best_path().texts
    results = [
        (
            "Pronunciation probabilities",
            first,
            pronunciations.rescore_pronunciations(
                lattice, pronunciations.scores_of(lexicon, tokens)
            )
            .best_path()
            .texts,
        ),
        ("A second acoustic model", first, second),
        (
            "That model adapted to each speaker",
            second,
            decoder.rescore(lattice, [adapted[x] for x in lattice.ids]).best_path().texts,
        ),
    ]
    rows = [
        [name, *(f"{test.wer(x):.2f}" for x in pair), str(test.difference(*pair))]
        for name, *pair in results
    ]
    return pages.table(
        ["Acoustic pass", "WER before", "After", "Change, with its 95% interval"], rows
    )


def _add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--only", choices=_PARTS, nargs="+", default=_PARTS)
    parser.add_argument("--causal-lm", help="a GGUF file or a folder, to compare with the LSTM")
    parser.add_argument("--causal-weight", type=float, default=0.5)
    parser.add_argument("--utterances", type=int, default=50, help="for the causal LM")


def main() -> None:
    args = parse_arguments("rescoring", __doc__, _add_flags)
    test = BenchSet(args.data, "test")
    lstm = latgen.load_lm("default")
    page = args.out / "rescoring.md"
    lattice = test.decode(graph_of(args))
    if "lms" in args.only:
        pages.publish(
            page,
            "lms",
            f"On {pages.machine('torch')}.",
            _language_models(args, test, lattice, lstm),
        )
    if "pruning" in args.only:
        plot = page.with_name("pruning.png")
        pages.publish(page, "pruning", _pruning(test, lattice, lstm, plot))
    if "acoustics" in args.only:
        pages.publish(page, "acoustics", _acoustics(args, test, lattice))
    if "causal" in args.only and args.causal_lm:
        subset = args.causal_lm, args.utterances, args.causal_weight
        table = rescoring_speed.against_causal_lm(test, lattice, *subset)
        pages.publish(page, "causal", table, rescoring_speed.matrix_throughput())


if __name__ == "__main__":
    main()
