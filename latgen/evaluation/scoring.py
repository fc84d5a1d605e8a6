"""Aligns a file of hypotheses with a file of references."""

import logging
from collections.abc import Collection
from functools import cache
from itertools import chain

from latgen.errors import InputError, StrPath, examples
from latgen.evaluation.whole_texts import are_whole_texts, pair_whole_texts
from latgen.formats.text import nist
from latgen.formats.text.scored_files import ScoredFile
from latgen.formats.text.tables import look_like_ids, recording_id
from latgen.letter_case import fold_case
from latgen.metrics.alignment import Item, Step, align, count_tokens, split_tokens
from latgen.metrics.comparison import as_characters, errors_in
from latgen.metrics.normalization import bare_words, without_sounds

_log = logging.getLogger(__name__)

# Plain Python aligns this many pairs of words in about the time that numba takes to load.
_CELLS_WORTH_COMPILING = 400_000

_WHOLE_TEXT = "text"  # the ID of the one utterance
_NOTABLE_SHARE = 0.05  # of the errors

Pairs = dict[str, tuple[list[Item], list[Item]]]


class References:
    """`ID word ...` lines, plain lines, TRN, STM, CTM, or any document that latgen reads.

    `ids` says where the lines of both files have their IDs: "first", "last" or "none". Without
    it, that is worked out from the references and the first hypotheses.
    """

    def __init__(
        self, path: StrPath, *, optional_words: bool = False, ids: str | None = None
    ) -> None:
        self._optional, self._ids = optional_words, ids
        self._file = ScoredFile.read(path, ids)
        self._by_line = None if ids is None else ids == "none"
        if not nist.without_comments(self._file.rows):
            raise InputError(f"{path}: holds no references")

    def pair_with(self, path: StrPath) -> Pairs:
        """Each utterance's reference and hypothesis. STM and CTM are paired by time."""
        hypotheses = ScoredFile.read(path, self._ids)
        kinds = self._file.kind, hypotheses.kind
        if kinds == ("stm", "ctm"):
            return self._pair_by_time(hypotheses)
        is_open = self._ids is None or "document" in kinds
        is_one_line = self._ids == "none" and len(hypotheses.rows) == 1
        if (is_open or is_one_line) and are_whole_texts(self._file, hypotheses):
            return {_WHOLE_TEXT: pair_whole_texts(self._file, hypotheses, self._optional)}
        if kinds == ("text", "text"):
            if self._by_line is None:
                self._by_line = self._lack_ids(hypotheses)
            if self._by_line:
                return self._pair_by_line(hypotheses)
        is_folded = kinds != ("text", "text")
        said = self._file.by_id(self._optional, is_folded)
        heard = hypotheses.by_id(self._optional, is_folded)
        if said.keys().isdisjoint(heard):  # one file may name the recordings by their paths
            said, heard = _by_recording(said), _by_recording(heard)
        self._check_names(said, heard, path)
        return {name: (words, heard.get(name, [])) for name, words in said.items()}

    def _lack_ids(self, hypotheses: ScoredFile) -> bool:
        """Whether the lines start with words. In doubt, a warning says what was taken."""
        said, heard = self._file.first_fields, hypotheses.first_fields
        if self._file.is_table or hypotheses.is_table:
            return False
        if look_like_ids(said) or look_like_ids(heard):
            return False
        repeats = len(set(said)) < len(said) or len(set(heard)) < len(heard)
        only_ids = all(len(fields) == 1 for _, fields in self._file.rows)
        differ = set(said) != set(heard) and self._file.has_as_many_lines(hypotheses)
        if repeats or only_ids or differ:
            _log.warning(
                "the lines seem to have no IDs, so they are paired in order; --ids none says so,"
                " and --ids first takes each line's first word as its ID"
            )
            return True
        _log.warning(
            f"each line's first word ({examples(said)}) is taken as its ID, and not scored;"
            " --ids first says so, and --ids none scores files that have no IDs"
        )
        return False

    def _pair_by_line(self, hypotheses: ScoredFile) -> Pairs:
        if not self._file.has_as_many_lines(hypotheses):
            raise InputError(
                f"has {hypotheses.lines:,} lines, and {self._file.path} has {self._file.lines:,};"
                " with no IDs, each reference needs a line, which may be empty",
                hypotheses.path,
            )
        said, heard = self._file.by_line(), hypotheses.by_line()
        return {f"line {n}": (said.get(n, []), heard.get(n, [])) for n in sorted({*said, *heard})}

    def _pair_by_time(self, hypotheses: ScoredFile) -> Pairs:
        rows, path = hypotheses.rows, hypotheses.path
        channels = nist.parse_stm(self._file.rows, self._file.path, self._optional)
        timed = nist.parse_ctm(rows, path, self._optional)
        self._check_names(
            [" ".join(key) for key in channels], [" ".join(key) for key in timed], path
        )
        pairs: Pairs = {}
        for key, segments in channels.items():
            for segment, words in zip(
                segments, nist.words_by_segment(segments, timed.get(key, [])), strict=True
            ):
                name = f"{'-'.join(key)}-{segment.speaker}-{segment.start:g}"
                if segment.words is not None:
                    unique_name = f"{name}-{len(pairs)}" if name in pairs else name
                    pairs[unique_name] = segment.words, words
        return pairs

    def _check_names(self, said: Collection[str], heard: Collection[str], path: StrPath) -> None:
        missing, extra = (
            [name for name in a if name not in b] for a, b in ((said, heard), (heard, said))
        )
        if extra and len(extra) == len(heard):
            raise InputError(
                f"none of its IDs ({examples(extra)}) is in {self._file.path}"
                f" ({examples(missing)}); if neither file has IDs, give --ids none",
                path,
            )
        if missing:
            _log.warning(
                f"IDs with no hypothesis count as deleted: {len(missing):,} ({examples(missing)})"
            )
        if extra:
            _log.warning(
                f"hypotheses with no reference are left out: {len(extra):,} ({examples(extra)})"
            )


