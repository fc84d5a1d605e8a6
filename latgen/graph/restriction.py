"""The part of a graph that spells given words: for alignment, rescoring and losses."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import torch
from torch import Tensor

from latgen.errors import InputError, examples
from latgen.fsa import Fsa, compose, connect, remove_epsilon
from latgen.fsa.ctc import with_ctc
from latgen.fsa.fsa import FINAL_LABEL, select_rows, splits_of, sum_rows, through
from latgen.graph.fallbacks import with_exits, with_single_fallbacks
from latgen.graph.labelled_fsa import LabelledFsa, as_flat, labelled_fsa_of
from latgen.graph.layout import ROLE_BITS, SYMBOL, WORD, AnyGraph, GraphTables
from latgen.graph.tables import search_tables
from latgen.lm.word_forms import fold_case, plainer_forms, without_punctuation
from latgen.text.normalization import bare_word
from latgen.text.scripts import uses_spaces

_whole = lru_cache(maxsize=2)(labelled_fsa_of)


def labels_of(graph: GraphTables, words: Sequence[str]) -> list[int | None]:
    """A word that the graph has only in another letter case, or without its punctuation, counts as
    that word."""
    if graph.vocabulary.joins_labels:
        raise InputError("a graph made with no lexicon and no LM of words cannot spell given words")
    labels, folded = graph.vocabulary.labels, graph.vocabulary.labels_in_any_case

    def label_of(word: str) -> int | None:
        forms = plainer_forms(word)
        found = [*map(labels.get, forms), *(folded.get(fold_case(form)) for form in forms)]
        return next(filter(None, found), None)

    return [labels.get(word) or label_of(word) for word in words]


def missing_words(graph: GraphTables, words: Sequence[str]) -> list[str]:
    """A mark that stands alone, such as a dash, is no word unless the graph lists it."""
    unlisted = (x for x, label in zip(words, labels_of(graph, words), strict=True) if label is None)
    return [word for word in dict.fromkeys(unlisted) if not _is_silent(word)]


def _is_silent(word: str) -> bool:
    return not bare_word(word)


def sentence_of(graph: GraphTables, text: str) -> Fsa:
    """The paths that spell a transcript: one of words, or those of its tokens."""
    words = text.split()
    if graph.vocabulary.unit == "token":
        return _sentence_in_tokens(graph, words)
    if missing := missing_words(graph, words):
        raise InputError(f"has words that the graph lacks: {examples(missing)}")
    labels = [label for label in labels_of(graph, words) if label is not None]
    return Fsa.linear(
        splits_of(torch.tensor([len(labels)])), torch.tensor(labels, dtype=torch.int64)
    )


def _sentence_in_tokens(graph: GraphTables, words: list[str]) -> Fsa:
    tokens, spell = graph.tokens, graph.vocabulary.spell_as_written
    outputs = graph._arcs[graph._arcs[:, WORD] > 0]
    label_of = dict(
        zip((outputs[:, SYMBOL] >> ROLE_BITS).tolist(), outputs[:, WORD].tolist(), strict=True)
    )
    parting = tuple(token for token in tokens.separators[:1] if token in label_of)
    arcs: list[tuple[int, int, int]] = []
    state = 0
    words = [word for word in words if spell(word) or not _is_silent(word)]
    for i, word in enumerate(words):
        found = spell(word) or spell(without_punctuation(word, kept=""))
        found = [x for x in found if label_of.keys() >= set(x)]
        if not found:
            raise InputError(f"has a word that these tokens cannot spell: {word!r}")
        # A separator is needed only between words of scripts with spaces.
        gaps = [parting] if i else [()]
        if i and parting and not (uses_spaces(word) and uses_spaces(words[i - 1][-1])):
            gaps.append(())
        rows = list(dict.fromkeys(tuple(label_of[x] for x in a + b) for a in gaps for b in found))
        inner, end = state + 1, state + 1 + sum(len(row) - 1 for row in rows)
        for row in rows:
            chain = [state, *range(inner, inner + len(row) - 1), end]
            arcs += zip(chain[:-1], chain[1:], row, strict=True)
            inner += len(row) - 1
        state = end
    if parting:  # a model may also emit it at either end
        label = label_of[parting[0]]
        arcs = [(a + 1, b + 1, x) for a, b, x in arcs] + [
            (a, b + 1, x) for a, b, x in arcs if not a
        ]
        arcs += [(0, 1, label), (state + 1, state + 2, label), (state + 1, state + 3, FINAL_LABEL)]
        if not words:
            arcs.append((0, state + 3, FINAL_LABEL))
        state += 2
    arcs.append((state, state + 1, FINAL_LABEL))
    return Fsa.from_arcs(torch.tensor([state + 2]), *torch.tensor(arcs).unbind(1))[0]


def restrict(graph: GraphTables, sentences: Fsa, scores: Tensor | None = None) -> LabelledFsa:
    """For each automaton of words, on the CPU, the graph's paths that spell one of its paths.

    `scores` [arcs] take the place of the unigram scores of a graph that carries its LM.
    """
    added = torch.zeros(len(sentences.arcs))
    if scores is not None:
        assert graph.lm is not None
        unigrams = graph.lm.unigrams.cpu()
        added = scores.float() - unigrams[sentences.labels.clamp(min=0).long()] * (
            sentences.labels > 0
        )
    # Labels come late in a word, so composition would try every word's start at every state.
    shared, parts = _with_only(_whole(graph), sentences.labels, len(graph.words)), []
    for member in range(len(sentences)):
        words, _, word_map = sentences.select(torch.tensor([member]))
        own = _with_only(shared, words.labels, len(graph.words))
        product, own_map, product_map = compose(own.fsa, own.outputs, words)
        part = own.mapped(product, own_map)
        parts.append(part._replace(scores=part.scores + through(added[word_map], product_map)))
    fsas, outputs, sums = zip(*parts, strict=True)
    return LabelledFsa(Fsa.cat(fsas), torch.cat(outputs), torch.cat(sums))


def _with_only(whole: LabelledFsa, words: Tensor, num_words: int) -> LabelledFsa:
    is_wanted = torch.zeros(num_words, dtype=torch.bool)
    is_wanted[0] = is_wanted[words.clamp(min=0).long()] = True
    fsa, arcs = whole.fsa, is_wanted[whole.outputs.long()]
    thinned = Fsa(fsa.state_splits, splits_of(arcs)[fsa.arc_splits.long()], fsa.arcs[arcs])
    connected, _, arc_map = connect(thinned)
    return whole.mapped(connected, arcs.nonzero()[:, 0][arc_map])


def as_graph(part: LabelledFsa, like: AnyGraph) -> AnyGraph:
    """One automaton from `restrict`, to be searched."""
    flat, words = as_flat(part), like.words
    if like._phrases:
        flat, words = with_single_fallbacks(flat, words)
    start, states, arcs = search_tables(with_exits(flat) if like.has_topology else flat)
    is_open = like.vocabulary.spells_unknown and like.vocabulary.joins_labels
    vocabulary = replace(like.vocabulary, words=words, spells_unknown=is_open)
    return replace(like, vocabulary=vocabulary, _start=start, _states=states, _arcs=arcs)


def over_frames(part: LabelledFsa, like: GraphTables) -> tuple[Fsa, Tensor, Tensor, Tensor]:
    """Graphs for `intersect_dense`, their scores, and the splits and labels of each arc's words."""
    fsa, splits, arcs = remove_epsilon(part.fsa, part.scores)
    columns = fsa.labels >> ROLE_BITS
    if like.has_topology:
        fsa, arc_map = fsa.relabelled(columns), torch.arange(len(columns))
    else:
        fsa, arc_map = with_ctc(fsa.relabelled(columns + 1), like.tokens.blank)
    words = part.outputs[arcs]
    word_splits = splits_of(words > 0)[splits.long()]
    padded = torch.cat([word_splits, word_splits[-1:]])  # an arc mapped to -1 takes the empty row
    word_splits, places = select_rows(padded, arc_map % (len(padded) - 1))
    scores = through(sum_rows(part.scores[arcs], splits), arc_map)
    return fsa, scores, word_splits, words[words > 0][places]
