"""Whisper's normalization of English, under which most recent error rates are published."""

import json
from collections.abc import Callable, Sequence
from difflib import SequenceMatcher
from functools import cache
from itertools import groupby
from pathlib import Path

from latgen import pretrained
from latgen.errors import InputError
from latgen.metrics.alignment import Item, Token

_SPELLINGS = "normalizer.json"  # British and American; every Whisper model has the same
_MODELS = [f"openai/whisper-{x}" for x in ("base", "tiny", "small", "medium", "large-v3")]
_NAME = "English normalization"


def english_words(words: Sequence[str]) -> list[str]:
    """ "Mr. Gray's fifty colours" and "mister gray's 50 colors" give the same."""
    return _normalizer()(" ".join(words)).split()


def english_items(items: Sequence[Item]) -> list[Item]:
    """As `english_words`. Alternatives and optional words are each normalized by themselves."""
    normalized: list[Item] = []
    for is_plain, run in groupby(items, lambda x: isinstance(x, Token) and not x.optional):
        if is_plain:
            normalized += _english_tokens([x for x in run if isinstance(x, Token)])
            continue
        for item in run:
            if isinstance(item, Token):
                normalized += [item._replace(text=text) for text in english_words([item.text])]
            else:
                normalized.append([english_items(way) for way in item])
    return normalized


def _english_tokens(tokens: Sequence[Token]) -> list[Token]:
    """A word that several have become, as "fifty two" becomes 52, is as sure as the least sure."""
    words = english_words([token.text for token in tokens])
    if any(token.confidence is None for token in tokens):
        return list(map(Token, words))
    apart = [(text, x.confidence or 0.0) for x in tokens for text in english_words([x.text])]
    confidences = [confidence for _, confidence in apart] or [x.confidence or 0.0 for x in tokens]
    matcher = SequenceMatcher(None, [text for text, _ in apart], words, autojunk=False)
    normalized: list[Token] = []
    for kind, first, end, new_first, new_end in matcher.get_opcodes():
        own = confidences[first:end] or confidences[max(first - 1, 0) : first + 1]
        if kind != "equal":
            own = [min(own)] * (new_end - new_first)
        normalized += map(Token, words[new_first:new_end], own)
    return normalized


@cache
def _normalizer() -> Callable[[str], str]:
    pretrained.require("transformers", _NAME)
    from transformers.models.whisper.english_normalizer import EnglishTextNormalizer

    return EnglishTextNormalizer(json.loads(_spellings_file().read_bytes()))


def _spellings_file() -> Path:
    hub = pretrained.require("huggingface_hub", _NAME)
    for model in _MODELS:
        if isinstance(path := hub.try_to_load_from_cache(model, _SPELLINGS), str):
            return Path(path)
    try:
        return pretrained.open_repository(_MODELS[0]).fetch(_SPELLINGS)
    except InputError as error:
        raise InputError(f"{_NAME} needs Whisper's list of spellings: {error}") from None
