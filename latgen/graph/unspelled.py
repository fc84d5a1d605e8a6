"""The graph of a model that writes words by itself, as Whisper does.

It has no arcs. It holds the model's tokens, any n-gram of a user's text, and the general n-gram
that the text is set against, so that a bundle stores those as it stores any graph.
"""

import torch

from latgen.graph.graph import Graph
from latgen.graph.layout import ARC_COLUMNS, FALLBACK, NO_STATE, STATE_COLUMNS
from latgen.lm.ngram import NGram, flat_ngram_over
from latgen.lm.text_lm import TextLm
from latgen.vocabulary.tokens import Tokens
from latgen.vocabulary.vocabulary import Vocabulary


def unspelled_graph(
    tokens: Tokens, general: NGram | None = None, text: TextLm | None = None
) -> Graph:
    lm = general or flat_ngram_over(())
    states = torch.zeros(1, STATE_COLUMNS, dtype=torch.int32)
    states[:, FALLBACK] = NO_STATE
    arcs = torch.zeros(0, ARC_COLUMNS, dtype=torch.int32)
    vocabulary = Vocabulary(tokens, lm.words, text=text)
    return Graph(vocabulary, 0, states, arcs, lm)


def is_unspelled(graph: Graph) -> bool:
    return not graph.num_arcs
