"""The header of a KenLM binary, and what its two data structures share.

A file is the header, the words' hashes, the n-grams of each order, and then the words' strings,
unless `build_binary -v` left those out. DeepSpeech's scorers have data of their own in that place.
The functions of this package raise ValueError, with a cause that follows "is a KenLM binary".
"""

import math
import re
import struct
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from latgen.formats.lm.arpa_rows import LOG10_ZERO
from latgen.lm.build import Section

REBUILD = "give the ARPA file that it was built from"
PIECE_ROWS = 1 << 16  # the n-grams that are unpacked at a time

_FORMAT_VERSION = 5
_FIRST_LINE = re.compile(rb"mmap lm \S+ (?:format version (\d+)|(incomplete))\n")
_FIRST_LINE_BYTES = 56
# Known values, which differ in a file from a machine with another byte order.
_TEST_VALUES = struct.pack("<fffIIIQ", 0, 1, -0.5, 1, 2**32 - 1, 0, 1)
_PARAMETERS = struct.Struct("<B3xfI?3xI")
_PROBING, _PROBING_WITH_REST, _TRIE, _QUANTIZED, _COMPRESSED, _QUANTIZED_AND_COMPRESSED = range(6)


def damaged(cause: str) -> ValueError:
    return ValueError(f"that is damaged: {cause}")


class Cursor:
    """Hands out a file's bytes in order, as arrays that share its memory."""

    def __init__(self, data: np.ndarray) -> None:
        self.data = data
        self.position = 0

    def take(self, dtype: DTypeLike, count: int) -> np.ndarray:
        start = self.position
        self.position += np.dtype(dtype).itemsize * count
        if self.position > len(self.data):
            raise ValueError(
                f"that is cut off: it has {len(self.data):,} bytes and needs"
                f" {self.position:,} or more"
            )
        return self.data[start : self.position].view(dtype)

    def take_bytes(self, count: int) -> bytes:
        return self.take(np.uint8, count).tobytes()


@dataclass(frozen=True)
class Header:
    """`counts` has the number of n-grams of each order."""

    counts: tuple[int, ...]
    model_type: int
    slots_per_entry: float
    has_strings: bool

    @property
    def is_trie(self) -> bool:
        return self.model_type >= _TRIE

    @property
    def has_rest_costs(self) -> bool:
        return self.model_type == _PROBING_WITH_REST

    @property
    def is_quantized(self) -> bool:
        return self.model_type in (_QUANTIZED, _QUANTIZED_AND_COMPRESSED)

    @property
    def has_compressed_pointers(self) -> bool:
        return self.model_type in (_COMPRESSED, _QUANTIZED_AND_COMPRESSED)


class Vocabulary(NamedTuple):
    """The hash of each word's string, uint64 [words - 1]. Word 0 is `<unk>`, and has none."""

    hashes: np.ndarray

    @property
    def size(self) -> int:
        return len(self.hashes) + 1


def read_header(cursor: Cursor) -> Header:
    first_line = _FIRST_LINE.match(cursor.take_bytes(_FIRST_LINE_BYTES))
    if not first_line:
        raise damaged("its first line names no format version")
    if first_line[2]:
        raise ValueError("that build_binary did not finish; build it again")
    if int(first_line[1]) != _FORMAT_VERSION:
        raise ValueError(
            f"of format version {int(first_line[1])}, and latgen reads version"
            f" {_FORMAT_VERSION}; {REBUILD}"
        )
    if cursor.take_bytes(len(_TEST_VALUES)) != _TEST_VALUES:
        raise ValueError(f"that is damaged, or from a big-endian or old 32-bit machine; {REBUILD}")
    order, slots_per_entry, model_type, has_strings, version = _PARAMETERS.unpack(
        cursor.take_bytes(_PARAMETERS.size)
    )
    counts = tuple(cursor.take("<u8", order).tolist())
    header = Header(counts, model_type, slots_per_entry, has_strings)
    cursor.take_bytes(-cursor.position % 8)
    if model_type > _QUANTIZED_AND_COMPRESSED or version != int(header.is_trie):
        raise ValueError(f"of an unknown type ({model_type}, version {version}); {REBUILD}")
    if order < 2 or not header.counts[0] or not 1 <= slots_per_entry < 1e6:
        raise damaged("its header is not valid")
    return header


def as_section(words: np.ndarray, scores: np.ndarray, backoffs: np.ndarray) -> Section:
    """KenLM's word ids [rows, order], with its log10 values [rows] turned into natural logs."""
    columns = []
    for values in (scores, backoffs):
        if not values.max(initial=0) < 1e30:
            raise damaged(f"a score of its {words.shape[1]}-grams is not a number")
        finite = np.where(values < -1e30, LOG10_ZERO, values.astype(np.float64))
        columns.append((finite * math.log(10)).astype(np.float32))
    return Section(words, *columns)
