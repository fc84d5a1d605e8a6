"""Reads words' spellings back out of a graph."""

from collections.abc import Collection, Iterator
from functools import partial

import numpy as np

from latgen.fsa.fsa import to_numpy
from latgen.graph import layout
from latgen.graph.graph import Graph
from latgen.graph.variants import mere_variants
from latgen.lm.word_forms import fold_case
from latgen.vocabulary.lexicon import Lexicon, Pronunciation
from latgen.vocabulary.spelling import Spellings

_LONGEST_WORD = 1000  # tokens; only a malformed graph gets this far


def hub_of(graph: Graph) -> int:
    """The state at which any word may begin. In a static graph, it is that of the unigrams."""
    hub = graph._start
    while int(graph._states[hub, layout.FALLBACK]) != layout.NO_STATE:
        hub = int(graph._states[hub, layout.FALLBACK])
    return hub


def labels_on_arcs(graph: Graph) -> list[int]:
    """The labels that it can give. An LM may have others, which the tokens cannot spell."""
    return graph._arcs[:, layout.WORD].unique().tolist()


def tokens_between_words(graph: Graph) -> list[int]:
    symbols = graph._arcs[:, layout.SYMBOL]
    between = symbols[symbols & layout.ROLE_MASK == layout.BETWEEN_WORDS]
    return (between >> layout.ROLE_BITS).unique().tolist()


def listed_spellings(graph: Graph, words: Collection[str]) -> dict[str, Spellings]:
    """The spellings of those words that it has in any letter case, scored against the likeliest."""
    if graph.vocabulary.unit != "word":
        return {}
    folded = graph.vocabulary.labels_in_any_case
    labels = {word: folded[fold_case(word)] for word in words if fold_case(word) in folded}
    found: dict[int, Spellings] = {}
    entries = spellings_of(graph, set(labels.values())) if labels else ()
    for label, tokens, score in sorted(entries, key=lambda entry: -entry[2]):
        found.setdefault(label, []).append((tokens, score))
    # The graph's scores hold the word's unigram.
    return {
        word: [(tokens, score - found[label][0][1]) for tokens, score in found[label]]
        for word, label in labels.items()
        if label in found
    }


def spell_new_words(graph: Graph, words: Collection[str], prose: str = "") -> dict[str, Spellings]:
    """As `Vocabulary.spell_all`, with the help of the graph's own lexicon."""
    return graph.vocabulary.spell_all(words, partial(listed_spellings, graph), prose)


def lexicon_of(graph: Graph) -> Lexicon:
    """The words' spellings, with their scores. The graph must carry its LM."""
    if graph.lm is None:
        raise ValueError("a static graph has no lexicon of its own")
    unigrams = graph.lm.unigrams.tolist()
    found = [
        Pronunciation(graph.words[label], tokens, score - unigrams[label])
        for label, tokens, score in spellings_of(graph)
    ]
    return Lexicon(found, "the graph's lexicon")


def spellings_of(
    graph: Graph, labels: Collection[int] | None = None
) -> Iterator[tuple[int, tuple[int, ...], float]]:
    """(Label, tokens, the graph's score) of each word, or of some."""
    vocabulary = graph.vocabulary
    states, arcs = to_numpy(graph._states), to_numpy(graph._arcs)
    splits = np.r_[states[:, layout.FIRST_ARC], len(arcs)]
    is_wanted = np.full(len(graph.words), labels is None)
    is_wanted[[0, *(labels or ())]] = True
    if vocabulary.unknown_label is not None:
        is_wanted[vocabulary.unknown_label] = False
    # Variants of a token, and marks before a word, would multiply the spellings.
    is_plain = np.ones(len(graph.tokens.names), bool)
    is_plain[list(mere_variants(graph.tokens, vocabulary.folds_tokens))] = False
    may_begin = is_plain.copy()
    may_begin[graph.tokens.punctuation if vocabulary.reads_marks else []] = False
    reached, words, scores = np.array([hub_of(graph)]), np.zeros(1, np.int32), np.zeros(1)
    tokens = np.zeros((1, 0), np.int32)
    while len(reached) and tokens.shape[1] < _LONGEST_WORD:
        counts = splits[reached + 1] - splits[reached]
        parents = np.repeat(np.arange(len(reached)), counts)
        taken = arcs[
            np.arange(len(parents)) + (splits[reached] - counts.cumsum() + counts)[parents]
        ]
        role = layout.INSIDE_WORD if tokens.shape[1] else layout.BEGINS_WORD
        is_kept = (taken[:, layout.SYMBOL] & layout.ROLE_MASK == role) & is_wanted[
            taken[:, layout.WORD]
        ]
        is_allowed = is_plain if tokens.shape[1] else may_begin
        is_kept &= is_allowed[taken[:, layout.SYMBOL] >> layout.ROLE_BITS]
        parents, taken = parents[is_kept], taken[is_kept]
        reached, words = (
            taken[:, layout.DESTINATION],
            np.maximum(words[parents], taken[:, layout.WORD]),
        )
        scores = scores[parents] + taken.view(np.float32)[:, layout.SCORE]
        tokens = np.column_stack([tokens[parents], taken[:, layout.SYMBOL] >> layout.ROLE_BITS])
        ends = np.isfinite(states.view(np.float32)[reached, layout.FINAL])
        yield from zip(
            words[ends].tolist(),
            map(tuple, tokens[ends].tolist()),
            scores[ends].tolist(),
            strict=True,
        )
        reached, words, scores, tokens = (x[~ends] for x in (reached, words, scores, tokens))
