"""Makes the graph of a model that writes words by itself, as Whisper does."""

from latgen.errors import StrPath
from latgen.graph import Graph
from latgen.graph.unspelled import unspelled_graph
from latgen.letter_case import lower_case
from latgen.lm import NGram
from latgen.lm.text_lm import with_one_weight
from latgen.loading.ngrams import load_ngram
from latgen.text.language import language_of_list, language_of_text
from latgen.vocabulary.lexicon import ordinary_words
from latgen.vocabulary.tokens import Tokens

_USUAL_WEIGHT = 0.5


def graph_with_lm(tokens: Tokens, lm: StrPath | NGram | None) -> Graph:
    if lm is None:
        return unspelled_graph(tokens)
    ngram = lm if isinstance(lm, NGram) else load_ngram(lm)
    words = [lower_case(word) for word in ordinary_words(ngram.words)]
    language = language_of_list(set(words)) or language_of_text(" ".join(words))
    return graph_favouring(tokens, ngram, language == "english", f"an LM of {len(words):,} words")


def graph_favouring(
    tokens: Tokens, own: NGram, is_english: bool, summary: str, weight: float | None = None
) -> Graph:
    """The user's `own` n-gram is set against the shipped one, or in another language against the
    words' lengths."""
    text = with_one_weight(own, weight or _USUAL_WEIGHT, summary)
    return unspelled_graph(tokens, load_ngram("default") if is_english else None, text)
