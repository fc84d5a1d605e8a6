"""Consensus, confidences and keyword search: Sundermeyer's table 2, and the pivot paper's
tables."""

import statistics
import tempfile
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

import latgen
from benchmarks import mangu, pages
from benchmarks.bench_sets import BenchSet, graph_of, parse_arguments, shipped_mixing, timed
from benchmarks.keywords import KeywordTask
from latgen.consensus.pivot import default_scale
from latgen.evaluation.tuning import calibrate
from latgen.lattice.joining import join_segments
from latgen.metrics.alignment import Token, align
from latgen.metrics.confidences import Judged
from latgen.passes.second import recording_of
from latgen.precision import mixed_precision

_INDEXED_HOURS, _LONGER = 100, 10


def _rescored(
    lstm: Any, lattice: latgen.Lattice, method: str, carries: bool = False, **options: Any
) -> latgen.Lattice:
    recordings = list(map(recording_of, lattice.ids)) if carries else None
    with mixed_precision(lattice.device):
        return latgen.Rescorer(lstm, method=method, **shipped_mixing(), **options)(
            lattice, recordings
        )


def _table_two(test: BenchSet, lattices: dict[str, latgen.Lattice]) -> str:
    rows = []
    for name, lattice in lattices.items():
        pair = lattice.best_path().texts, latgen.confusion_network(lattice).texts
        rows.append(
            [
                name,
                f"{lattice.num_arcs / test.words:.0f}",
                str(test.difference(*pair)),
            ]
        )
    return pages.table(
        ["Lattices", "Arcs per word", "Change in WER from consensus, with its 95% interval"],
        rows,
    )


def _judged(test: BenchSet, sentences: Iterable[Sequence[tuple[str, float]]]) -> Judged:
    pairs = zip(test.references.values(), sentences, strict=True)
    judged = Judged.of(
        x
        for said, heard in pairs
        for x in align(list(map(Token, said)), [Token(*word) for word in heard], str.casefold)
    )
    assert judged
    return judged


def _confidences(
    test: BenchSet, lattice: latgen.Lattice, calibration: latgen.Calibration, slots: list
) -> str:
    scale, paths = calibration.posterior_scale, lattice.best_path()
    raw = lattice.arc_posteriors(scale)[paths.arcs].tolist()
    timed_words, untimed = (
        latgen.confusion_network(lattice, posterior_scale=scale, use_times=x).consensus()
        for x in (True, False)
    )
    systems = {
        "Arc posteriors on the best path": [
            [(text, raw[places[0]]) for text, places in path] for path in paths._spelled
        ],
        "Mangu's clustering": [[slot[0] for slot in own if slot[0][0]] for own in slots],
        "Pivot without times": [[(x.text, x.confidence) for x in words] for words in untimed],
        "Pivot": [[(x.text, x.confidence) for x in words] for words in timed_words],
        "Pivot, calibrated on dev": [
            [(x.text, calibration(x).confidence) for x in words] for words in timed_words
        ],
    }
    rows = []
    for name, sentences in systems.items():
        judged = _judged(
            test, ([(text, min(max(x, 0.001), 0.999)) for text, x in own] for own in sentences)
        )
        wer = test.wer([" ".join(text for text, _ in own) for own in sentences])
        rows.append(
            [
                name,
                f"{wer:.2f}",
                f"{judged.normalized_cross_entropy:.3f}",
                f"{judged.calibration_error:.1%}",
                f"{judged.equal_error_rate:.1%}",
            ]
        )
    return pages.table(["Confidences", "WER", "NCE", "Calibration error", "Equal error rate"], rows)


def _pruning(test: BenchSet, lattice: latgen.Lattice) -> str:
    network, rows = latgen.confusion_network(lattice), []
    settings = [("The lattice", lattice), ("Its network", network.to_lattice())]
    settings += [
        (f"Posteriors of {x} or more", network.prune(posterior=x).to_lattice())
        for x in (0.01, 0.05, 0.1, 0.2, 0.4)
    ]
    settings += [(f"The {x} likeliest", network.prune(rank=x).to_lattice()) for x in (4, 3, 2, 1)]
    for name, own in settings:
        rows.append(
            [
                name,
                f"{test.oracle(own):.2f}",
                f"{int((own.fsa.labels > 0).sum()) / int((lattice.fsa.labels > 0).sum()):.0%}",
            ]
        )
    return pages.table(["Kept", "Oracle WER", "Word arcs, as a share of the lattice's"], rows)


