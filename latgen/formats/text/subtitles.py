"""Groups timed words into cues, and writes those as SRT or WebVTT."""

import html
import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, TypeVar

from latgen.lattice import TimedWord
from latgen.lattice.aligned_text import AlignedWord
from latgen.text.prose import sentence_spans

Word = TypeVar("Word", TimedWord, AlignedWord)

_LINE_WIDTH, _CUE_SECONDS = 42, 6.0
LINGER_SECONDS = 0.4  # a cue stays up this long after its last word, if the next one allows
_PAUSE_SECONDS = 0.5  # a pause this long is as good a break as a sentence's end
_LONGEST_PAUSE = 5.0  # no cue stays up across a longer one, even if a word is then alone
_SENTENCE_END = re.compile(r"[.!?…؟।。！？]\W*\Z")
_CLAUSE_END = re.compile(r"(?:[,;:—–―，、；：،)]|--|\A-)\W*\Z")

# What a way of breaking costs. A place between two words has a strength from 0 to 1.
_CLAUSE_STRENGTH = 0.6
_WEAK_BREAK_COST = 4.0  # of a break where the strength is 0
_MISSED_BREAK_COST = 3.0  # of no break where it is 1
_SHORT_CUE_COST = 1.0  # of an empty line; it evens the lines' lengths
_OVERFLOW_COST = 50.0  # of a cue that is too wide or too long
_LONE_WORD_COST = 100.0
_MOST_OVERFLOWING_WORDS = 3


class Cue(NamedTuple):
    start: float
    end: float
    text: str


def make_cues(words: list[Word], join: Callable[[list[Word]], str], end: float) -> list[Cue]:
    """Cues of one line, which break at pauses and punctuation and leave no word alone.

    `join` writes some of the words, and `end` is the time at which the audio ends.
    """
    breaks = _best_breaks(words, join)
    cues = []
    for first, last in zip(breaks, breaks[1:], strict=False):
        limit = words[last].start if last < len(words) else end
        shown_until = min(words[last - 1].end + LINGER_SECONDS, limit)
        cues.append(Cue(words[first].start, shown_until, join(words[first:last])))
    return cues


def _best_breaks(words: list[Word], join: Callable[[list[Word]], str]) -> list[int]:
    """Where the cues begin, and the number of words."""
    strengths = [1.0, *map(_break_strength, words, words[1:])]
    is_word = [any(map(str.isalnum, word.text)) for word in words]
    totals, choices = [0.0], [0]
    for end in range(1, len(words) + 1):
        best, missed, count = (math.inf, 0), 0.0, 0
        for first in range(end - 1, -1, -1):
            count += is_word[first]
            fill = _width(join(words[first:end])) / _LINE_WIDTH
            overflows = fill > 1 or words[end - 1].end - words[first].start > _CUE_SECONDS
            if overflows and count > _MOST_OVERFLOWING_WORDS:
                break
            cost = (
                _WEAK_BREAK_COST * (1 - strengths[first])
                + _MISSED_BREAK_COST * missed
                + _SHORT_CUE_COST * (1 - fill) ** 2
                + _OVERFLOW_COST * overflows
                + _LONE_WORD_COST * (count < 2)
            )
            best = min(best, (totals[first] + cost, first))
            is_parted = first and words[first].start - words[first - 1].end > _LONGEST_PAUSE
            if is_parted or fill > 2:
                break
            missed += strengths[first] ** 2
        totals.append(best[0])
        choices.append(best[1])
    breaks = [len(words)]
    while breaks[-1]:
        breaks.append(choices[breaks[-1]])
    return breaks[::-1]


def _break_strength(before: Word, after: Word) -> float:
    pause = min(max(after.start - before.end, 0) / _PAUSE_SECONDS, 1.0)
    if _SENTENCE_END.search(before.text):
        is_abbreviation = len(list(sentence_spans(f"{before.text} {after.text}"))) == 1
        return pause if is_abbreviation else 1.0
    if _CLAUSE_END.search(before.text):
        return min(_CLAUSE_STRENGTH + pause, 1.0)
    return pause


def _width(text: str) -> int:
    """A Chinese or Japanese character takes the room of two letters."""
    if text.isascii():
        return len(text)
    return sum(1 + (unicodedata.east_asian_width(x) in "WF") for x in text)


def srt_lines(cues: Iterable[Cue]) -> Iterator[str]:
    for number, cue in enumerate(cues, 1):
        yield from (str(number), _times(cue, ","), cue.text, "")  # SRT has no entities


def vtt_lines(cues: Iterable[Cue]) -> Iterator[str]:
    yield from ("WEBVTT", "")
    for cue in cues:
        # Escaping keeps a word such as `<unk>` or `-->` from being read as markup.
        yield from (_times(cue, "."), html.escape(cue.text, quote=False), "")


def _times(cue: Cue, decimal_mark: str) -> str:
    return f"{clock(cue.start, decimal_mark)} --> {clock(cue.end, decimal_mark)}"


def clock(seconds: float, decimal_mark: str) -> str:
    whole, thousandths = divmod(round(1000 * seconds), 1000)
    return f"{whole // 3600:02}:{whole // 60 % 60:02}:{whole % 60:02}{decimal_mark}{thousandths:03}"


SUBTITLE_WRITERS = {"srt": srt_lines, "vtt": vtt_lines}
