"""Tokens, lexicon and LM -> `Graph`."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import TYPE_CHECKING, Any

import kaldifst
import numpy as np
import torch

from latgen.defaults import MORPHEMES
from latgen.errors import InputError, StrPath
from latgen.fsa.fsa import through
from latgen.graph.fallbacks import with_single_fallbacks
from latgen.graph.grammar import Grammar
from latgen.graph.graph import Graph
from latgen.graph.labelled_fsa import LabelledFsa, as_flat, as_labelled_fsa
from latgen.graph.layout import BEGINS_WORD, BETWEEN_WORDS, INSIDE_WORD, ROLE_BITS, ROLE_MASK
from latgen.graph.open_vocabulary import unknown_unigram, with_compounds, with_unknown_words
from latgen.graph.openfst import FlatFst, extended, from_kaldifst, to_kaldifst
from latgen.graph.pushing import with_summed_prefixes
from latgen.graph.tables import search_tables
from latgen.graph.variants import mere_variants, token_variants, with_opening_marks, with_variants
from latgen.lm import ngram
from latgen.lm.ngram import NGram
from latgen.vocabulary import kinds
from latgen.vocabulary.lexicon import Lexicon, Pronunciation, shared_pronunciations
from latgen.vocabulary.tokens import Tokens
from latgen.vocabulary.vocabulary import Vocabulary

if TYPE_CHECKING:
    from latgen.graph.hmms import Hmms

# Weights are rounded to these. A static graph needs the coarser one for states to be merged.
_FIRST_PASS_PRECISION, _STATIC_PRECISION = 1e-6, 1e-4
_BEFORE_WORD, _AFTER_WORD, _WITHIN_WORD = 0, 1, 2


@dataclass(frozen=True)
class Blueprint:
    """All that decides a graph, apart from its lexicon and its LM.

    static: whether the whole LM is composed in.
    separator: the token that must stand between words. `silence` may, and both may pad the ends.
    unknown_cost: with one, any tokens may spell a word that the LM lacks.
    any_case: whether a token counts as those that differ from it in letter case.
    reads_marks: whether punctuation may stand at the ends of words.
    grammar: over the LM's words. It is composed in, in place of the LM.
    hmms: with these, the `tokens` are their phones, and the graph reads their tied states.
    morphemes: whether the lexicon has parts of words.
    lm_name: stands for the LM in messages.
    on_stage: is told the name of each stage.
    """

    tokens: Tokens
    static: bool = False
    separator: int | None = None
    silence: int | None = None
    unknown_cost: kinds.UnknownCost | None = None
    any_case: bool = False
    reads_marks: bool = False
    grammar: Grammar | None = None
    hmms: "Hmms | None" = None
    morphemes: bool = False
    lm_name: StrPath = "the LM"
    on_stage: Callable[[str], object] = lambda stage: None

    @property
    def is_static(self) -> bool:
        return self.static or self.grammar is not None

    @property
    def marks(self) -> Sequence[int]:
        return self.tokens.punctuation if self.reads_marks else ()


def build_graph(plan: Blueprint, lexicon: Lexicon, lm: NGram) -> Graph:
    lm = lm.to("cpu")
    plan.on_stage("spelling")
    flat = _spelled_words(plan, lexicon, lm)
    flat = _determinized(plan, _composed(plan, flat, lm))
    flat = _with_other_spellings(plan, flat, lm)
    if plan.grammar is not None:
        flat = with_single_fallbacks(flat, lm.words)[0]
    vocabulary = Vocabulary(
        plan.hmms.tied_states if plan.hmms else plan.tokens,
        lm.words,
        has_lm=plan.is_static or not ngram.is_flat(lm),
        word_boundary=MORPHEMES if plan.morphemes else None,
        separator=None if plan.hmms else plan.separator,
        spells_unknown=plan.unknown_cost is not None,
        unknown_lift=_unknown_lift(plan, lm),
        any_case=plan.any_case,
        reads_marks=bool(plan.marks),
    )
    if plan.hmms:
        plan.on_stage("adding the HMMs")
        flat = plan.hmms.expand(flat, plan.silence)
    on_the_fly = None if plan.is_static else lm
    return Graph(vocabulary, *search_tables(flat), on_the_fly, has_topology=bool(plan.hmms))


def _unknown_lift(plan: Blueprint, lm: NGram) -> float:
    if plan.unknown_cost is None:
        return 0.0
    return unknown_unigram(lm, plan.unknown_cost.least_unknown) - float(lm.unigrams[lm.unknown_id])


def _spelled_words(plan: Blueprint, lexicon: Lexicon, lm: NGram) -> FlatFst:
    """The lexicon as an FST. It has the unigrams' scores, unless the whole LM is to follow."""
    entries = shared_pronunciations(lexicon, lm.words, plan.lm_name)
    entries = _distinct(entries, {plan.separator, plan.silence})
    words = lm.word_ids([entry.word for entry in entries]).numpy()
    scores = np.array([entry.log_probability for entry in entries], np.float32)
    if not plan.is_static:
        scores += lm.unigrams.numpy()[words]
    joins = np.array([(x.word.startswith("+"), x.word.endswith("+")) for x in entries])
    spellings = [entry.tokens for entry in entries]
    flat = _lexicon_fst(plan, spellings, words, scores, joins & plan.morphemes)
    return _with_marks(flat, plan.marks, plan.separator)


