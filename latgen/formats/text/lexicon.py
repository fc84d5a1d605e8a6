"""Lexicons of Kaldi, flashlight and CMUdict: `WORD [PROBABILITY] TOKEN...`.

The Montreal Forced Aligner's have three more numbers, about silence, which are passed over. A
spreadsheet's has its columns parted by commas or semicolons, and may have a header.
"""

import math
import re
from itertools import chain, takewhile

from latgen.atomic import write_text
from latgen.errors import InputError, StrPath
from latgen.formats.text.reading import read_fields, split_fields
from latgen.formats.text.tables import Row, split_rows
from latgen.vocabulary.lexicon import Lexicon, Pronunciation
from latgen.vocabulary.tokens import ARPABET, Tokens

_SILENCE_COLUMNS = 3
_VARIANT = re.compile(r"(?<=.)\(\d+\)$")
_COMMENTS = (";;;", "#", "//")
_SPREADSHEET_ROW = re.compile(
    r'[^\s,;]+[,;](?!\d{3})|"[^"]+" ?[,; ]|\S+ "[^"]+ [^"]+"$'  # a word, and its tokens
    r"|[,; ]+$|sep="  # an empty row, or Excel's note of its delimiter
)
_HEADER = re.compile(
    r"(?i)(words?|terms?|names?|spelling|graphemes?) (probability )?"
    r"(pronunciations?|phones|phonemes|tokens|transcription|arpabet|ipa)"
)
_STRAY = re.compile(r'[;|="“”()*]|(?<!\d)[,:]|[,:](?!\d)')
_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")


def _rows(path: StrPath, comments: tuple[str, ...] = (";;;",)) -> list[Row]:
    rows = [row for row in read_fields(path) if not row[1][0].startswith(comments)]
    rows = _without_header(rows)
    # A lexicon may list a mark, or a word with a comma in it, but not on every line.
    if all(_SPREADSHEET_ROW.match(" ".join(fields)) for _, fields in rows):
        rows = _without_header(_from_spreadsheet(rows, path))
    if not rows:
        raise InputError("lists no words", path)
    return rows


def _without_header(rows: list[Row]) -> list[Row]:
    return rows[1:] if rows and _HEADER.fullmatch(" ".join(rows[0][1])) else rows


def _from_spreadsheet(rows: list[Row], path: StrPath) -> list[Row]:
    found = []
    for line, fields in rows:
        text = " ".join(fields)
        if not text.strip(",; ") or text.startswith("sep="):
            continue
        delimiter = next((x for x in text if x in ",;"), " ")
        word, *cells = split_rows(text, delimiter, path, line)[0][1]
        if len(word.split()) != 1:
            raise InputError(f"expected one word in the first column, found {word!r}", path, line)
        found.append((line, [word, *split_fields(" ".join(cells))]))
    return found


def read_pronunciations(path: StrPath, tokens: Tokens) -> Lexicon:
    """A few words that a user adds. Unlike a model's lexicon, it may have comments, and none of its
    words is a mark or ends in one."""
    rows = _rows(path, _COMMENTS)
    for line, (word, *_) in rows:
        if stray := _STRAY.search(_VARIANT.sub("", word)):
            cause = f"{stray[0]!r} in {word!r} is no part of a word; write 'WORD TOKEN TOKEN ...'"
            raise InputError(cause, path, line)
    return _lexicon(rows, tokens, path)


def read_vocabulary(path: StrPath) -> set[str]:
    """The first column, of a lexicon or of a plain list."""
    return {_VARIANT.sub("", fields[0]) for _, fields in _rows(path)}


def read_units(path: StrPath) -> set[str]:
    """The tokens that a lexicon spells with."""
    spellings = (takewhile("#".__ne__, fields[1:]) for _, fields in _rows(path))
    return {name for name in set(chain.from_iterable(spellings)) if not _NUMBER.fullmatch(name)}


def read_lexicon(path: StrPath, tokens: Tokens) -> Lexicon:
    return _lexicon(_rows(path), tokens, path)


def _lexicon(rows: list[Row], tokens: Tokens, path: StrPath) -> Lexicon:
    # Where digits are tokens, a "1" is a probability only if the whole column is numbers.
    seconds = {fields[1] for _, fields in rows if len(fields) > 1}
    all_numbers = all(map(_NUMBER.fullmatch, seconds)) and not seconds <= tokens.ids.keys()
    ids = _with_stress_marks(tokens)
    pronunciations = []
    for line, (word, *names) in rows:
        if "#" in names and "#" not in tokens.ids:
            names = names[: names.index("#")]  # CMUdict's comment
        probability = 1.0
        if names and (all_numbers or (names[0] not in tokens.ids and _NUMBER.fullmatch(names[0]))):
            probability = float(names.pop(0))
            if not 0 < probability <= 1:
                cause = f"the probability of {word!r} is {probability:g}; it must be in (0, 1]"
                raise InputError(cause, path, line)
            if _has_silence_columns(names, tokens):
                del names[:_SILENCE_COLUMNS]
        if not names:
            raise InputError(f"the word {word!r} has no tokens", path, line)
        try:
            spelling = tuple(ids[name] for name in names)
        except KeyError as error:
            raise InputError(_unknown_token(word, error.args[0], tokens), path, line) from None
        entry = Pronunciation(_VARIANT.sub("", word), spelling, math.log(probability), line)
        pronunciations.append(entry)
    return Lexicon(pronunciations, path)


def _has_silence_columns(names: list[str], tokens: Tokens) -> bool:
    numbers = names[:_SILENCE_COLUMNS]
    are_numbers = len(names) > len(numbers) and all(map(_NUMBER.fullmatch, numbers))
    return are_numbers and not tokens.ids.keys() >= set(numbers)


def _with_stress_marks(tokens: Tokens) -> dict[str, int]:
    """The tokens' ids. Where no token marks stress, ARPAbet's vowels may carry CMUdict's marks."""
    vowels = [x for x in tokens.ids if x.upper() in ARPABET and x[0].upper() in "AEIOU"]
    marked = {vowel + mark: tokens.ids[vowel] for vowel in vowels for mark in "012"}
    return tokens.ids | marked if marked.keys().isdisjoint(tokens.ids) else tokens.ids


def _unknown_token(word: str, name: str, tokens: Tokens) -> str:
    if name in tokens.names:
        return f"{word!r} is spelled with the blank, {name!r}"
    cause = f"{word!r} has the token {name!r}, which is not in {tokens.path or 'the tokens'}"
    for known in tokens.ids:
        if known.casefold() == name.casefold():
            return f"{cause}; it has {known!r}, in another letter case"
        if known == name.rstrip("012"):
            return f"{cause}; it has {known!r}, without the stress mark"
    return cause


def write_lexicon(path: StrPath, lexicon: Lexicon, tokens: Tokens) -> None:
    lines = (
        f"{word} {math.exp(score):.6g} {' '.join(tokens.names[token] for token in spelling)}\n"
        for word, spelling, score, _ in lexicon.pronunciations
    )
    write_text(path, "".join(lines))
