"""Counts a test set's errors, as `latgen score` would."""

import logging
from collections.abc import Mapping
from itertools import chain
from typing import NamedTuple

from latgen.errors import InputError
from latgen.evaluation.config import Scoring
from latgen.evaluation.scoring import (
    Pairs,
    align_pairs,
    in_english,
    normalized,
    warn_of_punctuation,
)
from latgen.metrics.alignment import Item, Token
from latgen.metrics.comparison import errors_in
from latgen.metrics.normalization import are_punctuated
from latgen.metrics.word_errors import WordErrors, count_errors

_log = logging.getLogger(__name__)

Texts = Mapping[str, list[str]]


class SetScores(NamedTuple):
    """Each utterance's words as they were compared, and its errors."""

    said: Texts
    heard: Texts
    errors: dict[str, WordErrors]


def score_set(name: str, said: Texts, heard: Texts, scoring: Scoring) -> SetScores:
    pairs: Pairs = {key: (_items(words), _items(heard[key])) for key, words in said.items()}
    normalizes, case_sensitive = scoring.normalize, scoring.case_sensitive
    if scoring.normalize_english:
        pairs, normalizes = in_english(pairs), False
    if normalizes is None:
        normalizes = any(are_punctuated(list(chain(*x.values()))) for x in (said, heard))
        if normalizes:
            _log.info(
                f"{name}: punctuation is left out, as by 'latgen score --normalize';"
                " 'scoring: {normalize: false}' counts it"
            )
    if normalizes:
        pairs = normalized(pairs)
    said = {key: _words(items) for key, (items, _) in pairs.items()}
    heard = {key: _words(items) for key, (_, items) in pairs.items()}
    try:
        alignments = align_pairs(pairs, case_sensitive=case_sensitive)
    except InputError as error:  # hours of speech in one utterance are too many to align
        _log.warning(f"{name}: {error}; the fewest possible errors are counted instead")
        fewest = {
            key: count_errors({key: words}, heard, case_sensitive=case_sensitive)
            for key, words in said.items()
        }
        return SetScores(said, heard, fewest)
    if not (normalizes or scoring.normalize_english) and scoring.normalize is None:
        setting = "'scoring: {normalize: true}'"
        warn_of_punctuation(pairs, alignments, setting, case_sensitive=case_sensitive)
    return SetScores(said, heard, {key: errors_in(steps) for key, steps in alignments.items()})


def _items(words: list[str]) -> list[Item]:
    return list(map(Token, " ".join(words).split()))


def _words(items: list[Item]) -> list[str]:
    return [item.text for item in items if isinstance(item, Token)]
