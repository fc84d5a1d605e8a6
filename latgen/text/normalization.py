"""From words as people write them to the words that they say."""

import re
import unicodedata
from collections.abc import Container, Iterator, Sequence
from functools import lru_cache
from itertools import islice, product
from typing import NamedTuple

from latgen.letter_case import lower_case
from latgen.text.language import ENGLISH
from latgen.text.numbers import CURRENCIES, MONTHS, number_readings, other_readings
from latgen.text.prose import sentence_spans, written_words

Reading = tuple[str, ...]  # spoken words, in lower case
Readings = tuple[Reading, ...]  # the likeliest first; none for punctuation

LONGEST_WORD = 100  # characters; anything longer is an address or data, and is not taken apart

_MOST_READINGS = 8
_CACHED_WORDS = 1 << 18
_LONGEST_ACRONYM = 5
_SAME_CHARACTERS = str.maketrans(
    dict.fromkeys("\u2018\u2019\u02bc\u2032\u00b4`", "'")
    | dict.fromkeys("\u2010\u2011\u2012\u2013", "-")
    # A soft hyphen, and marks of direction and of line breaks, which no reader sees.
    | dict.fromkeys("\u00ad\u200b\u200e\u200f\u2060\ufeff™®", "")
    | {"½": "-1/2", "¼": "-1/4", "¾": "-3/4"}
)
_SYMBOLS = {
    "&": ["and"],
    "%": ["percent", "per cent"],
    "+": ["plus"],
    "=": ["equals"],
    "@": ["at"],
    "°": ["degrees"],
    "§": ["section"],
} | {sign: [names[1]] for sign, names in CURRENCIES.items()}
_ABBREVIATIONS = {
    "mr": ["mister"],
    "mrs": ["missus"],
    "ms": ["miss", "miz"],
    "dr": ["doctor", "drive"],
    "prof": ["professor"],
    "st": ["saint", "street"],
    "mt": ["mount"],
    "jr": ["junior"],
    "sr": ["senior"],
    "capt": ["captain"],
    "lt": ["lieutenant"],
    "sgt": ["sergeant"],
    "vs": ["versus"],
    "etc": ["et cetera"],
    "approx": ["approximately"],
    "e.g": ["for example", "e g"],
    "i.e": ["that is", "i e"],
}
_UNITS = {
    "km": "kilometer",
    "cm": "centimeter",
    "mm": "millimeter",
    "kg": "kilogram",
    "mg": "milligram",
    "ml": "milliliter",
    "lb": "pound",
    "lbs": "pound",
    "oz": "ounce",
    "kb": "kilobyte",
    "mb": "megabyte",
    "gb": "gigabyte",
}
_LARGE_NUMBERS = ("thousand", "million", "billion", "trillion")
_MONTH_NAMES = {name[:size]: name for name in MONTHS for size in (3, None)} | {"sept": "september"}
_ROMAN = "I II III IV V VI VII VIII IX X XI XII XIII XIV XV XVI XVII XVIII XIX XX"
_ROMAN_NUMERALS = {name: i for i, name in enumerate(_ROMAN.split(), 1) if len(name) > 1}
_DIGIT = re.compile(r"\d")
_INITIALS = re.compile(r"(?:[^\W\d]\.)+[^\W\d]")
_NUMBER_IN_WORD = re.compile(r"(\d+(?:[.,]\d+)*(?:(?:st|nd|rd|th)\Z)?)")


class WrittenWord(NamedTuple):
    text: str  # as written, with its punctuation
    start: int
    end: int
    readings: Readings


def bare_word(written: str) -> str:
    """The word in plain characters and without the punctuation around it. Its case stays."""
    if written.isascii() and written.isalnum():
        return written
    word = unicodedata.normalize("NFC", written.translate(_SAME_CHARACTERS))
    # Ligatures and full-width forms only: NFKC would also take Thai vowels apart.
    word = re.sub(
        "[\ufb00-\ufb06\uff01-\uff5e]", lambda x: unicodedata.normalize("NFKC", x[0]), word
    )
    spoken = [i for i, x in enumerate(word) if _is_in_words(x) or x in _SYMBOLS]
    if not spoken:
        return ""
    first, end = spoken[0], spoken[-1] + 1
    has_sign = word[:first].lstrip("(\"'") in ("-", "−", ".") and word[first].isdigit()
    is_fraction = written.lstrip("(\"'").startswith(("½", "¼", "¾"))
    is_sharp = word[end : end + 1] == "#"
    return word[first - (has_sign and not is_fraction) : end + is_sharp]


