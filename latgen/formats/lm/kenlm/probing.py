"""Recovers the n-grams of KenLM's probing hash tables, which hold only their 64-bit keys.

Bigrams are solved from their keys. A longer n-gram has a prefix and a suffix among the n-grams one
word shorter, and these overlap in all but a word each; so all such pairs are tried. That holds for
pruned models too: KenLM refuses a missing prefix, and fills in a missing suffix.
"""

import logging
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import torch

from latgen.formats.lm.kenlm import hashes
from latgen.formats.lm.kenlm.layout import (
    PIECE_ROWS,
    Cursor,
    Header,
    Vocabulary,
    as_section,
    damaged,
)
from latgen.formats.text.reading import Progress
from latgen.lm.build import Section

_log = logging.getLogger(__name__)

_KEY = [("key", "<u8")]
_SCORE = [("score", "<f4")]
_VOCABULARY_VERSION = 0
_BIGRAMS_PER_JOB, _PAIRS_PER_JOB = 1 << 17, 1 << 27
_PAIRS_PER_MINUTE = 2 * 10**10
_MANY_PAIRS = 2 * _PAIRS_PER_MINUTE
# Each slot keeps its two parts. Joining also sorts the n-grams of one order, twice.
_BYTES_PER_SLOT, _BYTES_PER_JOINED = 8, 40


class HashTables:
    """Finds the parts of the file, and leaves the cursor at the words' strings.

    `prepare` fills `_parts`, which has int32 [slots, 2] for each table: the slots of an n-gram's
    prefix and suffix in the table below, or a bigram's words. An unused slot has -1.
    """

    def __init__(self, cursor: Cursor, header: Header) -> None:
        def take_table(fields: list[tuple[str, str]], entries: int) -> np.ndarray:
            slots = int(np.float32(header.slots_per_entry) * np.float32(entries))
            return cursor.take(np.dtype(_KEY + fields), max(slots, entries + 1))

        self._counts = header.counts
        version, size = cursor.take("<u4", 2).tolist()
        words = take_table([("id", "<u4")], header.counts[0])
        words = np.sort(words[words["key"] != 0], order="id")
        if version != _VOCABULARY_VERSION or size != len(words) + 1 or size > header.counts[0] + 1:
            raise damaged("its table of words is not valid")
        self.vocabulary = Vocabulary(words["key"])
        weights = [*_SCORE, ("backoff", "<f4"), *[("rest", "<f4")] * header.has_rest_costs]
        self._unigrams = cursor.take(np.dtype(weights), header.counts[0] + 1)[:size]
        self._tables = [take_table(weights, count) for count in header.counts[1:-1]]
        self._tables.append(take_table(_SCORE, header.counts[-1]))
        self._parts: list[np.ndarray] = []
        self.counts = (size, *header.counts[1:])
        slots = sum(map(len, self._tables))
        self.working_bytes = _BYTES_PER_SLOT * slots + _BYTES_PER_JOINED * max(self.counts[:-1])

    def prepare(self, sentence_start: int, progress: Progress) -> None:
        """Works out the n-grams, and their true `counts`. `progress` is told the tables' bytes."""
        counts = [self.vocabulary.size]
        for order, table in enumerate(self._tables, 2):
            if len(table) >= 2**31:
                raise ValueError(f"with too many {order}-grams for latgen; prune the model")
            slots, jobs = table["key"], _Jobs(table.nbytes, progress)
            is_used = self._used_slots(slots, order)
            if order == 2:
                parts = np.full((len(slots), 2), -1, np.int32)
                parts[is_used] = _solve_bigrams(
                    slots[is_used], self._unigrams, sentence_start, jobs
                )
            else:
                parts = _join(*self._neighbours(order - 1), slots, order, jobs)
            if (is_used & (parts[:, 0] < 0)).any():
                raise damaged(f"some of its {order}-grams fit no words")
            self._parts.append(parts)
            counts.append(int(np.count_nonzero(is_used)))
        self.counts = tuple(counts)

    def table_bytes(self, order: int) -> int:
        """The bytes of the file that listing this order counts for. `prepare` has told of all."""
        return 0

    def pieces(self, order: int) -> Iterator[Section]:
        """The n-grams of one order."""
        table = self._tables[order - 2] if order > 1 else self._unigrams
        for first in range(0, len(table), PIECE_ROWS):
            slots = np.arange(first, min(first + PIECE_ROWS, len(table)), dtype=np.int32)
            if order > 1:
                slots = slots[self._parts[order - 2][slots, 0] >= 0]
            yield _section(self._words(order, slots), table[slots])

    def _words(self, order: int, slots: np.ndarray) -> np.ndarray:
        """int32 [slots, order]"""
        words = np.empty((len(slots), order), np.int32)
        for length in range(order, 0, -1):
            words[:, order - length] = self._first_words(length, slots)
            if length > 1:
                slots = self._parts[length - 2][slots, 1]
        return words

    def _first_words(self, order: int, slots: np.ndarray) -> np.ndarray:
        for parts in reversed(self._parts[: order - 1]):
            slots = parts[slots, 0]
        return slots

    def _neighbours(self, order: int) -> tuple[hashes.Groups, hashes.Groups]:
        """The n-grams of this order that begin a longer one, and those that end one."""
        table, parts = self._tables[order - 2], self._parts[order - 2]
        is_used, count = parts[:, 0] >= 0, int(parts.max(initial=0)) + 1
        # KenLM gives a back-off weight of -0.0 to an n-gram that is no prefix, and clears the sign
        # of the score of one that is a suffix.
        is_prefix = (table["backoff"] != 0) | ~np.signbit(table["backoff"])
        rows = np.flatnonzero(is_used & is_prefix).astype(np.int32)
        terms = hashes.word_terms(self._first_words(order, rows))
        prefixes = _group(rows, parts[rows, 1], terms, count)
        rows = np.flatnonzero(is_used & ~np.signbit(table["score"])).astype(np.int32)
        terms = hashes.suffix_terms(table["key"][rows])
        return prefixes, _group(rows, parts[rows, 0], terms, count)

    def _used_slots(self, slots: np.ndarray, order: int) -> np.ndarray:
        found, promised = np.count_nonzero(slots), self._counts[order - 1]
        # The header does not count the suffixes that KenLM added, which the top order never has.
        most = promised if order == len(self._counts) else len(slots) - 1
        if not promised <= found <= most:
            raise damaged(f"the header promises {promised:,} {order}-grams but there are {found:,}")
        is_used, is_whole = hashes.reachable_slots(slots)
        if not is_whole:
            raise damaged(f"one of its {order}-grams is out of place")
        return is_used


