"""Adapts a model that writes words by itself, as Whisper does, to a user's text or n-gram.

The search favours a word by how much likelier the user's n-gram makes it than a general one does.
"""

from collections.abc import Sequence

from latgen.adaptation.weights import estimate_text_lm
from latgen.errors import InputError
from latgen.graph import Graph
from latgen.loading.unspelled import graph_favouring
from latgen.text.language import language_of_text
from latgen.text.plain_words import plain_words
from latgen.text.prose import sentence_spans

_ORDER = 3


def adapt_unspelled(
    graph: Graph, passages: Sequence[str], has_pronunciations: bool, weight: float | None
) -> Graph:
    if has_pronunciations:
        raise InputError("this model writes words by itself, so it takes no pronunciations")
    if graph.vocabulary.text is not None:
        raise InputError("cannot be added to a model that has an LM or a text already")
    # Numbers stay as they are written, since the model writes digits too.
    sentences = [
        words
        for passage in passages
        for start, end in sentence_spans(passage)
        if (words := plain_words(passage[start:end]))
    ]
    names = {word: word for words in sentences for word in words}
    own = estimate_text_lm(sentences, names, _ORDER)
    is_english = language_of_text("".join(passages[:1])) == "english"
    summary = f"{len(sentences):,} sentences, with {len(names):,} different words"
    return graph_favouring(graph.tokens, own, is_english, summary, weight)
