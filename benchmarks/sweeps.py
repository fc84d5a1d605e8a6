"""Hori's vocabulary sweep, and sweeps of the LM, the tokens and the utterance's length.

Every measurement is a process of its own, so that its peak memory is its own.
"""

import argparse
import json
import sys
import tempfile
from pathlib import Path
from typing import Any

from benchmarks import pages
from benchmarks.builds import Files
from benchmarks.processes import run_python

_WORDS, _NGRAMS = (20_000, 55_038, 200_000, 1_800_000), (20_000_000, 62_000_000)
_TOKENS, _TOKEN_WORDS, _TOKEN_UTTERANCES = (40, 500, 5000), 100_000, 100
_HOURS, _COMPARED = (0.5, 5), 150


def _decode(data: Path, graph_path: Path, limit: int | None, hours: float) -> dict[str, Any]:
    """With default lattices on one thread. Scores of generated tokens are those of a real model's
    unlikely ones: a frame's median, less some noise."""
    import torch

    import latgen
    from benchmarks.bench_sets import FRAME_SECONDS, BenchSet, timed
    from latgen.metrics.word_errors import count_errors

    torch.set_num_threads(1)
    test, graph = BenchSet(data, "test"), latgen.Graph.load(graph_path)
    decoder = latgen.Decoder(graph)
    scores = test.emissions[:limit]
    said = list(test.references.values())[:limit]
    if extra := len(graph.tokens.names) - scores[0].shape[1]:
        torch.manual_seed(0)
        floors = (x.float().median(1, True)[0] - 10 * torch.rand(len(x), extra) for x in scores)
        scores = [
            torch.cat([x.float(), y], 1).log_softmax(1).half()
            for x, y in zip(scores, floors, strict=True)
        ]
    decoder(scores[:2])
    ends = torch.tensor([len(x) for x in scores] * 9).cumsum(0)
    if hours:
        count = int((ends * FRAME_SECONDS < hours * 3600).sum())
        scores, said, ends = [torch.cat((scores * 9)[:count])], (said * 9)[:count], ends[:count]
    seconds, paths = timed(lambda: decoder(scores).best_path())
    heard = [text.split() for text in paths.texts]
    if hours:  # scored utterance by utterance, by the words' times
        starts = torch.tensor([word.start_frame for word in paths.words[0]])
        bounds = torch.searchsorted(starts, ends).tolist()
        heard = [heard[0][first:end] for first, end in zip([0, *bounds], bounds, strict=False)]
    first = _COMPARED
    errors = [
        count_errors(dict(enumerate(said[x])), dict(enumerate(heard[x])))
        for x in (
            slice(None),
            slice(first),
            slice(4 * len(test.references), 4 * len(test.references) + first),
        )
    ]
    audio = FRAME_SECONDS * sum(map(len, scores))
    return dict(seconds=seconds, speed=audio / seconds, wers=[x.percent for x in errors])


def _decoded(data: Path, graph: Path, limit: int = 0, hours: float = 0) -> dict[str, Any]:
    run = run_python(["-m", "benchmarks.sweeps", "--child", data, graph, str(limit), str(hours)])
    return json.loads(run.output) | {"peak": run.peak_megabytes}


def _cells(found: dict[str, Any], graph: Path) -> list[str]:
    return [
        f"{graph.stat().st_size / 1e6:,.0f}",
        f"{found['wers'][0]:.2f}",
        f"{found['speed']:,.0f}",
        f"{found['peak']:,.0f}",
    ]


def _padded(files: Files, folder: Path, words: int, tokens: int = 0) -> list[str]:
    run_python(
        [
            "-m",
            "benchmarks.padding",
            "words",
            files.data,
            files.arpa,
            str(words),
            folder,
            str(tokens),
        ]
    )
    inputs = [
        x
        for name, file in dict(tokens="tokens", lexicon="lexicon", lm="arpa").items()
        for x in (f"--{name}", folder / file)
    ]
    built = run_python(["-m", "latgen", "compile", *inputs, "-o", folder / "graph"])
    found = _decoded(files.data, folder / "graph", _TOKEN_UTTERANCES if tokens else 0)
    return [
        f"{built.seconds:.0f}",
        f"{built.peak_megabytes:,.0f}",
        *_cells(found, folder / "graph"),
    ]


def _sweep(name: str, files: Files, folder: Path) -> str:
    columns = [
        "Build, s",
        "Build, peak MB",
        "Graph, MB",
        "WER",
        "Times real time",
        "Decoding, peak MB",
    ]
    if name == "words":
        return pages.table(
            ["Words", *columns], [[f"{x:,}", *_padded(files, folder, x)] for x in _WORDS]
        )
    if name == "tokens":
        rows = [
            [f"{x:,}", *_padded(files, folder, _TOKEN_WORDS if x > 40 else 55_038, x)]
            for x in _TOKENS
        ]
        return pages.table(["Tokens", *columns], rows)
    if name == "ngrams":
        rows = [["The real ones", "", "", *_cells(_decoded(files.data, files.graph), files.graph)]]
        for size in _NGRAMS:
            built = run_python(
                [
                    "-m",
                    "benchmarks.padding",
                    "ngrams",
                    files.data,
                    files.graph,
                    str(size),
                    folder / "graph",
                ]
            )
            costs = f"{int(built.output):,}", f"{built.seconds:.0f}", f"{built.peak_megabytes:,.0f}"
            rows.append([*costs, *_cells(_decoded(files.data, folder / "graph"), folder / "graph")])
        return pages.table(["N-grams", *columns], rows)
    rows = []
    for hours in _HOURS:
        found = _decoded(files.data, files.graph, hours=hours)
        early, late = (f"{x:.2f}" if x else "" for x in found["wers"][1:])
        rows.append([f"{hours:g}", f"{found['seconds']:.2f}", f"{found['peak']:,.0f}", early, late])
    return pages.table(
        [
            "Hours in one utterance",
            "Seconds",
            "Peak MB",
            f"WER of the first {_COMPARED} utterances",
            "Of the same, four hours on",
        ],
        rows,
    )


def main() -> None:
    if sys.argv[1:2] == ["--child"]:
        data, graph, limit, hours = sys.argv[2:]
        print(json.dumps(_decode(Path(data), Path(graph), int(limit) or None, float(hours))))
        return
    sweeps = ("words", "ngrams", "tokens", "length")
    parser = pages.make_parser("sweeps", __doc__)
    parser.add_argument("--only", choices=sweeps, nargs="+", default=sweeps)
    args: argparse.Namespace = parser.parse_args()
    files = Files(args.data, args.cache, "large")
    if not files.graph.exists():
        raise SystemExit("run benchmarks.search first; it builds the LM and the graph")
    with tempfile.TemporaryDirectory(dir=args.cache) as folder:
        for name in args.only:
            pages.publish(args.out / "scale.md", name, _sweep(name, files, Path(folder)))


if __name__ == "__main__":
    main()
