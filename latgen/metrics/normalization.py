"""The differences between two texts that scoring may overlook."""

import re
import unicodedata
from collections.abc import Sequence

from latgen.metrics.alignment import Item, Token
from latgen.text.captions import SOUND

_SAME_CHARACTERS = str.maketrans(
    dict.fromkeys("\u2018\u2019\u02bc\u2032\u00b4`\uff07", "'")
    # A soft hyphen, and marks of direction and of line breaks, which no reader sees.
    | dict.fromkeys("\u00ad\u200b\u200e\u200f\u2060\ufeff\ufe0f", "")
    # The ligatures of a PDF.
    | {chr(x): unicodedata.normalize("NFKC", chr(x)) for x in range(0xFB00, 0xFB07)}
)
_SPOKEN_MARKS = "%&@#°"
# A caption's italics and its arrows for a new speaker, and a footnote's mark.
_UNSPOKEN = re.compile(r"</?[ibu]>|^>+|>>+|(?<=[^\W\d]{3}|..[.,])[⁰¹²³⁴-⁹]+$|^[|~^→]+$")
_PUNCTUATED = re.compile(r"\w\w[\"”’)]?[.,;:!?…][\"”’)\]\d\[]*$|[，。！？、]|\w’\w")
_PUNCTUATED_SHARE = 0.02  # of the words; prose has several times that


def bare_words(text: str) -> list[str]:
    """The words of a text without its punctuation: "U.S.-made," gives "US" and "made".

    What changes a word stays: an apostrophe inside one, and a mark between digits, as in "3.5".
    """
    padded = f" {_UNSPOKEN.sub(' ', text.translate(_SAME_CHARACTERS))} "
    kept = []
    for before, character, after in zip(padded, padded[1:], padded[2:], strict=False):
        category = unicodedata.category(character)
        is_punctuation = category[0] == "P" or category == "So"  # music signs and emoji too
        is_in_word = character == "'" and _is_in_words(before) and _is_in_words(after)
        is_in_number = character in ".,:" and before.isdigit() and after.isdigit()
        if not is_punctuation or character in _SPOKEN_MARKS or is_in_word or is_in_number:
            kept.append(character)
        elif character != "." or after == ".":
            kept.append(" ")
    return "".join(kept).split()


def without_sounds(items: list[Item]) -> list[Item]:
    """Without (laughs) and what stands in square brackets, such as [door slams] or [27]."""
    texts = [x.text.replace(" ", "\t") if isinstance(x, Token) else "\n" for x in items]
    line = " ".join(texts)
    if "[" not in line and "(" not in line:
        return items
    # The spaces stay, since they part the items.
    kept = SOUND.sub(lambda sound: " " * sound[0].count(" "), line).split(" ")
    return [
        item._replace(text=text) if isinstance(item, Token) else item
        for item, text in zip(items, kept, strict=True)
    ]


def are_punctuated(words: Sequence[str]) -> bool:
    """Whether they are written as prose is. A corpus's "a." and "u.s." do not count."""
    return sum(bool(_PUNCTUATED.search(x)) for x in words) > _PUNCTUATED_SHARE * len(words)


def _is_in_words(character: str) -> bool:
    return unicodedata.category(character)[0] in "LMN"
