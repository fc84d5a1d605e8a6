"""A graph, prose and pronunciations -> the graph that also recognizes those."""

import math
from collections.abc import Sequence

import numpy as np

from latgen.adaptation.corpus import Corpus, read_corpus
from latgen.adaptation.weights import (
    Sentences,
    estimate_text_lm,
    held_out_weight,
    weights_by_history,
)
from latgen.errors import InputError, examples
from latgen.graph import Graph
from latgen.graph.compiler import Blueprint
from latgen.graph.extension import extend_graph
from latgen.graph.layout import has_phrases, with_vocabulary
from latgen.graph.recovery import labels_on_arcs, spell_new_words, spellings_of
from latgen.graph.without_lexicon import spelled_graph
from latgen.lm.build import Section, build_ngram
from latgen.lm.mixing import mix_pair
from latgen.lm.ngram import SENTENCE_END, SENTENCE_START, NGram, flat_ngram_over
from latgen.lm.text_lm import TextLm
from latgen.lm.word_forms import fold_case, lower_case, shared_case
from latgen.vocabulary import kinds
from latgen.vocabulary.lexicon import Pronunciation

_WORD_ORDER, _TOKEN_ORDER = 3, 6
_MOST_NEW_WORDS = 100_000
_SENTENCE_END_CHANCE = 0.06  # where there is no general LM
_FREE_SPELLING = kinds.UnknownCost(word=2.0, letter=1.0)  # about what a general LM would charge


def adapt_graph(
    graph: Graph,
    passages: Sequence[str],
    pronunciations: Sequence[Pronunciation] = (),
    weight: float | None = None,
) -> Graph:
    """`passages` are prose. `weight` is the text's where the speech resembles it; by default it is
    fitted on held-out sentences. The result's `vocabulary.text` says what was added."""
    _check(graph, bool(pronunciations))
    vocabulary = graph.vocabulary
    has_lm, of_tokens = vocabulary.has_lm, vocabulary.joins_labels
    given = {lower_case(entry.word): entry.word for entry in pronunciations}
    corpus = read_corpus(passages, vocabulary.known_words.union(given), vocabulary)
    corpus.forms |= given
    corpus.only_initial -= given.keys()
    if of_tokens and has_lm:
        return _adapt_tokens(graph, corpus, weight)
    if of_tokens:
        graph = _free_spelling_graph(graph, [*corpus.counts(), *given])
    elif not has_lm:
        uniform = _unigram_lm(graph.words, 0.0, -math.log(len(graph.words)))
        graph = extend_graph(graph, uniform, ())
        graph = with_vocabulary(graph, defaults=kinds.defaults_for(graph.tokens))
    return _adapt_words(graph, corpus, pronunciations, weight, has_lm)


def _check(graph: Graph, has_pronunciations: bool) -> None:
    vocabulary = graph.vocabulary
    is_foreign = graph.has_topology or has_phrases(graph) or vocabulary.unit == "morpheme"
    if graph.lm is None or is_foreign:
        raise InputError("cannot be added to a graph that is static, or has HMMs or morphemes")
    if vocabulary.unit == "phone":
        raise InputError("cannot be added to a model that gives phones; give it a lexicon")
    if vocabulary.text is not None:
        raise InputError("cannot be added to an adapted model; give the first model all the texts")
    if has_pronunciations and vocabulary.joins_labels and vocabulary.has_lm:
        raise InputError("pronunciations need an LM of words, and this one is of tokens")


def _unigram_lm(words: tuple[str, ...], unknown: float, others: float) -> NGram:
    """`words[1]` is `<unk>`."""
    scores = np.full(len(words), others, np.float32)
    scores[1] = unknown + math.log(1 - _SENTENCE_END_CHANCE)
    scores[words.index(SENTENCE_END)] = math.log(_SENTENCE_END_CHANCE)
    scores[words.index(SENTENCE_START)] = math.log(1e-99)
    labels = np.arange(1, len(words), dtype=np.int32)[:, None]
    return build_ngram(words, [Section(labels, scores[1:], np.zeros(len(labels), np.float32))])


def _free_spelling_graph(graph: Graph, words: Sequence[str]) -> Graph:
    """For a model with no LM: a graph of words in which nearly all are unknown, and spelled out."""
    tokens = graph.tokens
    spell, recase = graph.vocabulary.spell_as_written, shared_case(tokens.texts.values()) or str
    # A lexicon needs one word, which also shows the letter case and the script.
    first = next((recase(word) for word in words if word.isalpha() and spell(word)), None)
    first = first or next(text.strip() for text in tokens.texts.values() if text.strip().isalpha())
    lm = _unigram_lm(flat_ngram_over([first]).words, 0.0, -20.0)
    separator = tokens.separators[0] if tokens.separators else None
    built = spelled_graph(Blueprint(tokens, separator=separator, unknown_cost=_FREE_SPELLING), lm)
    return with_vocabulary(built, defaults=kinds.defaults_for(tokens))


