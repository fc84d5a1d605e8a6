"""From tokens to words and text."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from latgen.lm.word_forms import is_punctuation
from latgen.text.scripts import stands_alone

_JAMO = re.compile("[\u1100-\u11ff]")


class JoinedWord(NamedTuple):
    text: str
    places: list[int]  # of the tokens that spell it, in the sequence that was joined


def as_text(pieces: Iterable[bytes]) -> str:
    """The text that the pieces write, with single spaces. Bytes that are no character become �."""
    text = " ".join(filter(None, b"".join(pieces).decode(errors="replace").split(" ")))
    # Composing also replaces some whole characters by their twins, which may be other tokens.
    has_parts = not text.isascii() and (
        _JAMO.search(text) or any(unicodedata.category(x).startswith("M") for x in text)
    )
    return unicodedata.normalize("NFC", text) if has_parts else text


def edges_of(piece: bytes) -> tuple[bool, bool]:
    """Whether a word begins where the piece does, and whether one ends where it does."""
    text = piece.decode(errors="replace")
    begins = text.startswith(" ") or (stands_alone(text[:1]) and not is_punctuation(text))
    return begins, text.endswith(" ") or stands_alone(text[-1:])


def join_tokens(pieces: Sequence[bytes]) -> list[JoinedWord]:
    """The words that a sequence of tokens spells, given each token's piece from `Tokens.pieces`.

    Words part at spaces, and between tokens beside a Chinese or Japanese character, so that these
    get times of their own. Punctuation stays with the word that it touches.
    """
    groups: list[list[tuple[bytes, int]]] = [[]]
    has_ended = False
    for place, piece in enumerate(pieces):
        begins, ends = edges_of(piece)
        if (begins or has_ended) and not is_punctuation(piece.decode(errors="replace")):
            groups.append([])
        has_ended = ends if piece else has_ended
        for i, part in enumerate(piece.split(b" ")):
            if i:
                groups.append([])
            if part:
                groups[-1].append((part, place))
    return [
        JoinedWord(as_text(part for part, _ in group), [place for _, place in group])
        for group in groups
        if group
    ]
