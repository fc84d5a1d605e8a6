"""Gathers the guides of a search, and keeps them from call to call."""

import logging
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import torch

from latgen.errors import examples
from latgen.graph.grammar import Grammar
from latgen.graph.hotwords import Phrases
from latgen.lm.ngram import NGram
from latgen.lm.text_lm import TextLm
from latgen.search.attention.grammar import GrammarGuide
from latgen.search.attention.guide import Guide
from latgen.search.attention.hotwords import HotwordGuide
from latgen.search.attention.records import moved
from latgen.search.attention.respelling import Respeller
from latgen.search.attention.spelling import TokenSpellings
from latgen.search.attention.text_ratio import TextGuide
from latgen.text.plain_words import fold, plain_words
from latgen.text.scripts import join_words

_log = logging.getLogger(__name__)

_HOTWORDS_SHOWN = 10


class Steering(NamedTuple):
    """All that one call needs, on its device."""

    spellings: TokenSpellings
    guides: list[Guide]
    respeller: Respeller


class Steerer:
    """`pieces` are what the tokens write, and `allowed` the tokens that a text may hold. `text` is
    a user's n-gram, with the general one that it is set against."""

    def __init__(
        self,
        pieces: Sequence[bytes],
        allowed: Sequence[int],
        text: tuple[TextLm, NGram] | None,
        grammar: Grammar | None,
    ) -> None:
        self._pieces, self._allowed, self._text, self._grammar = pieces, allowed, text, grammar
        self._fixed: dict[torch.device, tuple[TokenSpellings, list[Guide]]] = {}
        self._last: tuple[tuple[Phrases, torch.device], Steering] | None = None

    def steering(self, phrases: Phrases, device: torch.device) -> Steering:
        last = self._last  # another thread may replace it
        if last is None or last[0] != (phrases, device):
            self._last = last = (phrases, device), self._make(phrases, device)
        return last[1]

    def _make(self, phrases: Phrases, device: torch.device) -> Steering:
        if device not in self._fixed:
            spellings = moved(TokenSpellings.of(self._pieces), device)
            self._fixed[device] = spellings, self._fixed_guides(device)
        spellings, guides = self._fixed[device]
        unwritable = [text for text, _ in phrases if not self._can_write(text)]
        if unwritable:
            shown = examples(unwritable, _HOTWORDS_SHOWN)
            _log.warning(f"left out the hotwords that this model cannot write ({shown})")
        left_out = set(unwritable)
        if usable := [(text, weight) for text, weight in phrases if text not in left_out]:
            guides = [*guides, HotwordGuide(usable, device)]
        return Steering(spellings, guides, Respeller(text for text, _ in usable))

    def _fixed_guides(self, device: torch.device) -> list[Guide]:
        guides: list[Guide] = []
        if self._text:
            guides.append(TextGuide(*self._text, device))
        if self._grammar:
            if unwritable := [x for x in self._grammar.words[1:] if not self._can_write(x)]:
                _log.warning(f"this model cannot write the grammar's {examples(unwritable)}")
            guides.append(GrammarGuide(self._grammar, self._pieces, device))
        return guides

    def _can_write(self, text: str) -> bool:
        words = join_words(plain_words(text)).encode(errors="surrogateescape").split()
        return bool(words) and all(map(self._can_spell, words))

    def _can_spell(self, word: bytes) -> bool:
        """Whisper, for one, has a token for every byte, but may not write those of # and @."""
        reached = [0]
        for end in range(1, len(word) + 1):
            if any(word[first:end] in self._spellings for first in reversed(reached)):
                reached.append(end)
        return reached[-1] == len(word)

    @cached_property
    def _spellings(self) -> frozenset[bytes]:
        texts = (self._pieces[token].decode(errors="surrogateescape") for token in self._allowed)
        return frozenset(fold(text).strip().encode(errors="surrogateescape") for text in texts)