def _adapt_words(
    graph: Graph,
    corpus: Corpus,
    pronunciations: Sequence[Pronunciation],
    weight: float | None,
    has_lm: bool,
) -> Graph:
    counts = corpus.counts()
    given = dict.fromkeys(lower_case(entry.word) for entry in pronunciations)
    names = {word: _name_of(word, corpus, graph, has_lm) for word in (*counts, *given)}
    in_graph = {graph.words[label] for label in labels_on_arcs(graph)}
    missing = [x for x, _ in counts.most_common() if names[x] not in in_graph and x not in given]
    forms = [corpus.forms.get(x, x) for x in missing[:_MOST_NEW_WORDS]]
    spellings = spell_new_words(graph, forms, corpus.sample)
    entries = _not_in(graph, [x._replace(word=names[lower_case(x.word)]) for x in pronunciations])
    left_out = []
    for word in missing:
        found = spellings.get(corpus.forms.get(word, word), [])
        entries += [Pronunciation(names[word], *spelling) for spelling in found]
        if not found:
            left_out.append(corpus.forms.get(word, word))
            del names[word]
    if not names:
        raise InputError(f"has no word that the model's tokens can spell ({examples(left_out)})")

    # A word that only has a pronunciation counts as a sentence of its own.
    lone = [[word] for word in given if word not in counts and names[word] not in in_graph]
    added = [name for name in names.values() if name not in in_graph]
    count = "1 new word" if len(added) == 1 else f"{len(added):,} new words"
    summary = f"{count} ({examples(added)})" if added else "no new word"
    if pronunciations:
        summary += f" and {len(pronunciations):,} given pronunciations"
    if not corpus.sentences and not lone:
        assert graph.lm is not None
        return extend_graph(graph, graph.lm, entries)
    return _mixed(
        graph, corpus.sentences, lone, names, _WORD_ORDER, weight, entries, summary, left_out
    )


def _name_of(word: str, corpus: Corpus, graph: Graph, has_lm: bool) -> str:
    """The graph's word, or else a new one. A name is written as the user wrote it."""
    form = corpus.forms.get(word, word)
    for listed in (form, word):
        if listed in graph.vocabulary.labels:
            return listed
    if label := graph.vocabulary.labels_in_any_case.get(fold_case(word)):
        return graph.words[label]
    # With no LM every word is new, and a capital that opens a sentence shows no name.
    only_opens = word in corpus.only_initial and form.istitle() and form.isalpha()
    return graph.vocabulary.recase(word) if form == word or (only_opens and not has_lm) else form


def _not_in(graph: Graph, entries: list[Pronunciation]) -> list[Pronunciation]:
    if graph.vocabulary.any_case:
        entries = [x._replace(tokens=graph.tokens.in_first_case(x.tokens)) for x in entries]
    known = graph.vocabulary.labels
    labels = {known[entry.word] for entry in entries if entry.word in known}
    found = spellings_of(graph, labels) if labels else ()
    listed = {(graph.words[label], tokens) for label, tokens, _ in found}
    return [entry for entry in entries if (entry.word, entry.tokens) not in listed]


def _adapt_tokens(graph: Graph, corpus: Corpus, weight: float | None) -> Graph:
    """Beside an LM of tokens, the text's LM is of tokens too."""
    labels = {tokens[0]: graph.words[x] for x, tokens, _ in spellings_of(graph)}
    forms = {word: corpus.forms.get(word, word) for word in corpus.counts()}
    spellings = spell_new_words(graph, set(forms.values()), corpus.sample)
    spelled = {
        word: [labels[token] for token in spellings[form][0][0]]
        for word, form in forms.items()
        if spellings[form] and labels.keys() >= set(spellings[form][0][0])
    }
    left_out = [form for word, form in forms.items() if word not in spelled]
    if not spelled:
        raise InputError(f"has no word that the model's tokens can spell ({examples(left_out)})")
    between = [labels[token] for token in graph.tokens.separators[:1] if token in labels]
    sentences = [
        [x for word in words if word in spelled for x in (*between, *spelled[word])][len(between) :]
        for words in corpus.sentences
    ]
    names = {name: name for sentence in sentences for name in sentence}
    summary = f"{len(spelled):,} different words, as tokens"
    return _mixed(graph, sentences, [], names, _TOKEN_ORDER, weight, [], summary, left_out)


def _mixed(
    graph: Graph,
    sentences: Sentences,
    lone: Sentences,
    names: dict[str, str],
    order: int,
    weight: float | None,
    entries: Sequence[Pronunciation],
    summary: str,
    left_out: Sequence[str],
) -> Graph:
    assert graph.lm is not None
    everything = [*sentences, *lone]
    size = sum(map(len, everything))
    if not sentences:  # a list of words says nothing of where they stand
        weights = weights_by_history(0.5, size)
        weights = weights._replace(most=weights.least)
    else:
        weight = held_out_weight(sentences, names, order, graph.lm) if weight is None else weight
        weights = weights_by_history(weight, size)
        summary = f"{len(sentences):,} sentences at a weight of {weight:.3g}, with {summary}"
    own = estimate_text_lm(everything, names, order)
    lm, state_weights = mix_pair(graph.lm, own, weights)
    text = TextLm(own, state_weights, len(graph.words), summary, tuple(left_out))
    return with_vocabulary(extend_graph(graph, lm, entries), text=text)
