"""Keywords drawn from a set's references by rule, and their term-weighted values."""

from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import Any

import latgen
from benchmarks.bench_sets import FRAME_SECONDS, BenchSet
from latgen.metrics.keywords import Detection, Excerpt, Lexeme, TermValues, term_weighted_values

_WORDS, _PHRASES, _SHORTEST = 300, 100, 5


def evenly(items: Iterable[str], count: int) -> list[str]:
    """So many of the distinct ones, at even steps through the alphabet."""
    ordered = sorted(set(items))
    return [ordered[i * len(ordered) // count] for i in range(count)]


class KeywordTask:
    """The references are timed by forced alignment, without their words that the graph lacks."""

    def __init__(self, subset: BenchSet, graph: latgen.Graph) -> None:
        known = [
            [x for x in words if x in graph.vocabulary.labels]
            for words in subset.references.values()
        ]
        decoder, ids = latgen.Decoder(graph, frame_seconds=FRAME_SECONDS), list(subset.references)
        paths = decoder.align(
            subset.emissions, None, list(map(" ".join, known)), ids=ids
        ).best_path()
        self.lexemes = [
            Lexeme(name, "1", x.start, x.end, x.text)
            for name, words in zip(ids, paths.words, strict=True)
            for x in words
        ]
        self.excerpts = [
            Excerpt(name, "1", 0, FRAME_SECONDS * len(x))
            for name, x in zip(ids, subset.emissions, strict=True)
        ]
        self.spoken = [x for words in known for x in words if len(x) >= _SHORTEST]
        long = set(self.spoken)
        pairs = (
            f"{a} {b}"
            for words in subset.references.values()
            for a, b in pairwise(words)
            if {a, b} <= long
        )
        self.keywords = evenly(self.spoken, _WORDS) + evenly(pairs, _PHRASES)

    def values(self, search: Callable[[str], Any], keywords: list[str] | None = None) -> TermValues:
        detections = {}
        for text in keywords or self.keywords:
            hits = search(text)
            rows = zip(
                hits.ids,
                hits.starts,
                hits.ends,
                hits.scores,
                hits.posteriors > hits.threshold,
                strict=True,
            )
            detections[text] = [Detection(name, "1", *rest) for name, *rest in rows]
        return term_weighted_values(
            {x: x for x in detections}, detections, self.lexemes, self.excerpts
        )