def _section(words: np.ndarray, entries: np.ndarray) -> Section:
    has_backoffs = "backoff" in (entries.dtype.names or ())
    backoffs = entries["backoff"] if has_backoffs else np.zeros(len(entries), np.float32)
    return as_section(words, -np.abs(entries["score"]), backoffs)  # the sign is a flag


class _Jobs(NamedTuple):
    """Shares the work on one table between threads, and reports it as that table's bytes."""

    table_bytes: int
    progress: Progress

    def run(self, job: Callable[[int, int], None], splits: Sequence[int]) -> None:
        threads = ThreadPoolExecutor(torch.get_num_threads())
        try:
            for _ in threads.map(job, splits[:-1], splits[1:]):
                self.progress(self.table_bytes // (len(splits) - 1))
        finally:
            threads.shutdown(cancel_futures=True)


def _solve_bigrams(
    keys: np.ndarray, unigrams: np.ndarray, sentence_start: int, jobs: _Jobs
) -> np.ndarray:
    """The keys' words, int32 [keys, 2], with -1 where there are none."""
    costs = np.abs(unigrams["score"])
    costs[sentence_start] = 0  # it is never predicted, but starts many bigrams
    blocks = -(-len(costs) // hashes.GUESSES_PER_BLOCK)
    words = np.resize(costs.argsort(), (blocks, hashes.GUESSES_PER_BLOCK))
    guesses = hashes.Guesses(
        words,
        as_first=hashes.word_terms(words).astype(np.uint32),
        as_last=hashes.suffix_terms(words).astype(np.uint32),
    )
    pairs = np.full((len(keys), 2), -1, np.int32)

    def solve(first: int, end: int) -> None:
        hashes.solve_bigrams(keys[first:end], guesses, len(costs), pairs[first:end])

    jobs.run(solve, [*range(0, len(keys), _BIGRAMS_PER_JOB), len(keys)])
    return pairs


def _join(
    prefixes: hashes.Groups, suffixes: hashes.Groups, slots: np.ndarray, order: int, jobs: _Jobs
) -> np.ndarray:
    """Each slot's prefix and suffix, int32 [slots, 2], or -1."""
    pairs_so_far = np.cumsum(np.diff(prefixes.splits) * np.diff(suffixes.splits))
    if pairs_so_far[-1] > _MANY_PAIRS:
        _log.warning(
            f"recovering the {order}-grams of this KenLM probing file takes"
            f" roughly {pairs_so_far[-1] // _PAIRS_PER_MINUTE:,} core-minutes; its ARPA file, or a"
            " binary from 'build_binary trie', is quicker to read"
        )
    bits = max(int(np.count_nonzero(slots)) // 4, 1).bit_length()
    key_filter = hashes.KeyFilter(np.zeros(1 << bits, np.uint64), bits)
    hashes.fill_filter(slots, key_filter)
    parts = np.full((len(slots), 2), -1, np.int32)

    def join(first: int, end: int) -> None:
        hashes.join(prefixes, suffixes, (first, end), key_filter, slots, parts)

    job_starts = np.flatnonzero(np.diff(pairs_so_far // _PAIRS_PER_JOB, prepend=-1))
    jobs.run(join, [*job_starts.tolist(), len(pairs_so_far)])
    return parts


def _group(rows: np.ndarray, groups: np.ndarray, terms: np.ndarray, count: int) -> hashes.Groups:
    """Sorts the rows by their group, and then by their term's top 32 bits."""
    half = np.uint64(32)
    order = (groups.astype(np.uint64) << half | terms >> half).argsort()
    splits = np.concatenate([[0], np.bincount(groups, minlength=count).cumsum()])
    return hashes.Groups(splits, rows[order], terms[order])
