"""Pairs two transcripts of one recording whose lines do not correspond, such as subtitles, or a
wrapped reference and the one line that `transcribe` prints."""

import logging

from latgen.errors import InputError, examples
from latgen.formats.text.reading import stem_of
from latgen.formats.text.scored_files import ScoredFile
from latgen.formats.text.tables import look_like_ids
from latgen.letter_case import fold_case
from latgen.metrics.alignment import Item
from latgen.metrics.normalization import bare_words

_log = logging.getLogger(__name__)

_MOST_UNLIKE_LENGTHS = 1.5  # times; beyond it, one file more likely lacks some lines


def are_whole_texts(said: ScoredFile, heard: ScoredFile) -> bool:
    if "document" in (said.kind, heard.kind):
        return True
    if said.kind != "text" or said.is_table or not heard.rows:
        return False
    firsts = said.first_fields
    if look_like_ids(firsts):
        return False
    if heard.kind != "text" or heard.is_table:
        names = heard.by_id(False, True)
        return len(names) == 1 and names.keys().isdisjoint(map(str.lower, firsts))
    lengths = [len(fields) for _, fields in said.rows]
    length = sum(len(fields) for _, fields in heard.rows)
    if len(heard.rows) == 1:
        is_nearer_to_all = abs(length - sum(lengths)) < abs(length - max(lengths))
        return is_nearer_to_all or _begins_with_id(heard, said)
    if look_like_ids(heard.first_fields) or said.has_as_many_lines(heard):
        return False
    shared = set(firsts).intersection(heard.first_fields)
    is_unique = len(set(firsts)) == len(firsts)
    if is_unique and 2 * len(shared) > min(len(firsts), len(heard.rows)):
        return False
    return max(length, sum(lengths)) < _MOST_UNLIKE_LENGTHS * min(length, sum(lengths))


def pair_whole_texts(
    said: ScoredFile, heard: ScoredFile, optional_words: bool
) -> tuple[list[Item], list[Item]]:
    if said.kind == heard.kind == "text":
        _log.warning("the lines do not correspond, so each file is scored as one text")
    return _words(said, heard, optional_words), _words(heard, said, optional_words)


def _words(file: ScoredFile, other: ScoredFile, optional_words: bool) -> list[Item]:
    has_ids = file.kind not in ("text", "document") or file.is_table
    if file.kind == "text" and not has_ids:
        is_list = len(file.rows) > 1 and look_like_ids(file.first_fields)
        has_ids = is_list or _begins_with_id(file, other)
    if not has_ids:
        return file.as_one_text()
    utterances = file.by_id(optional_words, lower_ids=False)
    if len(utterances) <= 1:
        return next(iter(utterances.values()), [])
    for name in stem_of(other.path), stem_of(other.path).lower():
        if name in utterances:
            return utterances[name]
    raise InputError(
        f"has {len(utterances):,} utterances ({examples(utterances)}), but {other.path} is one"
        " text, and is named after none of them",
        file.path,
    )


def _begins_with_id(file: ScoredFile, other: ScoredFile) -> bool:
    """Whether it is one line, whose first word is a recording's name."""
    if len(file.rows) != 1 or not other.rows:
        return False
    name, *words = file.rows[0][1]
    others = other.rows[0][1]
    if _bare([name]) == _bare(others[:1]):
        return False
    is_like_id = look_like_ids([name]) or name in (stem_of(file.path), stem_of(other.path))
    return is_like_id or (len(words) > 1 and _bare(words[:2]) == _bare(others[:2]))


def _bare(words: list[str]) -> list[str]:
    return bare_words(fold_case(" ".join(words)))
