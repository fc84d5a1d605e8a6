"""Scripts that are written without spaces between words."""

import re
from collections.abc import Iterable

# Han, kana and bopomofo, with their punctuation. Each character is a syllable or more.
_SYLLABLES = (
    "\u2e80-\u2fdf\u3001-\u312f\u3190-\u31ff\u3400-\u9fff\uf900-\ufaff\uff01-\uff0f\uff1a-\uff1f"
    "\uff61-\uff9f\U00020000-\U000323af"
)
_LETTERS = "\u0e00-\u0fff\u1000-\u109f\u1780-\u17ff"  # Thai, Lao, Tibetan, Myanmar and Khmer
_SYLLABLE = re.compile(f"[{_SYLLABLES}]")
_UNSPACED = re.compile(f"([{_SYLLABLES}{_LETTERS}])")


def uses_spaces(text: str) -> bool:
    """Whether the script that the text begins in puts spaces between words."""
    return not _UNSPACED.match(text)


def mostly_use_spaces(words: Iterable[str]) -> bool:
    votes = list(map(uses_spaces, words))
    return 2 * sum(votes) >= len(votes)


def stands_alone(character: str) -> bool:
    """Whether it is timed and scored as a word of its own, as a Chinese character is."""
    return bool(_SYLLABLE.match(character))


def split_unspaced(word: str) -> list[str]:
    """Each character of a script without spaces apart, and the runs of others between them."""
    return [part for part in _UNSPACED.split(word) if part]


def join_words(words: Iterable[str]) -> str:
    """The words with spaces between them, except between two characters that stand alone."""
    parts: list[str] = []
    for word in words:
        if parts and not (stands_alone(parts[-1][-1:]) and stands_alone(word[:1])):
            parts.append(" ")
        parts.append(word)
    return "".join(parts)