def _composed(plan: Blueprint, lexicon: FlatFst, lm: NGram) -> Any:
    """As kaldifst's FST: the lexicon alone, or for a static graph with its grammar or LM."""
    if not plan.is_static:
        return to_kaldifst(lexicon)
    plan.on_stage("composing")
    within = [_WITHIN_WORD] if plan.morphemes else []
    if plan.grammar is not None:
        return to_kaldifst(_with_grammar(lexicon, plan.grammar, lm, within))
    fst = to_kaldifst(_with_markers(lexicon, len(lm.words), 1, [_BEFORE_WORD, *within]))
    kaldifst.arcsort(fst, sort_type="olabel")
    ngrams = to_kaldifst(_grammar_fst(lm, lexicon.outputs[lexicon.outputs > 0]))
    kaldifst.arcsort(ngrams, sort_type="ilabel")
    return kaldifst.compose(fst, ngrams)


def _determinized(plan: Blueprint, fst: Any) -> FlatFst:
    """Determinizing makes the prefix tree, moves scores forward and delays each label to the arc
    that settles its word. Minimizing then shares the suffixes."""
    precision = _STATIC_PRECISION if plan.is_static else _FIRST_PASS_PRECISION
    plan.on_stage("determinizing")
    kaldifst.determinize_star(fst, delta=precision)
    plan.on_stage("minimizing")
    kaldifst.minimize_encoded(fst, delta=precision)
    flat = from_kaldifst(fst)
    del fst
    backs_off = flat.inputs & ROLE_MASK == 0
    if not flat.inputs.all() or flat.outputs[backs_off].any():
        raise RuntimeError("determinization left a word on an arc with no token")
    symbols = np.where(backs_off, 0, flat.inputs % (len(plan.tokens.names) << ROLE_BITS))
    flat = flat._replace(inputs=symbols)
    if plan.grammar is not None:
        return flat
    # After a history that all but settles the next word, its pronunciations sum to over 1.
    return with_summed_prefixes(flat, allow_positive=plan.static)


def _with_other_spellings(plan: Blueprint, flat: FlatFst, lm: NGram) -> FlatFst:
    """Adds what no lexicon lists: opening marks, compounds, unknown words and other cases."""
    tokens, separator = plan.tokens, plan.separator
    if plan.marks and separator is not None and not plan.is_static:
        flat = with_opening_marks(flat, plan.marks)
    if plan.unknown_cost is not None:
        left_out = mere_variants(tokens, plan.any_case)
        if plan.marks:
            flat = with_compounds(flat, tokens, separator, left_out)
        flat = with_unknown_words(flat, tokens, lm, separator, plan.unknown_cost, left_out)
    return with_variants(flat, token_variants(tokens, plan.any_case))


def _distinct(entries: list[Pronunciation], fillers: set[int | None]) -> list[Pronunciation]:
    """Strip the fillers that flashlight's lexicons spell out, and keep the best of repeats."""
    best: dict[tuple[str, tuple[int, ...]], Pronunciation] = {}
    for entry in entries:
        spelling = entry.tokens
        while len(spelling) > 1 and spelling[-1] in fillers:
            spelling = spelling[:-1]
        while len(spelling) > 1 and spelling[0] in fillers:
            spelling = spelling[1:]
        rival = best.get((entry.word, spelling))
        if rival is None or rival.log_probability < entry.log_probability:
            best[entry.word, spelling] = entry._replace(tokens=spelling)
    return list(best.values())


