"""Allows only the word sequences of a grammar, in any letter case and with punctuation."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from latgen.graph.grammar import Grammar
from latgen.search.attention.guide import Guide
from latgen.search.attention.hashes import Hashed, HashTable, combine, hash_prefixes, hash_texts
from latgen.search.attention.records import moved
from latgen.search.attention.spelling import in_sentence
from latgen.search.attention.word_automaton import word_automaton
from latgen.text.plain_words import fold

_MARKS = ".,?!。，？！"  # these may stand between the words
_NO_ARC = -1


class GrammarGuide(Guide):
    """A state is one of the grammar, once that is deterministic."""

    is_strict = True

    def __init__(self, grammar: Grammar, pieces: Sequence[bytes], device: torch.device) -> None:
        automaton = word_automaton(grammar)
        texts = [in_sentence(word) for word in automaton.words]
        arc_keys = combine(automaton.sources, hash_texts(texts).value)
        prefixes = hash_prefixes(texts)
        prefix_keys = combine(automaton.sources[prefixes.owners], prefixes.values)

        self._arcs = moved(HashTable.of(arc_keys, torch.arange(len(texts))), device)
        self._promises = moved(HashTable.of(prefix_keys, automaton.scores[prefixes.owners]), device)
        self._scores = automaton.scores.to(device)
        self._destinations = automaton.destinations.to(device)
        self._finals = automaton.finals.to(device)
        self.start = torch.zeros(1, dtype=torch.int64, device=device)
        self.tokens = torch.tensor(_tokens_within(automaton.words, pieces), device=device)

    def score(self, states: Tensor, word: Hashed) -> tuple[Tensor, Tensor]:
        arcs = self._arcs.get(combine(states[..., 0], word.value), _NO_ARC)
        gains = self._scores[arcs].masked_fill(arcs == _NO_ARC, -math.inf)
        return gains, self._destinations[arcs][..., None]

    def promise(self, states: Tensor, beginning: Hashed) -> Tensor:
        return self._promises.get(combine(states[..., 0], beginning.value), -math.inf)

    def finish(self, states: Tensor) -> Tensor:
        return self._finals[states[..., 0]]


def _tokens_within(words: Sequence[str], pieces: Sequence[bytes]) -> list[int]:
    """The tokens that are part of some word or are a mark. A piece with no text is the end."""
    parts = {b"", *(mark.encode() for mark in _MARKS)}
    for word in set(words):
        spelled = word.encode()
        parts.update(spelled[i:j] for j in range(len(spelled) + 1) for i in range(j))
    texts = (fold(piece.decode(errors="surrogateescape")).strip() for piece in pieces)
    return [i for i, text in enumerate(texts) if text.encode(errors="surrogateescape") in parts]