def _keywords(test: BenchSet, graph: latgen.Graph, lattices: dict[str, latgen.Lattice]) -> str:
    task, rows = KeywordTask(test, graph), []
    for name, lattice in lattices.items():
        values = task.values(latgen.KeywordIndex.build(lattice).search)
        rows.append([name, f"{values.actual:.4f}", f"{values.maximum:.4f}"])
    copies = round(_INDEXED_HOURS * 3600 / test.seconds)
    with tempfile.TemporaryDirectory() as folder:
        latgen.KeywordIndex.build([lattices["First pass"]] * copies).save(
            path := Path(folder, "index")
        )
        index, size = latgen.KeywordIndex.load(path), path.stat().st_size / 1e6
        index.search("A")
        times = [1000 * timed(lambda text=text: index.search(text))[0] for text in task.keywords]
        common = [
            f"{text} {1000 * timed(lambda text=text: index.search(text), 3)[0]:.0f}"
            for text in ("THE", "OF THE")
        ]
    speed = (
        f"An index of {index.seconds / 3600:.0f} hours, made of copies of these lattices,"
        f" takes {size:.0f} MB. A query for"
        f" one of these keywords takes {statistics.median(times):.2f} ms at the median and"
        f" {max(times):.1f} ms at most."
        f" The commonest take longer, in ms: {', '.join(common)}."
    )
    return f"{pages.table(['Searched', 'ATWV', 'MTWV'], rows)}\n\n{speed}"


def main() -> None:
    args = parse_arguments("consensus", __doc__)
    dev, test, graph = BenchSet(args.data, "dev"), BenchSet(args.data, "test"), graph_of(args)
    lstm, lattice = latgen.load_lm("default"), test.decode(graph)
    page = args.out / "consensus.md"
    lattices = {"First pass": lattice, "LSTM, 1000-best": _rescored(lstm, lattice, "nbest")}
    for method in ("replacement", "traceback"):
        lattices[f"LSTM, {method}"] = _rescored(lstm, lattice, method)
    for method in ("replacement", "traceback"):
        lattices[f"LSTM, {method}, with history"] = _rescored(lstm, lattice.expand(4), method, True)
    pages.publish(page, "consensus", _table_two(test, lattices))
    searched = {
        "Best path": lattice.prune(0),
        "First pass": lattice,
        "LSTM, replacement": lattices["LSTM, replacement"],
    }
    wide = test.decode(graph, beam=16, lattice_beam=11)
    searched |= {
        "Beams 16 and 11": wide,
        "Beams 16 and 11, LSTM, replacement": _rescored(lstm, wide, "replacement"),
    }
    pages.publish(page, "keywords", _keywords(test, graph, searched))

    torch.set_num_threads(1)
    calibration = calibrate(dev.decode(graph), dev.references, of_consensus=True)
    spellings = {
        word: tuple(rest)
        for word, *rest in map(str.split, (args.data / "lexicon.txt").read_text().splitlines())
    }
    singles = [replace(lattice[i], alignment=None) for i in range(len(lattice))]
    clustering, slots = timed(
        lambda: [mangu.cluster(x, calibration.posterior_scale, spellings) for x in singles]
    )
    pages.publish(
        page,
        "confidences",
        _confidences(test, lattice, calibration, slots),
        f"{calibration}; the default scale here is {default_scale(lattice):g}.",
    )
    search = timed(lambda: test.decode(graph, threads=1), 3)[0]
    pivot = timed(lambda: latgen.confusion_network(lattice), 9)[0]
    count = len(lattice) // _LONGER * _LONGER
    long = [
        join_segments(lattice[:count], [n] * (count // n), "x" * (count // n))
        for n in (1, _LONGER, count)
    ]
    each = [timed(lambda x=x: latgen.confusion_network(x), 9)[0] for x in long]
    rows = [
        ["Pivot, in seconds", f"{pivot:.3f}"],
        ["Its share of the search's time", f"{pivot / search:.1%}"],
        [
            "Time of Mangu's clustering in plain Python over the compiled pivot's",
            f"{clustering / pivot:.0f}",
        ],
        [
            f"Time per lattice at {_LONGER} times the length",
            f"{_LONGER * each[1] / each[0]:.1f} times",
        ],
        [f"The same at {count} times the length", f"{count * each[2] / each[0]:.0f} times"],
    ]
    pages.publish(
        page,
        "pivot",
        _pruning(test, lattice),
        f"On one of {pages.machine('torch')}:",
        pages.table(["Measure", "Value"], rows),
    )


if __name__ == "__main__":
    main()
