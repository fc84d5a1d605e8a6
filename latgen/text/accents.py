"""Latin letters without their accents, for a model that has none."""

import unicodedata
from collections.abc import Container

# Unicode does not take these apart.
_PLAIN = {"ß": "ss", "æ": "ae", "œ": "oe", "ø": "o", "ł": "l", "đ": "d", "ð": "d", "þ": "th"}
_PLAIN |= {"ı": "i", "ħ": "h"}


def without_accents(word: str, kept: Container[str] = ()) -> str:
    """Letters that are `kept`, given in lower case, stay. So do those of other scripts."""
    return "".join(x if x.isascii() or x.lower() in kept else _plain(x) for x in word)


def _plain(letter: str) -> str:
    base = unicodedata.normalize("NFD", letter)[0]
    if plain := _PLAIN.get(base.lower()):
        return plain if base.islower() else plain.upper()
    return base if base.isascii() and base.isalpha() else letter