def _is_in_words(character: str) -> bool:
    is_emoji_style = character == "\ufe0f"
    return unicodedata.category(character)[0] in "LMN" and not is_emoji_style


class Normalizer:
    """Reads prose aloud, into words in lower case.

    `known` holds a vocabulary's words in lower case. A known word stays as it is, even if it is an
    abbreviation or has a hyphen. `language` is the code of that in which numbers are read, and with
    None, digits stay digits. Symbols and abbreviations are read only in English.
    """

    def __init__(self, known: Container[str] = (), language: str | None = ENGLISH) -> None:
        self._known, self._language, self._is_english = known, language, language == ENGLISH
        self.readings = lru_cache(_CACHED_WORDS)(self._readings)

    def sentences(self, text: str) -> Iterator[list[WrittenWord]]:
        """Every word of each sentence, with its place in the text and its readings."""
        for start, end in sentence_spans(text):
            words, sentence = written_words(text[start:end]), []
            for word, readings in zip(words, self.read_sentence(words), strict=True):
                start = text.index(word, start)
                sentence.append(WrittenWord(word, start, start + len(word), readings))
                start += len(word)
            yield sentence

    def spoken_sentences(self, text: str) -> Iterator[list[str]]:
        """The likeliest reading of each sentence that has words. It is the quicker call."""
        for start, end in sentence_spans(text):
            found = self.read_sentence(written_words(text[start:end]))
            if spoken := [word for readings in found if readings for word in readings[0]]:
                yield spoken

    def read_sentence(self, words: Sequence[str]) -> list[Readings]:
        """Each written word's readings, where a number also depends on the words beside it."""
        found = list(map(self.readings, words))
        if self._language and _DIGIT.search("".join(words)):
            bare = [bare_word(word).lower() for word in words]
            read_pair = _read_pair if self._is_english else _read_groups
            for i in range(len(words) - 1):
                if max(len(bare[i]), len(bare[i + 1])) > LONGEST_WORD:
                    continue
                pair = read_pair(words[i], bare[i], bare[i + 1])
                for place, better in enumerate(pair, i):
                    found[place] = _as_readings(better) or found[place]
        return found

    def _readings(self, written: str) -> Readings:
        """The readings of one word, whatever stands beside it."""
        word = bare_word(written)
        if len(word) > LONGEST_WORD:
            return ((lower_case(word),),)
        if self._language and not self._is_english and word not in self._known:
            # In many languages, a point after a small number makes it an ordinal.
            is_ordinal = re.fullmatch(r"\d\d?\.", written)
            if not is_ordinal and (numbers := other_readings(word, self._language)):
                return _as_readings([self._read_each(number) for number in numbers])
        if self._is_english and re.match(r"#\d", written):
            return _as_readings([f"number {x}" for x in self._read(word)])
        # An apostrophe at a word's edge is a quotation mark, unless the vocabulary has it.
        marked = lower_case(written.translate(_SAME_CHARACTERS)).strip('.,;:!?"“”()')
        if marked != lower_case(word) == marked.strip("'") and marked in self._known:
            return _as_readings([marked, lower_case(word)])
        return _as_readings(self._read(word)) if word else ()

    def _read_each(self, words: str) -> str:
        return " ".join(self._read(word)[0] for word in words.split())

    def _read(self, word: str) -> list[str]:
        lower = lower_case(word)
        if self._is_english:
            if special := _read_english(word):
                is_known = lower in self._known and lower.isalpha() and word not in _ROMAN_NUMERALS
                return [lower, *special] if is_known else special
            if word.endswith("'s") and not word[:-2].isalpha():
                return [f"{x}'s" for x in self._read(word[:-2]) if x]
        if lower in self._known and not (self._is_english and _DIGIT.search(word)):
            return [lower]
        if _INITIALS.fullmatch(word):
            return [lower.replace(".", " ")]
        parts = self._parts(word)
        if parts != [word]:
            choices = [self._read_part(part, word) for part in parts]
            return [" ".join(x) for x in islice(product(*choices), _MOST_READINGS)]
        if word.isupper() and word.isascii() and word.isalpha() and len(word) <= _LONGEST_ACRONYM:
            spelled = " ".join(lower)
            return [lower, spelled] if re.search("[aeiouy]", lower) else [spelled, lower]
        return [lower]

    def _parts(self, word: str) -> list[str]:
        """Runs of letters, numbers, and the single characters between them."""
        parts = []
        for i, run in enumerate(_NUMBER_IN_WORD.split(word) if self._is_english else [word]):
            marks = "".join({x for x in run if not (_is_in_words(x) or x in "'\u200c\u200d")})
            parts += re.split(f"([{re.escape(marks)}])", run) if marks and i % 2 == 0 else [run]
        return [part for part in parts if part]

    def _read_part(self, part: str, word: str) -> list[str]:
        if not self._is_english:
            return self._read(part) if any(map(_is_in_words, part)) else [""]
        if part[0].isdecimal():
            numbers = " ".join(number_readings(x)[0] for x in re.findall(r"\d+", part))
            return number_readings(part) or [numbers]
        if part.lower() in _UNITS and word[0].isdigit():
            return [f"{_UNITS[part.lower()]}s", " ".join(part.lower())]
        if any(map(_is_in_words, part)):
            return self._read(part.strip("'"))
        silent = {".": ["dot", ""], "/": ["", "slash"], "#": ["sharp"]}
        return _SYMBOLS.get(part) or silent.get(part, [""])