def _by_recording(texts: dict[str, list[Item]]) -> dict[str, list[Item]]:
    renamed = {recording_id(name): words for name, words in texts.items()}
    return renamed if len(renamed) == len(texts) else texts


def normalized(pairs: Pairs) -> Pairs:
    """Without punctuation and what captions only show, and with one form of apostrophe. Both
    `score` and `evaluate` normalize here."""
    split = cache(bare_words)

    def plain(items: list[Item]) -> list[Item]:
        return split_tokens(without_sounds(items), split)

    return {name: (plain(said), plain(heard)) for name, (said, heard) in pairs.items()}


def in_english(pairs: Pairs) -> Pairs:
    """As Whisper's normalizer of English writes them."""
    from latgen.evaluation.english import english_items

    return {name: (english_items(a), english_items(b)) for name, (a, b) in pairs.items()}


def align_pairs(
    pairs: Pairs, *, case_sensitive: bool = False, characters: bool = False
) -> dict[str, list[Step]]:
    fold = str if case_sensitive else cache(fold_case)
    if characters:
        pairs = {name: (as_characters(a), as_characters(b)) for name, (a, b) in pairs.items()}
    cells = sum((count_tokens(a) + 1) * (count_tokens(b) + 1) for a, b in pairs.values())
    alignments = {}
    for name, (said, heard) in pairs.items():
        try:
            alignments[name] = align(said, heard, fold, compiled=cells > _CELLS_WORTH_COMPILING)
        except InputError as error:
            raise InputError(f"utterance {name}: {error}") from None
    return alignments


def warn_of_punctuation(
    pairs: Pairs, alignments: dict[str, list[Step]], setting: str, *, case_sensitive: bool = False
) -> None:
    """If it causes many of the errors. `setting` is how the user turns normalizing on."""
    errors = errors_in(chain(*alignments.values())).errors
    saved = _errors_from_punctuation(pairs, alignments, case_sensitive=case_sensitive)
    if saved > _NOTABLE_SHARE * errors:
        _log.warning(
            f"punctuation, a mark such as [music] or the form of apostrophes causes {saved:,} of"
            f" the {errors:,} errors; {setting} leaves those out"
        )


def _errors_from_punctuation(
    pairs: Pairs, alignments: dict[str, list[Step]], *, case_sensitive: bool = False
) -> int:
    """How many fewer errors the utterances that have some would have if they were `normalized`."""
    wrong = {name: pairs[name] for name, steps in alignments.items() if errors_in(steps).errors}
    changed = {name: pair for name, pair in normalized(wrong).items() if pair != pairs[name]}
    return sum(
        errors_in(alignments[name]).errors - errors_in(steps).errors
        for name, steps in align_pairs(changed, case_sensitive=case_sensitive).items()
    )
