"""The plain words of written text: in lower case, and without the punctuation around them."""

import re
import unicodedata
from functools import cache

from latgen.letter_case import fold_case
from latgen.text.prose import Span
from latgen.text.scripts import stands_alone

_SPOKEN_MARKS = "%&@#"
BREAK = re.compile(r"[\s\-‐-―/…]+|\.{2,}")  # what parts two words


@cache
def is_letter(character: str) -> bool:
    """Digits and signs that are read aloud count too."""
    is_mark = unicodedata.category(character)[0] == "P" and character not in _SPOKEN_MARKS
    return not (is_mark or character.isspace())


def fold(text: str) -> str:
    return fold_case(text).replace("’", "'")


def split_marks(text: str) -> tuple[str, str, str]:
    """What stands before its first letter, from there to its last, and after that."""
    first, end = 0, len(text)
    while first < end and not is_letter(text[first]):
        first += 1
    while first < end and not is_letter(text[end - 1]):
        end -= 1
    return text[:first], text[first:end], text[end:]


def word_spans(text: str) -> list[Span]:
    """Where the plain words are. A hyphen parts words, and a Chinese character is one."""
    cuts = {0, len(text)}
    cuts.update(match.end() for match in BREAK.finditer(text))
    if not text.isascii():
        cuts.update(i + after for i, x in enumerate(text) if stands_alone(x) for after in (0, 1))
    ordered, spans = sorted(cuts), []
    for first, end in zip(ordered, ordered[1:], strict=False):
        before, letters, _ = split_marks(text[first:end])
        if letters:
            spans.append((first + len(before), first + len(before) + len(letters)))
    return spans


def plain_words(text: str) -> list[str]:
    """ "Well-known, isn’t it?" gives well, known, isn't and it."""
    if text.isascii() and text.isalnum():
        return [text.lower()]
    return [fold(text[first:end]) for first, end in word_spans(text)]
