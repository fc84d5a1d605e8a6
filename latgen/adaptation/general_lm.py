"""A general LM for a model that has none. A text alone is mixed far better with a real one."""

from collections.abc import Sequence
from string import ascii_lowercase

from latgen.graph import Graph
from latgen.loading.compile_graph import compile_graph
from latgen.text.language import language_of_text


def with_english_lm(graph: Graph, passages: Sequence[str]) -> Graph | None:
    """The model's tokens under the shipped n-gram, if it has no LM and the text is English.

    That n-gram spells numbers out, so it does not suit a model that writes digits.
    """
    vocabulary, tokens = graph.vocabulary, graph.tokens
    if vocabulary.has_lm or not vocabulary.joins_labels or vocabulary.writes_digits:
        return None
    letters = set("".join(tokens.texts.values()).lower())
    if not (tokens.are_written and letters.issuperset(ascii_lowercase)):
        return None
    if language_of_text("".join(passages[:1])) != "english":
        return None
    return compile_graph(tokens=tokens, lm="default")