def _lexicon_fst(
    plan: Blueprint,
    spellings: list[tuple[int, ...]],
    words: np.ndarray,
    scores: np.ndarray,
    joins: np.ndarray,
) -> FlatFst:
    """One chain of arcs per pronunciation, with the word and its score on the first.

    An input label is (rank * num_tokens + token) << 2 | role. The rank is 0 but on a word's last
    token, where it tells homophones and prefixes apart without any epsilon arc. `joins`
    [pronunciations, 2] says which are morphemes that join the one before, and the one after.
    """
    num_tokens, separator, silence = len(plan.tokens.names), plan.separator, plan.silence
    lengths = np.array([len(spelling) for spelling in spellings])
    lasts = lengths.cumsum() - 1
    firsts = lasts - lengths + 1
    seen: Counter[tuple[int, ...]] = Counter()
    ranks = []
    for spelling in spellings:
        seen[spelling] += 1
        ranks.append(seen[spelling])
    if (max(ranks) + 1) * num_tokens << ROLE_BITS >= 2**31:
        raise ValueError(f"{max(ranks):,} words with one spelling are too many")

    inputs = np.fromiter(chain.from_iterable(spellings), np.int64)
    inputs[lasts] += np.array(ranks) * num_tokens
    roles = np.full(len(inputs), INSIDE_WORD)
    outputs, arc_scores = np.zeros_like(inputs), np.zeros(len(inputs), np.float32)
    roles[firsts], outputs[firsts], arc_scores[firsts] = BEGINS_WORD, words, scores

    after_word = _BEFORE_WORD if separator is None else _AFTER_WORD
    # Arc i leaves state i + 2; the numbers that first arcs leave unused are free.
    sources = np.arange(len(inputs)) + 2
    destinations = sources + 1
    sources[firsts] = np.where(joins[:, 0], _WITHIN_WORD, _BEFORE_WORD)
    destinations[lasts] = np.where(joins[:, 1], _WITHIN_WORD, after_word)
    finals = np.full(len(inputs) + 2, -np.inf, np.float32)
    finals[[_BEFORE_WORD, after_word]] = 0
    inputs = inputs << ROLE_BITS | roles
    fst = FlatFst(_BEFORE_WORD, finals, sources, destinations, inputs, outputs, arc_scores)
    for state in {_BEFORE_WORD, after_word}:
        if separator is not None:
            fst = _with_arc(fst, state, _BEFORE_WORD, separator << ROLE_BITS | BETWEEN_WORDS)
        if silence is not None and silence != separator:
            fst = _with_arc(fst, state, state, silence << ROLE_BITS | BETWEEN_WORDS)
    return fst


def _with_arc(fst: FlatFst, source: int, destination: int, label: int, word: int = 0) -> FlatFst:
    arc = (source, destination, label, word, 0)
    return FlatFst(fst.start, fst.finals, *map(np.append, fst[2:], arc))


def _with_marks(lexicon: FlatFst, marks: Sequence[int], separator: int | None) -> FlatFst:
    """Punctuation may follow a word or stand alone. The LM does not see it."""
    after_word = _BEFORE_WORD if separator is None else _AFTER_WORD
    arcs = [
        (source, after_word, mark << ROLE_BITS | BETWEEN_WORDS, 0, -kinds.PUNCTUATION_COST)
        for source in {_BEFORE_WORD, after_word}
        for mark in marks
    ]
    return extended(lexicon, [], arcs)


def _with_markers(lexicon: FlatFst, first_word: int, count: int, states: list[int]) -> FlatFst:
    """Loops that pass markers such as back-off through. They read symbols with no role."""
    markers, sources = np.tile(np.arange(count), len(states)), np.repeat(states, count)
    loops = (
        sources,
        sources,
        markers + 1 << ROLE_BITS,
        first_word + markers,
        np.zeros(len(markers), np.float32),
    )
    return FlatFst(lexicon.start, lexicon.finals, *map(np.append, lexicon[2:], loops))


def _with_grammar(lexicon: FlatFst, grammar: Grammar, lm: NGram, within: list[int]) -> FlatFst:
    from latgen.fsa import compose  # numba is slow to import

    num_words, labels = len(lm.words), lm.word_ids(grammar.words)[grammar.fsa.labels.long()]
    grammar = replace(
        grammar, fsa=grammar.fsa.relabelled(labels * (grammar.fsa.labels > 0)), words=lm.words
    )
    marked, scores, markers = grammar.with_markers(num_words)
    # A sentence may end through epsilons, with no separator after its last word.
    spelling = as_labelled_fsa(
        _with_markers(lexicon, num_words, markers, [_BEFORE_WORD, _AFTER_WORD, *within])
    )
    product, spelling_map, grammar_map = compose(spelling.fsa, spelling.outputs, marked)
    if not len(product.arcs):
        raise InputError("no sentence of it can be spelled with the lexicon", grammar.path)
    outputs = through(spelling.outputs, spelling_map)
    scores = through(spelling.scores, spelling_map) + through(scores, grammar_map)
    return as_flat(LabelledFsa(product, outputs.masked_fill(outputs >= num_words, 0), scores))


def _grammar_fst(lm: NGram, spoken: np.ndarray) -> FlatFst:
    """The n-grams of `spoken` words. Back-off arcs read the id after the last word's."""
    contexts, successors = (table.numpy() for table in ngram.ngram_tensors(lm).values())
    states = np.arange(len(contexts))
    kept = np.isin(successors[:, ngram.WORD], spoken, kind="table")
    sources = np.repeat(states, contexts[:, ngram.SIZE])[kept]
    successors, backoffs = successors[kept], contexts[1:]
    words = successors[:, ngram.WORD]
    return FlatFst(
        ngram.START_STATE,
        lm.finish(torch.from_numpy(states)).numpy(),
        np.r_[sources, states[1:]],
        np.r_[successors[:, ngram.STATE], backoffs[:, ngram.SHORTER]],
        np.r_[words, np.full(len(backoffs), len(lm.words))],
        np.r_[words, np.zeros(len(backoffs), np.int32)],
        np.r_[successors[:, ngram.SCORE], backoffs[:, ngram.BACKOFF]].view(np.float32),
    )
