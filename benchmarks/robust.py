"""Two-layer decoding and phone search against one pass, on the benchmark's emissions."""

import tempfile
from pathlib import Path
from typing import Any

import torch

import latgen
from benchmarks import pages
from benchmarks.bench_sets import FRAME_SECONDS, BenchSet, graph_of, parse_arguments, timed
from benchmarks.keywords import KeywordTask, evenly
from benchmarks.single_error import with_single_errors
from latgen.formats.text.lexicon import read_lexicon, write_lexicon
from latgen.formats.text.rules import read_rules
from latgen.lattice.combining import concatenate
from latgen.loading.bundle import PHONES_FILE
from latgen.loading.robust_decoder import read_errors
from latgen.recipes.phone_layers import LATTICE_BEAMS, Layers
from latgen.robust.phones import as_tokens
from latgen.robust.search import PhoneSearch
from latgen.shipped import shipped_folder
from latgen.vocabulary.letter_to_sound import LetterToSound
from latgen.vocabulary.lexicon import Lexicon

_RULES = Path(__file__).parents[1] / "configs" / "english.rules"
_REMOVED_WORDS, _COMPOSED_UTTERANCES = 200, 100
_PAPER = {
    "baseline": 5.54,
    "filler": 4.98,
    "filler + rules": 4.75,
    "insertions and deletions + rules": 3.70,
    "single error + rules": 3.14,
}


def tables(layers: Layers, test: BenchSet, whole: float) -> list[str]:
    errors, rules = read_errors("default"), read_rules(_RULES, layers.words.tokens)
    modes = layers.table_of_modes(test.emissions, test.references, errors, rules)
    rows = [["direct decoding", f"{whole:.2f}", "3.08"]]
    rows += [[name, f"{wer:.2f}", f"{_PAPER[name]:.2f}"] for name, wer in modes.items()]
    sizes = layers.table_of_sizes(test.emissions, test.references, errors)
    return [
        pages.table(["On the XL lattices", "WER", "The paper's WER, on Resource Management"], rows),
        pages.table(
            ["Phone lattices", *LATTICE_BEAMS],
            [[name, *(f"{x:.2f}" for x in values)] for name, values in sizes.items()],
        ),
    ]


def defaults(
    graph: latgen.Graph, phones: latgen.Lattice, test: BenchSet, whole: float, folder: Path
) -> str:
    search = PhoneSearch(graph, threads=1)
    search(phones[:2])
    seconds, words = timed(lambda: search(phones), 3)
    latgen.write_lattices(folder / "phones.lat", phones)
    sizes = [
        path.stat().st_size / 1e6
        for path in (folder / "phones.lat", test.data / f"{test.name}.npz")
    ]

    some, baseline = phones[:_COMPOSED_UTTERANCES], PhoneSearch(graph, "baseline", threads=1)

    def composed() -> latgen.Lattice:
        parts = (as_tokens(some[i : i + 10], graph.tokens) for i in range(0, len(some), 10))
        return concatenate(
            [
                baseline._search(with_single_errors(x, search.errors, graph.tokens.blank), str)
                for x in parts
            ]
        )

    explicit, pending = timed(composed, 2)[0], timed(lambda: search(some), 2)[0]
    rows = [
        [
            "WER with untrained costs",
            f"{test.wer(words):.2f}, {test.wer(words) / whole - 1:+.1%} against direct decoding",
        ],
        [
            "Word search with lattices, times real time on one core",
            f"{test.seconds / seconds:,.0f}",
        ],
        [
            f"Time of explicit composition over that of latgen's search, on {len(some)} utterances",
            f"{explicit / pending:.1f}",
        ],
        ["MB of phone lattices, and of compressed emissions", f"{sizes[0]:.2f}, {sizes[1]:.2f}"],
    ]
    return pages.table(["With default phone lattices", "Value"], rows)


def spotting(graph: latgen.Graph, phones: latgen.Lattice, test: BenchSet, folder: Path) -> str:
    """The letter-to-sound model is trained anew, without the words."""
    task, lexicon = KeywordTask(test, graph), read_lexicon(test.data / "lexicon.txt", graph.tokens)
    words = evenly(task.spoken, _REMOVED_WORDS)
    rest, removed = (
        Lexicon([x for x in lexicon.pronunciations if (x.word in words) == is_in])
        for is_in in (False, True)
    )
    write_lexicon(folder / "given", removed, graph.tokens)
    guesses = LetterToSound.train(rest, graph.tokens).pronounce(words, 3)
    lines = (
        f"{word} {torch.e**score:.6f} {' '.join(x)}\n"
        for word, own in zip(words, guesses, strict=True)
        for x, score in own
    )
    (folder / "guessed").write_text("".join(lines))
    rows = []
    for name, errors in (("given", None), ("guessed", None), ("guessed", "default")):
        values = task.values(
            latgen.PhoneIndex(phones, lexicon=folder / name, errors=errors).search, words
        )
        spoken, found, false_alarms = map(sum, zip(*values.terms.values(), strict=True))
        rate = false_alarms / len(words) / (test.seconds / 3600)
        setting = [name, "trained" if errors else "untrained"]
        rows.append(
            [
                *setting,
                f"{found} of {spoken} ({found / spoken:.0%})",
                f"{rate:.2f}",
                f"{values.actual:.2f}",
            ]
        )
    return pages.table(
        ["Pronunciations", "Costs", "Found", "False alarms a keyword an hour", "ATWV"], rows
    )


def main() -> None:
    def more(parser: Any) -> None:
        parser.add_argument("--set", choices=("dev", "test"), default="test")
        parser.add_argument("--only", choices=("tables", "defaults", "spotting"))

    args = parse_arguments("robust", __doc__, more)
    torch.set_num_threads(1)
    graph, test = graph_of(args), BenchSet(args.data, args.set)
    layers = Layers(
        graph, latgen.Graph.load(shipped_folder() / PHONES_FILE), {"frame_seconds": FRAME_SECONDS}
    )
    whole, phones = test.wer(test.decode(graph, lattice_beam=0)), test.decode(layers.phones)
    with tempfile.TemporaryDirectory() as folder:
        parts = {
            "tables": lambda: tables(layers, test, whole),
            "defaults": lambda: [defaults(graph, phones, test, whole, Path(folder))],
            "spotting": lambda: [spotting(graph, phones, test, Path(folder))],
        }
        for name in [args.only] if args.only else parts:
            pages.publish(args.out / "robust.md", name, *parts[name]())


if __name__ == "__main__":
    main()
