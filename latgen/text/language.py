"""Tells English from other languages, since only English has a shipped LM and readings."""

import re
from collections.abc import Collection
from functools import cache
from typing import Literal

import torch

from latgen import storage
from latgen.letter_case import lower_case
from latgen.shipped import shipped_folder

Language = Literal["english", "other"]

_CHARACTERS_TO_JUDGE = 20_000
# Jargon lowers the share of known words, but English prose still has these, and others do not.
_FUNCTION_WORDS = frozenset(
    ["the", "and", "with", "that", "you", "this", "they", "she", "from", "have", "which"]
)
_LEAST_FUNCTION_SHARE = 0.06
_LEAST_KNOWN_SHARE = 0.75  # other languages share far fewer words with English
_FEWEST_LISTED = 1000  # a shorter list of words may lack the commonest of its language


def language_of_text(text: str) -> Language | None:
    """None if the text has no words of letters."""
    words = re.findall(r"[^\W\d_]+", lower_case(text[:_CHARACTERS_TO_JUDGE]))
    if not words:
        return None
    if sum(word in _FUNCTION_WORDS for word in words) >= _LEAST_FUNCTION_SHARE * len(words):
        return "english"
    known = sum(word in _english_words() for word in words)
    return "english" if known >= _LEAST_KNOWN_SHARE * len(words) else "other"


def language_of_list(words: Collection[str]) -> Language | None:
    """Of a vocabulary in lower case. None if it is too small to tell."""
    if len(words) <= _FEWEST_LISTED:
        return None
    return "english" if all(x in words for x in ("the", "twenty", "hundred")) else "other"


@cache
def _english_words() -> frozenset[str]:
    """The shipped graph's. Only they are unpacked, since the whole graph takes seconds."""
    record = next(storage.read_records(shipped_folder() / "graph", "graph"))
    packed = storage.inflate(record.tensors["words"], torch.uint8, 1)
    return frozenset(map(lower_case, storage.unpack_strings(packed.reshape(-1))))
