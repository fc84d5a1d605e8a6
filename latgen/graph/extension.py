"""Gives a compiled graph another LM and more words, without compiling its lexicon again."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from latgen.fsa.fsa import to_numpy
from latgen.graph import layout
from latgen.graph.compiler import Blueprint, build_graph
from latgen.graph.graph import Graph
from latgen.graph.openfst import FlatFst
from latgen.graph.recovery import hub_of
from latgen.graph.tables import flat_fst_of, search_tables
from latgen.lm.ngram import NGram, flat_ngram_over, is_flat
from latgen.vocabulary.lexicon import Lexicon, Pronunciation

_MOST_ROUNDS = 100  # a word's scores move forward by a token in each


def extend_graph(graph: Graph, lm: NGram, entries: Sequence[Pronunciation]) -> Graph:
    """`lm` begins with the words of the graph's own LM, and has those of the `entries`."""
    assert graph.lm is not None
    changes = to_numpy(lm.unigrams)[: len(graph.words)] - to_numpy(graph.lm.unigrams)
    changes[0] = 0
    fst = _reweighted(flat_fst_of(graph), changes.astype(np.float64))
    if entries:
        fst = _joined(fst, hub_of(graph), _lexicon_fst(graph, lm, entries))
    vocabulary = replace(graph.vocabulary, words=lm.words, has_lm=not is_flat(lm))
    return Graph(vocabulary, *search_tables(fst), lm)


def _reweighted(fst: FlatFst, changes: np.ndarray) -> FlatFst:
    """Adds each label's change to its word's score. A prefix gains what the words that begin with
    it gain on average, so that the beam still judges it fairly."""
    size = len(fst.finals)
    is_between_words = np.isfinite(fst.finals)
    is_between_words[fst.sources[fst.inputs & layout.ROLE_MASK != layout.INSIDE_WORD]] = True
    masses = np.exp(fst.scores.astype(np.float64))
    totals = np.bincount(fst.sources, masses, size)
    is_fixed = is_between_words | (totals == 0)
    changed, factors = masses * np.exp(changes[fst.outputs]), np.ones(size)
    for _ in range(_MOST_ROUNDS):
        before = factors
        gained = np.bincount(fst.sources, changed * before[fst.destinations], size)
        factors = np.divide(gained, totals, out=np.ones(size), where=~is_fixed)
        if np.allclose(factors, before):
            break
    ahead = np.log(factors)
    scores = fst.scores + changes[fst.outputs] + ahead[fst.destinations] - ahead[fst.sources]
    return fst._replace(scores=scores.astype(np.float32))


def _lexicon_fst(graph: Graph, lm: NGram, entries: Sequence[Pronunciation]) -> FlatFst:
    """Just these words, read in the graph's way, with the labels and the unigrams of `lm`."""
    unigrams = lm.unigrams[lm.word_ids([entry.word for entry in entries])].tolist()
    scored = [
        entry._replace(log_probability=entry.log_probability + unigram)
        for entry, unigram in zip(entries, unigrams, strict=True)
    ]
    vocabulary = graph.vocabulary
    plan = Blueprint(
        graph.tokens,
        separator=vocabulary.separator,
        any_case=vocabulary.any_case,
        reads_marks=vocabulary.reads_marks,
    )
    own = build_graph(plan, Lexicon(scored), flat_ngram_over(entry.word for entry in entries))
    labels, fst = np.r_[0, to_numpy(lm.word_ids(own.words[1:]))], flat_fst_of(own)
    return fst._replace(outputs=labels[fst.outputs])


def _joined(fst: FlatFst, hub: int, other: FlatFst) -> FlatFst:
    """The other's start becomes the hub, which has the arcs between words already."""
    numbers = len(fst.finals) + np.arange(len(other.finals))
    numbers[other.start] = hub
    is_between = other.inputs & layout.ROLE_MASK == layout.BETWEEN_WORDS
    is_kept = ~(is_between & (other.sources == other.start))
    columns = numbers[other.sources], numbers[other.destinations], *other[4:]
    arcs = (np.r_[old, new[is_kept]] for old, new in zip(fst[2:], columns, strict=True))
    return FlatFst(fst.start, np.r_[fst.finals, other.finals], *arcs)
