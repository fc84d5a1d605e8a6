"""The compiled graph that the search reads."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from latgen import storage
from latgen.errors import InputError, StrPath
from latgen.fsa.fsa import splits_of
from latgen.graph.tokens import NO_BLANK, Tokens
from latgen.lm.ngram import SENTENCE_END, NGram, are_tokens

FORMAT_VERSION = 1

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

_WORD_FIELDS = ("separator", "spells_unknown", "word_boundary")
_BITS_IN_BYTE = np.array([byte.bit_count() for byte in range(256)], np.uint8)


@dataclass(frozen=True, eq=False, repr=False)
class Graph:
    """A token-to-word transducer, and the LM to apply on the fly unless the graph is static.

    `arcs`, int32 [arcs, 5], holds (token << 2 | role, destination, word or 0, score, next arc).
    `states`, int32 [states, 6], holds (a 64-bit mask, first arc, final score, fallback state or
    -1, fallback score). Scores are the bits of float32 natural logs. Every arc reads a token; a
    fallback is an epsilon arc with no word. Blanks and repeats are left to the search, unless
    the graph `has_topology`: then every frame takes an arc, and loops are spelled out.

    A state's arcs are indexed by their token's bucket. The mask says which buckets it has. Their
    best arcs follow one another from the first arc, and each heads a chain of its bucket's other
    arcs, best first, that ends in -1.

    With an `lm`, the arcs of each word sum to its unigram score plus its pronunciation's, and
    the search replaces the unigram score with the LM's at the arc that carries the word.

    `separator` is the token that stands between words. If the graph `spells_unknown` words, its
    `<unk>` stands for whatever its tokens spell. With a `word_boundary` its labels are parts of
    words, as `Lattice` describes. A word with tabs in it is a phrase: several words on one arc.
    """

    tokens: Tokens
    words: tuple[str, ...]
    start: int
    states: Tensor
    arcs: Tensor
    lm: NGram | None
    separator: int | None = None
    spells_unknown: bool = False
    word_boundary: str | None = None
    has_topology: bool = False

    def __repr__(self) -> str:
        return f"Graph(states={len(self.states)}, arcs={len(self.arcs)}, lm={self.lm})"

    def __deepcopy__(self, memo: dict[int, Any]) -> "Graph":
        return self  # it never changes, and a copy would no longer share the mapped file

    @property
    def device(self) -> torch.device:
        return self.arcs.device

    def to(self, device: torch.device | str) -> "Graph":
        lm = self.lm.to(device) if self.lm else None
        return replace(self, states=self.states.to(device), arcs=self.arcs.to(device), lm=lm)

    @cached_property
    def phrases(self) -> tuple[Tensor, Tensor] | None:
        """The splits [words + 1] and labels of what each label stands for, if any is a phrase."""
        if self.word_boundary is not None or PHRASE_MARK not in "".join(self.words):
            return None
        rows = [word.split(PHRASE_MARK) for word in self.words[1:]]
        labels = [self.labels[word] for row in rows for word in row]
        return splits_of(torch.tensor([0, *map(len, rows)])), torch.tensor(labels)

    @cached_property
    def labels(self) -> dict[str, int]:
        return {word: label for label, word in enumerate(self.words)}

    @cached_property
    def labels_in_any_case(self) -> dict[str, int]:
        return {word.casefold(): label for word, label in reversed(self.labels.items())}

    @property
    def holds_phones(self) -> bool:
        """Whether its words are its tokens, with nothing to join them into words."""
        return self.word_boundary is None and are_tokens(self.words, self.tokens.names)

    def to_k2(self) -> Any:
        """A `k2.Fsa` for `k2.intersect_dense_pruned`: columns as `labels`, words as `aux_labels`,
        and no epsilons. An LM that is applied on the fly is in it only as unigrams."""
        from latgen.graph.k2_graphs import to_k2  # numba is slow to import

        return to_k2(self)

    @staticmethod
    def from_k2(fsa: Any, tokens: Sequence[str], words: Sequence[str], blank: int = 0) -> "Graph":
        """From a decoding graph such as icefall's HLG. `tokens` name its labels, and `words` its
        `aux_labels`."""
        from latgen.graph.k2_graphs import from_k2

        return from_k2(fsa, Tokens(tuple(tokens), blank), tuple(words))

    def save(self, path: StrPath, *, packed: bool = False) -> None:
        """A `packed` file is a tenth the size, rounds the LM's scores and takes seconds to load."""
        fields = {
            "tokens": self.tokens.names,
            "blank": self.tokens.blank,
            "start": self.start,
            "lm_order": self.lm.order if self.lm else None,
            "packed": packed,
            "has_topology": self.has_topology,
            **{name: getattr(self, name) for name in _WORD_FIELDS},
        }
        tensors = {
            "words": storage.pack_strings(self.words),
            "states": self.states,
            "arcs": self.arcs,
        }
        if packed:
            from latgen.lm.packing import pack_ngram  # numba is slow to import

            tensors = {name: storage.deflate(table) for name, table in tensors.items()}
            tensors |= pack_ngram(self.lm.to("cpu")) if self.lm else {}
        elif self.lm:
            tensors |= self.lm.stored_tensors()
        storage.save_record(path, storage.Record("graph", FORMAT_VERSION, fields, tensors))

    @classmethod
    def load(cls, path: StrPath) -> "Graph":
        """Map a graph file into memory; processes that load the same file share it."""
        record = storage.load_record(path, "graph", FORMAT_VERSION)
        fields, tensors = record.fields, record.tensors
        try:
            if fields["packed"]:
                tensors = _unpacked(tensors, fields["lm_order"])
            words = storage.unpack_strings(tensors["words"])
            order = fields["lm_order"]
            lm = None if order is None else NGram.from_stored(words, order, tensors)
            tokens = Tokens(tuple(fields["tokens"]), int(fields["blank"]))
            tables = int(fields["start"]), tensors["states"], tensors["arcs"]
            graph = cls(tokens, words, *tables, lm, *(fields[name] for name in _WORD_FIELDS))
            graph = replace(graph, has_topology=bool(fields.get("has_topology")))
            graph._check()
        except (LookupError, OSError, TypeError, ValueError) as error:
            raise InputError(f"is not a valid graph: {error}", path) from None
        return graph

    def _check(self) -> None:
        storage.check_table("states", self.states, STATE_COLUMNS)
        storage.check_table("arcs", self.arcs, ARC_COLUMNS)
        states, symbols = len(self.states), len(self.tokens.names) << ROLE_BITS
        if not 0 <= self.start < states or SENTENCE_END not in self.words:
            raise ValueError("it has no start state or no </s>")
        if self.tokens.blank == NO_BLANK and not self.has_topology:
            raise ValueError("it has neither a blank nor a topology")
        mask_bytes = self.states.numpy().view(np.uint8)[:, :8]
        heads = torch.from_numpy(_BITS_IN_BYTE[mask_bytes].sum(axis=1, dtype=np.int64))
        firsts = self.states[:, FIRST_ARC].long()
        if firsts[0] or (firsts.diff(append=firsts.new_tensor([len(self.arcs)])) < heads).any():
            raise ValueError("its states' arcs overlap, or are out of range")
        tokens, roles = self.arcs[:, SYMBOL] >> ROLE_BITS, self.arcs[:, SYMBOL] & ROLE_MASK
        if not roles.all() or (not self.has_topology and (tokens == self.tokens.blank).any()):
            raise ValueError("an arc has no role, or reads the blank")
        storage.check_scores(
            self.arcs[:, SCORE], self.states[:, FINAL], self.states[:, FALLBACK_SCORE]
        )
        kinds = (
            self.separator in (None, *range(len(self.tokens.names))),
            isinstance(self.word_boundary, str | None),
        )
        if not all(kinds) or not all(isinstance(name, str) for name in self.tokens.names):
            raise ValueError("its tokens, separator or word boundary are not what they should be")
        _ = self.phrases  # raises KeyError if one has a word that is not listed
        chains = self.arcs[:, NEXT_ARC]
        storage.check_range("next arcs", chains, NO_ARC, len(self.arcs))
        if ((chains != NO_ARC) & (chains <= torch.arange(len(chains), dtype=torch.int32))).any():
            raise ValueError("a chain of arcs runs backwards")
        storage.check_range("fallbacks", self.states[:, FALLBACK], NO_STATE, states)
        storage.check_range("tokens", self.arcs[:, SYMBOL], 0, symbols)
        storage.check_range("destinations", self.arcs[:, DESTINATION], 0, states)
        storage.check_range("words", self.arcs[:, WORD], 0, len(self.words))
        # Each round doubles the distance jumped, so only a cycle outlasts them all.
        jumps = self.states[:, FALLBACK].numpy().copy()
        for _ in range(states.bit_length() + 1):
            going = (jumps != NO_STATE).nonzero()[0]
            if not len(going):
                return
            jumps[going] = jumps[jumps[going]]
        raise ValueError("its fallbacks form a cycle")


def _unpacked(packed: Mapping[str, Tensor], lm_order: int | None) -> dict[str, Tensor]:
    from latgen.lm.packing import unpack_ngram

    tensors = {
        "words": storage.inflate(packed["words"], torch.uint8, 1).reshape(-1),
        "states": storage.inflate(packed["states"], torch.int32, STATE_COLUMNS),
        "arcs": storage.inflate(packed["arcs"], torch.int32, ARC_COLUMNS),
    }
    if lm_order is None:
        return tensors
    words = storage.unpack_strings(tensors["words"])
    return tensors | unpack_ngram(words, lm_order, packed).stored_tensors()
