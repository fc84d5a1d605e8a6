"""The search against its peers on other tasks: a small LM, a hybrid model, and a model of
letters."""

import argparse
import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch

import latgen
from benchmarks import kaldi_graph, pages, peers, report
from benchmarks import measure as m
from benchmarks.bench_sets import BenchSet, graph_of, parse_arguments
from benchmarks.builds import Files
from latgen.formats.text.tied_states import read_tied_states
from latgen.formats.text.tokens import read_tokens
from latgen.graph.recovery import lexicon_of
from latgen.recipes.hybrid_stage import SILENCE, hybrid_lexicon

_BEAMS, _KALDI_BEAMS, _ROUNDS = (7, 8, 9, 10, 11, 12, 13, 14, 16), (10, 12, 14), 2
_PYCTCDECODE_WIDTHS = (10, 100)
_ALPHAS = (0.5, 0.75, 1.0)

Emissions = dict[str, np.ndarray]


def _both(
    graph: latgen.Graph, ours: Emissions, kaldi: peers.Kaldi, theirs: Emissions
) -> Iterator[m.Entrant]:
    scales = dict(lm_scale=1, word_penalty=0)  # as Kaldi's graph has them
    yield from (m.latgen_entrant(ours, m.LATGEN, x, _ROUNDS, graph, **scales) for x in _BEAMS)
    yield from (
        m.peer_entrant(theirs, m.Result(m.KALDI, x), kaldi.faster(x), _ROUNDS) for x in _KALDI_BEAMS
    )


def _collapsed(emissions: Emissions) -> Emissions:
    return {name: peers.collapse_sure_runs(x) for name, x in emissions.items()}


def _small(args: argparse.Namespace, files: Files) -> Iterator[m.Entrant]:
    emissions = dict(np.load(args.data / "test.npz"))
    kaldi = peers.Kaldi(
        kaldi_graph.built(files.tokens, files.lexicon, files.arpa, files.kaldi_graph.parent)
    )
    return _both(graph_of(args, "small"), emissions, kaldi, _collapsed(emissions))


def _hybrid(args: argparse.Namespace, files: Files) -> Iterator[m.Entrant]:
    """Kaldi searches latgen's static H∘C∘L∘G."""
    small, table = graph_of(args, "small"), args.run / "hybrid" / "tied-states.txt"
    lexicon = hybrid_lexicon(small, read_tied_states(table)[0])
    paths = [args.cache / f"hybrid{name}.graph" for name in ("", "-static")]
    for static, path in enumerate(paths):
        if not path.exists():
            hmms = dict(tied_states=table, topology="chain", silence=SILENCE)
            latgen.compile_graph(lm=small.lm, lexicon=lexicon, static=bool(static), **hmms).save(
                path
            )
    emissions = dict(np.load(args.run / "hybrid" / "test.npz"))
    graph, static = map(latgen.Graph.load, paths)
    return _both(
        graph,
        emissions,
        peers.Kaldi(static),
        {name: x.astype(np.float32) for name, x in emissions.items()},
    )


def _letters(args: argparse.Namespace, files: Files) -> Iterator[m.Entrant]:
    """Kaldi's words end in the separator, so it gets one more frame, of that."""
    import ctc_beam_decoder
    import pyctcdecode

    folder = args.run / "letters"
    tokens, emissions = read_tokens(folder / "tokens.txt"), dict(np.load(folder / "test.npz"))
    # Kaldi's graph can spell no unknown word.
    small = graph_of(args, "small")
    graph = latgen.compile_graph(tokens=tokens, lm=small.lm, unknown_penalty=math.inf)
    lines = (
        f"{x.word} {' '.join(tokens.names[i] for i in x.tokens)} |\n"
        for x in lexicon_of(graph).pronunciations
    )
    (args.cache / "letters.lexicon").write_text("".join(lines))
    kaldis_graph = kaldi_graph.built(
        folder / "tokens.txt",
        args.cache / "letters.lexicon",
        files.arpa,
        args.cache / "kaldi-letters",
        pause="|",  # latgen lets a separator repeat
    )
    collapsed = _collapsed(emissions)
    last = np.where(np.array(tokens.names) == "|", 0, -50).astype(np.float32)
    yield from _both(
        graph,
        emissions,
        peers.Kaldi(kaldis_graph),
        {name: np.vstack([x, last]) for name, x in collapsed.items()},
    )

    labels = ["", " ", *map(str.upper, tokens.names[2:])]
    peer = pyctcdecode.build_ctcdecoder(labels, str(files.arpa))
    dev, scores = BenchSet(args.data, "dev"), dict(np.load(folder / "dev.npz"))
    dev.references = dict(list(dev.references.items())[::6])

    def wer(alpha: float) -> float:
        peer.reset_params(alpha=alpha)
        return dev.wer(
            [peer.decode(peers.collapse_sure_runs(scores[x]), 30) for x in dev.references]
        )

    peer.reset_params(alpha=(alpha := min(_ALPHAS, key=wer)))
    for width in _PYCTCDECODE_WIDTHS:
        result = m.Result(m.PYCTCDECODE, 10, f"{width} hypotheses, alpha {alpha:g}")
        yield m.peer_entrant(collapsed, result, lambda x, width=width: peer.decode(x, width))
    native = ctc_beam_decoder.build_ctcdecoder(labels, str(files.arpa), alpha=alpha)
    for width in _PYCTCDECODE_WIDTHS:
        result = m.Result(m.CTC_BEAM_DECODER, 10, f"{width} hypotheses, alpha {alpha:g}")
        yield m.peer_entrant(collapsed, result, lambda x, width=width: native.decode(x, width))


def main() -> None:
    tasks = {"small": _small, "hybrid": _hybrid, "letters": _letters}

    def more(parser: argparse.ArgumentParser) -> None:
        parser.add_argument("run", type=Path, help="the recipe's folder, with hybrid/ and letters/")
        parser.add_argument("--only", choices=tasks, nargs="+", default=tasks)

    args = parse_arguments("general", __doc__, more)
    torch.set_num_threads(1)
    for name in args.only:
        entrants = list(tasks[name](args, Files(args.data, args.cache, "small")))
        results = m.race(entrants, BenchSet(args.data, "test").references, _ROUNDS)
        pages.publish(args.out / "search.md", name, report.brief_tables(results))


if __name__ == "__main__":
    main()
