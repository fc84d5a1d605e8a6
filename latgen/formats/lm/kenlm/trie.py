"""Lists the n-grams of KenLM's trie.

The trie runs from an n-gram's last word to its first. Each order above the first is a table of
bit-packed rows: a word, its scores, and a pointer to the first of the rows that extend it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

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

_UNIGRAM = np.dtype([("score", "<f4"), ("backoff", "<f4"), ("pointer", "<u8")])
_QUANTIZATION_VERSION, _MOST_QUANTIZATION_BITS = 2, 25
_POINTER_VERSION = 0
_SIGN_BIT = 1 << 31


class _Coding(NamedTuple):
    """A value is an index into `centers` if it is quantized, and else the bits of a float."""

    bits: int
    centers: np.ndarray | None = None

    def decode(self, codes: np.ndarray) -> np.ndarray:
        if self.centers is not None:
            return self.centers[codes]
        sign = _SIGN_BIT if self.bits < 32 else 0  # a score's sign is not stored
        return (codes | sign).astype(np.uint32).view(np.float32)


class _Table(NamedTuple):
    """One order. A pointer's high bits count the `pointer_steps` that its row has reached."""

    data: np.ndarray
    rows: int
    word_bits: int
    score: _Coding
    backoff: _Coding
    pointer_bits: int
    pointer_steps: np.ndarray

    def column(self, first_bit: int, bits: int, rows: np.ndarray) -> np.ndarray:
        """One field of these rows, int64 [rows]."""
        row_bits = self.word_bits + self.score.bits + self.backoff.bits + self.pointer_bits
        positions = rows * row_bits + first_bit
        from_each_byte: np.ndarray = np.ndarray(len(self.data) - 7, "<i8", self.data, strides=(1,))
        return from_each_byte[positions >> 3] >> (positions & 7) & (1 << bits) - 1

    def values(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The scores and the back-off weights, float32 [rows]."""
        score_bit, backoff_bit = self.word_bits, self.word_bits + self.score.bits
        if self.score.centers is not None:  # quantized rows have the back-off weight first
            score_bit, backoff_bit = self.word_bits + self.backoff.bits, self.word_bits
        return (
            self.score.decode(self.column(score_bit, self.score.bits, rows)),
            self.backoff.decode(self.column(backoff_bit, self.backoff.bits, rows)),
        )

    def pointers(self, rows: np.ndarray) -> np.ndarray:
        """Where each row's extensions start, int64 [rows]. A row after the last has their end."""
        first_bit = self.word_bits + self.score.bits + self.backoff.bits
        low = self.column(first_bit, self.pointer_bits, rows)
        high = self.pointer_steps.searchsorted(rows, side="right") - 1
        return high << self.pointer_bits | low


_NO_BACKOFF = _Coding(0, np.zeros(1, np.float32))


class Trie:
    """Finds the parts of the file, and leaves the cursor at the words' strings."""

    working_bytes = 0  # beyond a piece for each order

    def __init__(self, cursor: Cursor, header: Header) -> None:
        known_words = int(cursor.take("<u8", 1)[0])
        hashes = cursor.take("<u8", header.counts[0])
        if known_words >= header.counts[0]:
            raise damaged("it has more words than 1-grams")
        self.vocabulary = Vocabulary(hashes[:known_words])
        self.counts = (self.vocabulary.size, *header.counts[1:])
        codings = _read_codings(cursor, header)
        self._unigrams = cursor.take(_UNIGRAM, header.counts[0] + 2)
        self._tables = [
            _read_table(cursor, header, order, *coding) for order, coding in enumerate(codings, 2)
        ]

    def prepare(self, sentence_start: int, progress: Progress) -> None:
        """A trie can be listed as it is."""

    def table_bytes(self, order: int) -> int:
        """The bytes of the file that listing this order counts for."""
        return self._tables[order - 2].data.nbytes if order > 1 else 0

    def pieces(self, order: int) -> Iterator[Section]:
        """The n-grams of one order."""
        for rows, words in self._walk(order):
            if order == 1:
                unigrams = self._unigrams[rows]
                yield as_section(words, unigrams["score"], unigrams["backoff"])
            else:
                yield as_section(words, *self._tables[order - 2].values(rows))

    def _walk(self, order: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Runs of this order's rows, int64 [rows], with their words, int32 [rows, order]."""
        size = self.vocabulary.size
        if order == 1:
            for first in range(0, size, PIECE_ROWS):
                rows = np.arange(first, min(first + PIECE_ROWS, size))
                yield rows, rows.astype(np.int32)[:, None]
            return
        table, done, last_key = self._tables[order - 2], 0, -1
        for shorter_rows, shorter_words in self._walk(order - 1):
            pointers = self._pointers(order - 1, np.append(shorter_rows, shorter_rows[-1] + 1))
            if pointers[0] != done or pointers[-1] > table.rows or (np.diff(pointers) < 0).any():
                raise damaged(f"the pointers to its {order}-grams are out of order")
            done = int(pointers[-1])
            for first in range(pointers[0], done, PIECE_ROWS):
                rows = np.arange(first, min(first + PIECE_ROWS, done))
                suffixes = pointers.searchsorted(rows, side="right") - 1
                first_words = table.column(0, table.word_bits, rows)
                keys = shorter_rows[suffixes] * size + first_words
                if first_words.max() >= size or (np.diff(keys, prepend=last_key) <= 0).any():
                    raise damaged(f"the words of its {order}-grams are out of order")
                last_key = keys[-1]
                yield rows, np.column_stack([first_words.astype(np.int32), shorter_words[suffixes]])
        if done != table.rows:
            raise damaged(f"the pointers to its {order}-grams are out of order")

    def _pointers(self, order: int, rows: np.ndarray) -> np.ndarray:
        if order == 1:
            return self._unigrams["pointer"][rows].astype(np.int64)
        return self._tables[order - 2].pointers(rows)


def _read_codings(cursor: Cursor, header: Header) -> list[tuple[_Coding, _Coding]]:
    """How the scores and back-off weights of each order above the first are stored."""
    middle_orders = len(header.counts) - 2
    if not header.is_quantized:
        return [(_Coding(31), _Coding(32))] * middle_orders + [(_Coding(31), _NO_BACKOFF)]
    version, score_bits, backoff_bits = cursor.take_bytes(8)[:3]
    bits_fit = all(0 < bits <= _MOST_QUANTIZATION_BITS for bits in (score_bits, backoff_bits))
    if version != _QUANTIZATION_VERSION or not bits_fit:
        raise damaged("its quantization is of no known kind")

    def read_centers(bits: int) -> _Coding:
        return _Coding(bits, cursor.take("<f4", 1 << bits))

    middle = [(read_centers(score_bits), read_centers(backoff_bits)) for _ in range(middle_orders)]
    return [*middle, (read_centers(score_bits), _NO_BACKOFF)]


def _read_table(
    cursor: Cursor, header: Header, order: int, score: _Coding, backoff: _Coding
) -> _Table:
    rows = header.counts[order - 1]
    pointer_bits, pointer_steps = 0, np.zeros(1, np.int64)
    if order < len(header.counts):
        pointer_bits = header.counts[order].bit_length()
        if header.has_compressed_pointers:
            pointer_bits, pointer_steps = _read_pointer_steps(cursor, rows, header.counts[order])
    word_bits = header.counts[0].bit_length()
    row_bits = word_bits + score.bits + backoff.bits + pointer_bits
    # One more row holds the last pointer, and 8 more bytes let any field be read as 64 bits.
    data = cursor.take(np.uint8, ((rows + 1) * row_bits + 7) // 8 + 8)
    return _Table(data, rows, word_bits, score, backoff, pointer_bits, pointer_steps)


def _read_pointer_steps(cursor: Cursor, rows: int, last_pointer: int) -> tuple[int, np.ndarray]:
    """The bits of a pointer that stay in its row, and the rows at which the other bits step up.

    The file does not say how many bits were taken out: it is the number that saves most space.
    """
    padding = -cursor.position % 8
    version, most_removed = cursor.take_bytes(padding + 8)[:2]
    if version != _POINTER_VERSION:
        raise damaged("its pointers' compression is of no known kind")
    bits = last_pointer.bit_length()
    removed = min(
        range(min(bits, most_removed) + 1),
        key=lambda count: 64 * (last_pointer >> bits - count) - (rows + 1) * count,
    )
    steps = cursor.take("<i8", (last_pointer >> bits - removed) + 1)
    cursor.take_bytes(7 - padding)
    return bits - removed, steps
