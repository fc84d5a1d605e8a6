"""Finds the sentences and the words of a text as people write it."""

import re
from collections.abc import Container, Iterator

from latgen.text.scripts import split_unspaced, stands_alone, uses_spaces

Span = tuple[int, int]  # the first character's index, and the index after the last

_CLOSERS = "\"'”’»«)\\]*_」』）"
_POSSIBLE_END = re.compile(
    rf"(?:(?<![.!?…؟।])[.!?…؟।]++[{_CLOSERS}]*+(?=\s)|[。！？]+[{_CLOSERS}]*|\n)(?P<gap>\s*)"
)
# A dash or an ellipsis parts words without a space, and stays with the word before it.
_WORD = re.compile(r"\S+?(?:(?:[—―…]|--|\.\.\.)(?=\w)|(?=\s)|\Z)")
_PARTS_WORDS = re.compile(r"[—―…]|--|\.\.\.")
_LIST_ITEM = re.compile(r"[-*•#>]|\d+[.)]\s")
_NEXT_LETTER = re.compile(r"[^\w\n]{0,4}(\w)")
_FULL_STOP = re.compile(r"[.!?。](?!\w)|。")
_OPENERS = "「『（《〈【“‘(["
# These are followed by a name or a number, and so end no sentence.
_ABBREVIATION = re.compile(
    r"(?<![\w'’])(?:[A-Z]|(?i:mrs?|ms|messrs|dr|prof|st|mt|rev|gen|col|capt|lt|sgt|sen|gov"
    r"|vs|cf|fig|vol|approx|e\.g|i\.e))\Z"
)
_BEFORE_NUMBER = re.compile(r"(?i)\b(?:no|pp?|jan|feb|mar|apr|jun|jul|aug|sept?|oct|nov|dec)\Z")
_LONGEST_ABBREVIATION = 8
_WIDE_LINE = 40  # characters; a shorter line is wrapped only if it fills a narrow column
_NARROWEST_COLUMN = 16
_FULL_SHARE = 0.85  # of a column; letters differ in width
_LEADS_ON = re.compile(r"(?:[,;]|\b(?:the|an?|of|to|and|or|with|from|by|for|at))\Z")
_OPENS_SENTENCE = re.compile(r"(?:The|An?|It|He|She|We|They|You|This|There|What|How|Please)\b")
_MOST_LINES_PER_STOP = 8  # a text with fewer full stops has a sentence a line


def sentence_spans(text: str) -> Iterator[Span]:
    """Where the sentences are.

    A sentence ends at its punctuation, at an empty line, and at the end of a heading or of a list's
    item. In a text with next to no full stops, each line is a sentence.
    """
    may_wrap = is_punctuated(text)
    start = len(text) - len(text.lstrip())
    for end in _POSSIBLE_END.finditer(text, start):
        if end[0].startswith("\n"):
            has_ended = not (may_wrap and _is_wrapped(text, end))
        else:
            has_ended = _ends_sentence(text, end)
        if has_ended:
            yield start, start + len(text[start : end.start("gap")].rstrip())
            start = end.end()
    if rest := text[start:].rstrip():
        yield start, start + len(rest)


def is_punctuated(text: str) -> bool:
    """Whether full stops end its sentences, as opposed to its lines' ends."""
    return len(_FULL_STOP.findall(text)) * _MOST_LINES_PER_STOP > text.count("\n")


def _is_wrapped(text: str, line_end: re.Match[str]) -> bool:
    if "\n" in line_end["gap"] or _LIST_ITEM.match(text, line_end.end()):
        return False
    line = text[text.rfind("\n", 0, line_end.start()) + 1 : line_end.start()]
    following = text[line_end.end() : line_end.end() + 2 * _WIDE_LINE].partition("\n")[0]
    if len(line) >= _WIDE_LINE or following[:1].islower():
        return True
    line = line.strip()
    if not following or _OPENS_SENTENCE.match(following):
        return False
    if _LEADS_ON.search(line):
        return True
    is_heading = line.istitle() or line.isupper() or line.endswith(":")
    column = max(len(line), len(following))
    is_full = len(line) + 1 + len(following.split()[0]) > _FULL_SHARE * column
    return is_full and column >= _NARROWEST_COLUMN and " " in line and not is_heading


def _ends_sentence(text: str, marks: re.Match[str]) -> bool:
    if marks["gap"].count("\n") > 1 or marks[0][0] in "。！？":
        return True
    following = _NEXT_LETTER.match(text, marks.end())
    letter = following[1] if following else ""
    if marks[0][0] == ".":
        before = max(0, marks.start() - _LONGEST_ABBREVIATION), marks.start()
        if _ABBREVIATION.search(text, *before):
            return False
        if letter.isdigit() and _BEFORE_NUMBER.search(text, *before):
            return False
    return "\n" in marks["gap"] or not letter.islower()


def written_words(sentence: str) -> list[str]:
    """The words with their punctuation. Together they hold every character but the spaces.

    Any kind of space parts words. Each Chinese or Japanese character is a word.
    """
    words = _WORD.findall(sentence) if _PARTS_WORDS.search(sentence) else sentence.split()
    if sentence.isascii():
        return words
    return [part for word in words for part in ([word] if word.isascii() else _characters(word))]


def _characters(word: str) -> list[str]:
    parts: list[str] = []
    has_ended = False
    for part in split_unspaced(word):
        is_spoken = any(character.isalnum() for character in part)
        is_alone = is_spoken and stands_alone(part)
        begins = is_alone or (has_ended and is_spoken) or part[0] in _OPENERS
        if not parts or (begins and parts[-1].strip(_OPENERS)):
            parts.append(part)
        else:
            parts[-1] += part
        has_ended = is_alone or (not is_spoken and (has_ended or stands_alone(part)))
    return parts


def join_known(words: list[str], known: Container[str], longest: int = 12) -> list[str]:
    """Cuts each run in a script without spaces into the longest words that are `known`."""
    joined: list[str] = []
    run = ""
    for word in [*words, ""]:
        if not uses_spaces(word):
            run += word
            continue
        while run:
            sizes = range(min(longest, len(run)), 1, -1)
            size = next((size for size in sizes if run[:size] in known), 1)
            joined.append(run[:size])
            run = run[size:]
        joined.append(word)
    return joined[:-1]