def _read_english(word: str) -> list[str]:
    if number := _ROMAN_NUMERALS.get(word):
        ordinal = number_readings(f"{number}th")[0]
        return [number_readings(str(number))[0], f"the {ordinal}", " ".join(word.lower())]
    if _DIGIT.search(word):
        return number_readings(word.lower())
    return _SYMBOLS.get(word) or _ABBREVIATIONS.get(word.lower(), [])


def _read_pair(written: str, first: str, second: str) -> tuple[list[str], list[str]]:
    """The readings of two bare words that depend on each other. An empty list changes nothing."""
    if not written[-1].isalnum() and not (written.endswith(".") and second.isdecimal()):
        return [], []
    if first in _MONTH_NAMES and written[0].isupper() and _is_day(second):
        nth = number_readings(f"{second}th")[0]
        return [_MONTH_NAMES[first]], [nth, f"the {nth}", number_readings(second)[0]]
    if _is_day(first) and second in MONTHS:
        nth = number_readings(f"{first}th")[0]
        return [f"the {nth} of", f"{nth} of", nth, number_readings(first)[0]], []
    if written == "No." and second.isdecimal():
        return ["number"], []
    if first[:1] in CURRENCIES and second in _LARGE_NUMBERS and number_readings(first[1:]):
        return number_readings(first[1:]), [f"{second} {CURRENCIES[first[0]][1]}", second]
    if first[-1:].isdigit() and second in _UNITS:
        unit = _UNITS[second] if first == "1" else f"{_UNITS[second]}s"
        return [], [unit, " ".join(second)]
    if second in ("am", "pm", "a.m", "p.m") and (times := number_readings(f"{first}am")):
        return [time.removesuffix(" a m") for time in times], [f"{second[0]} m"]
    return [], []


def _read_groups(written: str, first: str, second: str) -> tuple[list[str], list[str]]:
    """The groups of a number such as 2 500 stay digits, since each alone would be misread."""
    if re.fullmatch(r"\d{1,3} \d{3}", f"{written} {second}"):
        return [first], [second]
    return [], []


def _is_day(word: str) -> bool:
    return word.isdecimal() and len(word) <= 2 and 1 <= int(word) <= 31


def _as_readings(texts: list[str]) -> Readings:
    readings = dict.fromkeys(tuple(text.split()) for text in texts if text.strip())
    return tuple(readings)[:_MOST_READINGS]
