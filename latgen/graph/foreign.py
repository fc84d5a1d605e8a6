"""Decoding graphs that other tools built, with their topology in them."""

import numpy as np

from latgen.graph.fallbacks import with_exits, with_single_fallbacks
from latgen.graph.layout import BEGINS_WORD, INSIDE_WORD, ROLE_BITS, AnyGraph
from latgen.graph.openfst import FlatFst
from latgen.graph.tables import search_tables
from latgen.lm.ngram import SENTENCE_END
from latgen.vocabulary.tokens import Tokens
from latgen.vocabulary.vocabulary import Vocabulary


def adopt_graph(
    kind: type[AnyGraph], fst: FlatFst, tokens: Tokens, words: tuple[str, ...]
) -> AnyGraph:
    """Inputs are columns plus one, or 0 for epsilon. Outputs index `words`. Raises ValueError.
    `kind` is the class `Graph`, whose own module imports this one.

    Nothing in such a graph says where a word begins, so it is taken to begin at its label.
    """
    for name, labels, count in (
        ("column", fst.inputs - 1, len(tokens.names)),
        ("word", fst.outputs, len(words)),
    ):
        if len(labels) and labels.max() >= count:
            raise ValueError(f"it uses {name} {labels.max():,}, but there are only {count:,}")
    if not (fst.finals > -np.inf).any() or not fst.inputs.any():
        raise ValueError("it has no final state, or no arc that reads a frame")
    fst, words = with_single_fallbacks(fst, words)
    roles = np.where(fst.outputs > 0, np.int32(BEGINS_WORD), np.int32(INSIDE_WORD))
    fst = fst._replace(inputs=np.where(fst.inputs > 0, fst.inputs - 1 << ROLE_BITS | roles, 0))
    words += () if SENTENCE_END in words else (SENTENCE_END,)
    return kind(Vocabulary(tokens, words), *search_tables(with_exits(fst)), None, True)
