"""What a graph from a file must satisfy before any kernel sees it."""

import numpy as np
import torch

from latgen import storage
from latgen.graph.layout import (
    ARC_COLUMNS,
    DESTINATION,
    FALLBACK,
    FALLBACK_SCORE,
    FINAL,
    FIRST_ARC,
    NEXT_ARC,
    NO_ARC,
    NO_STATE,
    ROLE_BITS,
    ROLE_MASK,
    SCORE,
    STATE_COLUMNS,
    SYMBOL,
    WORD,
    GraphTables,
)
from latgen.lm.ngram import SENTENCE_END
from latgen.vocabulary.tokens import NO_BLANK

_BITS_IN_BYTE = np.array([byte.bit_count() for byte in range(256)], np.uint8)


def check_graph(graph: GraphTables) -> None:
    """Raises ValueError for tables that would lead a kernel out of bounds or in circles."""
    storage.check_table("states", graph._states, STATE_COLUMNS)
    storage.check_table("arcs", graph._arcs, ARC_COLUMNS)
    states, symbols = len(graph._states), len(graph.tokens.names) << ROLE_BITS
    if not 0 <= graph._start < states or SENTENCE_END not in graph.words:
        raise ValueError("it has no start state or no </s>")
    if graph.tokens.blank == NO_BLANK and not graph.has_topology:
        raise ValueError("it has neither a blank nor a topology")
    mask_bytes = graph._states.numpy().view(np.uint8)[:, :8]
    heads = torch.from_numpy(_BITS_IN_BYTE[mask_bytes].sum(axis=1, dtype=np.int64))
    firsts = graph._states[:, FIRST_ARC].long()
    if firsts[0] or (firsts.diff(append=firsts.new_tensor([len(graph._arcs)])) < heads).any():
        raise ValueError("its states' arcs overlap, or are out of range")
    tokens, roles = graph._arcs[:, SYMBOL] >> ROLE_BITS, graph._arcs[:, SYMBOL] & ROLE_MASK
    if not roles.all() or (not graph.has_topology and (tokens == graph.tokens.blank).any()):
        raise ValueError("an arc has no role, or reads the blank")
    storage.check_scores(
        graph._arcs[:, SCORE], graph._states[:, FINAL], graph._states[:, FALLBACK_SCORE]
    )
    kinds = (
        graph.vocabulary.separator in (None, *range(len(graph.tokens.names))),
        isinstance(graph.vocabulary.word_boundary, str | None),
        isinstance(graph.tokens.boundary, str | None),
    )
    if not all(kinds) or not all(isinstance(name, str) for name in graph.tokens.names):
        raise ValueError("its tokens, separator or word boundary are not what they should be")
    defaults = graph.vocabulary.defaults
    if not (0 <= defaults.lm_scale < np.inf and abs(defaults.word_penalty) < np.inf):
        raise ValueError("its default scale or penalty is out of range")
    _ = graph._phrases  # raises KeyError if one has a word that is not listed
    chains = graph._arcs[:, NEXT_ARC]
    storage.check_range("next arcs", chains, NO_ARC, len(graph._arcs))
    if ((chains != NO_ARC) & (chains <= torch.arange(len(chains), dtype=torch.int32))).any():
        raise ValueError("a chain of arcs runs backwards")
    storage.check_range("fallbacks", graph._states[:, FALLBACK], NO_STATE, states)
    storage.check_range("tokens", graph._arcs[:, SYMBOL], 0, symbols)
    storage.check_range("destinations", graph._arcs[:, DESTINATION], 0, states)
    storage.check_range("words", graph._arcs[:, WORD], 0, len(graph.words))
    # Each round doubles the distance jumped, so only a cycle outlasts them all.
    jumps = graph._states[:, FALLBACK].numpy().copy()
    for _ in range(states.bit_length() + 1):
        going = (jumps != NO_STATE).nonzero()[0]
        if not len(going):
            return
        jumps[going] = jumps[jumps[going]]
    raise ValueError("its fallbacks form a cycle")
