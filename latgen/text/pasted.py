"""Mends text that was pasted from a PDF or a web page: footnote marks and broken words."""

import re
from bisect import bisect_right
from collections.abc import Iterator
from functools import cached_property

from latgen.letter_case import lower_case
from latgen.text.language import is_english_word
from latgen.text.prose import Span, is_punctuated

_NOTES = (
    r"\d{1,4}(?: ?[,;–-] ?\d{1,4}){0,20}|\^[\w-]{1,40}|(?:note|nb|n|fn|lower-alpha|Anm\.) ?\d{1,3}"
    r"|edit(?: source)?|edit \| edit source|update|sic|[a-z ]{1,30} needed|(?:by )?wh[a-z]{1,4}\?"
    r"|dubious[ –-]{0,3}(?:discuss)?|failed verification|(?:permanent )?dead link"
)
_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹"
# A page's number stands before the form feed that ends the page.
_PAGE_END = r"\n\s{0,40}(?:Page )?\d{1,4}(?: of \d+)?\s{0,40}\f|\n{1,9}\f"
# Each kind of mark has a quick test beside it, since most of a large text has none.
_MARKS = [
    (
        "[",
        # Wikipedia may put a page's number after the mark, between hair spaces.
        rf"(?: ?\[(?:{_NOTES})\]|(?<=\S)\[[a-z]{{1,2}}\](?!\w))+"
        r"(?::\u200a[\d–, -]{1,20}\u200a?)?",
    ),
    # After a short word, such as km, it is a power.
    (_SUPERSCRIPTS, rf"(?:(?<=[^\W\d]{{3}})|(?<=[.,;:!?”\")]))[{_SUPERSCRIPTS}]+(?![⁄/])"),
    ("†‡", r"(?<=\S)[†‡]+"),
    # A PDF's raised number comes down to the line.
    ("123456789", r"\d(?<=[a-z]{4}[.,]\d)\d{0,2}(?=\s+[A-Z]|\s*\Z)"),
    ("<", r"</?(?:i|b|u|em|strong)>"),
    ("\f", _PAGE_END),
]
_NEEDS_NO_SPACE = re.compile(r"[\s.,;:!?)]|\Z")
_BREAK = re.compile(
    rf"(?P<hyphen>[-\u2010\u00ad¬])(?<=[^\W\d_]{{2}}.)"
    rf"(?P<gap>[ \t]{{0,9}}(?:{_PAGE_END}|\n)\s{{0,80}}| )(?=(?P<second>[^\W\d_]{{1,50}}))"
)
_LETTERS_AT_END = re.compile(r"[^\W\d_]+\Z")
_LONGEST_HALF = 40
_BEGIN_COMPOUNDS = ("well", "self", "half")
# The hyphen of "pre- and post-war" breaks no word.
_CONJUNCTIONS = frozenset(["and", "or", "to", "und", "oder", "bzw", "en", "of", "og", "och", "ja"])


class Mended:
    """`text` is the source without what nobody reads aloud. Nothing is added to it."""

    def __init__(self, source: str) -> None:
        self._source = source
        self._starts, self._shifts = [0], [0]
        pieces, position = [], 0
        for start, end in sorted([*self._marks(), *self._breaks()]):
            if end > position:
                pieces.append(source[position:start])
                self._starts.append(self._starts[-1] + len(pieces[-1]))
                self._shifts.append(end - self._starts[-1])
                position = end
        self.text = "".join([*pieces, source[position:]])

    def place_in_source(self, offset: int) -> int:
        return offset + self._shifts[bisect_right(self._starts, offset) - 1]

    def _marks(self) -> Iterator[Span]:
        source = self._source
        for signs, pattern in _MARKS:
            if any(sign in source for sign in signs):
                for mark in re.finditer(pattern, source):
                    start, end = mark.span()
                    # The space before it must stay if it is the only one between two words.
                    is_between = mark[0][0].isspace() and not _NEEDS_NO_SPACE.match(source, end)
                    yield (start + 1 if is_between else start), end

    def _breaks(self) -> Iterator[Span]:
        for found in _BREAK.finditer(self._source):
            before = self._source[max(0, found.start() - _LONGEST_HALF) : found.start()]
            first, second = _LETTERS_AT_END.findall(before)[0], found["second"]
            if found["hyphen"] in "\u00ad¬" or self._is_one_word(first, second, found["gap"]):
                yield found.span()
            elif found["gap"].count("\n") == 1 and self._is_prose and second not in _CONJUNCTIONS:
                yield found.span("gap")

    def _is_one_word(self, first: str, second: str, gap: str) -> bool:
        if second[0].isupper() and not (first + second).isupper():
            return False
        if gap == " " and not self._is_prose:
            return False
        if lower_case(f"{first}-{second}") in self._words:
            return False
        is_word = lower_case(first + second) in self._words or is_english_word(first + second)
        if gap == " ":  # a transcript marks a word that was broken off in the same way
            return is_word and not is_english_word(second)
        is_compound = is_english_word(first) and is_english_word(second)
        if is_word:
            return not (is_compound and lower_case(first) in _BEGIN_COMPOUNDS)
        is_new_paragraph = gap.count("\n") > 1 and "\f" not in gap
        is_in_doubt = second in _CONJUNCTIONS or is_new_paragraph or not self._is_prose
        return not is_compound and not is_in_doubt

    @cached_property
    def _is_prose(self) -> bool:
        return is_punctuated(self._source)

    @cached_property
    def _words(self) -> set[str]:
        return set(re.findall(r"[^\W\d_]+(?:-[^\W\d_]+)?", lower_case(self._source)))
