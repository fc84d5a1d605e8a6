"""The tables of a compiled graph."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import torch
from torch import Tensor

from latgen.fsa.fsa import splits_of
from latgen.lm.ngram import NGram
from latgen.vocabulary.tokens import Tokens
from latgen.vocabulary.vocabulary import Vocabulary

# An arc's role, kept in the low bits of its symbol. Roles, not labels, say where words begin.
INSIDE_WORD, BEGINS_WORD, BETWEEN_WORDS = 1, 2, 3
ROLE_BITS = 2
ROLE_MASK = (1 << ROLE_BITS) - 1
NO_STATE = NO_ARC = -1
PHRASE_MARK = "\t"
BUCKETS = 64  # a token belongs to the bucket `token % BUCKETS`

FIRST_ARC, FINAL, FALLBACK, FALLBACK_SCORE = range(2, 6)  # after the two columns of the mask
SYMBOL, DESTINATION, WORD, SCORE, NEXT_ARC = range(5)
STATE_COLUMNS, ARC_COLUMNS = 6, 5


@dataclass(frozen=True, eq=False, repr=False)
class GraphTables:
    """The data of a `Graph`, for the modules that its methods call.

    `_arcs`, int32 [arcs, 5], holds (token << 2 | role, destination, word or 0, score, next arc).
    `_states`, int32 [states, 6], holds (a 64-bit mask, first arc, final score, fallback state or
    -1, fallback score). Scores are the bits of float32 natural logs. Every arc reads a token; a
    fallback is an epsilon arc with no word. Blanks and repeats are left to the search, unless
    the graph `has_topology`: then every frame takes an arc, and loops are spelled out.

    A state's arcs are indexed by their token's bucket. The mask says which buckets it has. Their
    best arcs follow one another from the first arc, and each heads a chain of its bucket's other
    arcs, best first, that ends in -1.

    With an `lm`, the arcs of each word sum to its unigram score plus its pronunciation's, and
    the search replaces the unigram score with the LM's at the arc that carries the word.

    The `vocabulary` says what the labels stand for.
    """

    vocabulary: Vocabulary
    _start: int
    _states: Tensor
    _arcs: Tensor
    lm: NGram | None
    has_topology: bool = False

    @property
    def tokens(self) -> Tokens:
        return self.vocabulary.tokens

    @property
    def words(self) -> tuple[str, ...]:
        return self.vocabulary.words

    @property
    def num_states(self) -> int:
        return len(self._states)

    @property
    def num_arcs(self) -> int:
        return len(self._arcs)

    @property
    def device(self) -> torch.device:
        return self._arcs.device

    @cached_property
    def _phrases(self) -> tuple[Tensor, Tensor] | None:
        """The splits [words + 1] and labels of what each label stands for, if any is a phrase."""
        if self.vocabulary.joins_labels or PHRASE_MARK not in "".join(self.words):
            return None
        rows = [word.split(PHRASE_MARK) for word in self.words[1:]]
        labels = [self.vocabulary.labels[word] for row in rows for word in row]
        return splits_of(torch.tensor([0, *map(len, rows)])), torch.tensor(labels)


AnyGraph = TypeVar("AnyGraph", bound=GraphTables)


def with_vocabulary(graph: AnyGraph, **changes: Any) -> AnyGraph:
    """The same tables, with other fields in their `Vocabulary`."""
    return replace(graph, vocabulary=replace(graph.vocabulary, **changes))


def has_phrases(graph: GraphTables) -> bool:
    """Whether an arc has several words, as one of another tool's graph may."""
    return graph._phrases is not None
