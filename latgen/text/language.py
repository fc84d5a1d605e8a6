"""Tells English from other languages, and the language in which to read a text's numbers."""

import re
from collections import Counter
from collections.abc import Collection
from functools import cache
from string import ascii_lowercase
from typing import Literal

from latgen.letter_case import lower_case
from latgen.shipped import shipped_folder
from latgen.text.numbers import OTHER_LANGUAGES, other_readings

Language = Literal["english", "other"]
ENGLISH = "en"  # as the other codes, from ISO 639-1

_CHARACTERS_TO_JUDGE = 20_000
# Jargon lowers the share of known words, but English prose still has these, and others do not.
_FUNCTION_WORDS = frozenset(
    ["the", "and", "with", "that", "you", "this", "they", "she", "from", "have", "which"]
)
_LEAST_FUNCTION_SHARE = 0.06
_LEAST_KNOWN_SHARE = 0.75  # other languages share far fewer words with English
_LEAST_KNOWN_SHARE_OF_JARGON = 0.6
_FEWEST_LISTED = 1000  # a shorter list of words may lack the commonest of its language
_TELLING_NUMBERS = (13, 14, 15, 30, 40, 50)
# A language's commonest words make up at least this much of its prose.
_LEAST_COMMON_SHARE = 0.2
# Of the common words that only one of two languages has, a text in it has so many times more.
_LEAD, _FEWEST_TELLING = 4, 2
# The English list has every country's code, so of its short words only these count.
_SHORT_ENGLISH = "am an as at be by do go he if in is it me my no of oh on or so to up us we"
_MOST_STRANGERS = 0.002  # of the words
# These letters and words give away neighbours that have few common words listed, or none.
_NEIGHBOURS = {
    "ru": "[іўјљњәғқңөү]",
    "uk": "[ўыэ]",
    "nl": r"\b(nie|vir|neet|veur)\b",
    "es": r"\b(ye|nun|unha)\b",
}


def language_of_text(text: str) -> Language | None:
    """None if the text has no words of letters."""
    words = _words_to_judge(text)
    if not words:
        return None
    if sum(word in _FUNCTION_WORDS for word in words) >= _LEAST_FUNCTION_SHARE * len(words):
        return "english"
    # Novels quote other languages, so the English words include their commonest.
    is_english = _known_share(words) >= _LEAST_KNOWN_SHARE and not _other_language(words, 2)
    return "english" if is_english else "other"


def language_of_list(words: Collection[str]) -> Language | None:
    """Of a vocabulary in lower case. None if it is too small to tell."""
    if len(words) <= _FEWEST_LISTED:
        return None
    return "english" if number_language_of_list(words) == ENGLISH else "other"


def number_language_of_text(text: str, default: str | None = None) -> str | None:
    """The code of the language in which to read its numbers, or None to leave them alone.

    A text that is prose of no language, such as a list of names, gets the `default`.
    """
    language = language_of_text(text)
    if language != "other":
        return ENGLISH if language else default
    words = _words_to_judge(text)
    if code := _other_language(words, 1):
        return code if code in OTHER_LANGUAGES and _is_certain(words, code) else None
    letters = "".join(words)
    if 2 * sum(map(str.isascii, letters)) < len(letters):  # it is in another script
        return None if default == ENGLISH else default
    return ENGLISH if _known_share(words) >= _LEAST_KNOWN_SHARE_OF_JARGON else default


def number_language_of_list(words: Collection[str]) -> str | None:
    """The one language whose numbers a vocabulary in lower case has as words."""
    codes = [code for code in OTHER_LANGUAGES if _has_numbers(words, code)]
    if not codes:  # only now, since a large vocabulary of any language has these
        return ENGLISH if all(x in words for x in ("the", "twenty", "hundred")) else None
    return codes[0] if len(codes) == 1 else None


def is_english_word(word: str) -> bool:
    return lower_case(word) in _english_words()


def _has_numbers(words: Collection[str], code: str) -> bool:
    readings = (other_readings(str(number), code)[0] for number in _TELLING_NUMBERS)
    return all(lower_case(word) in words for reading in readings for word in reading.split())


def _words_to_judge(text: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", lower_case(text[:_CHARACTERS_TO_JUDGE]))


def _other_language(words: list[str], fewest: int) -> str | None:
    """The likeliest, if they are prose with more of its common words than of English ones, and with
    the `fewest` different ones."""
    counts = Counter(words)
    found = {code: common & counts.keys() for code, common in _common_words().items()}
    totals = {code: sum(counts[word] for word in own) for code, own in found.items()}
    best = max(totals, key=lambda code: (totals[code], code == ENGLISH))
    is_prose = totals[best] >= _LEAST_COMMON_SHARE * len(words) and len(found[best]) >= fewest
    return best if is_prose and best != ENGLISH else None


def _is_certain(words: list[str], code: str) -> bool:
    counts = Counter(words)
    if code in _NEIGHBOURS:
        strangers = len(re.findall(_NEIGHBOURS[code], " ".join(words)))
        if strangers > _MOST_STRANGERS * len(words):
            return False
    found = {name: common & counts.keys() for name, common in _common_words().items()}
    own = found.pop(code)
    return all(
        len(own - rival) >= _FEWEST_TELLING
        and sum(counts[x] for x in own - rival) >= _LEAD * sum(counts[x] for x in rival - own)
        for rival in found.values()
    )


def _known_share(words: list[str]) -> float:
    return sum(word in _english_words() for word in words) / len(words)


@cache
def _common_words() -> dict[str, set[str]]:
    import stopwordsiso

    lists = {code: stopwordsiso.stopwords(code) for code in sorted(stopwordsiso.langs())}
    lists[ENGLISH] = {word for word in lists[ENGLISH] if len(word) > 2} | {*_SHORT_ENGLISH.split()}
    # A letter that stands alone may be spelled out, in any language.
    return {code: words - set(ascii_lowercase) for code, words in lists.items()}


@cache
def _english_words() -> frozenset[str]:
    """The shipped graph's. Only they are unpacked, since the whole graph takes seconds."""
    import torch  # scoring reads text too, and must not wait for it

    from latgen import storage

    record = next(storage.read_records(shipped_folder() / "graph", "graph"))
    packed = storage.inflate(record.tensors["words"], torch.uint8, 1)
    return frozenset(map(lower_case, storage.unpack_strings(packed.reshape(-1))))
