"""Files as bytes, compressed or not."""

import bz2
import gzip
import io
import lzma
import os
import re
import struct
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from latgen.atomic import atomic_path
from latgen.errors import StrPath
from latgen.inputs import note_inputs

READ_ERRORS = (OSError, EOFError, zlib.error, lzma.LZMAError)

_DECOMPRESSORS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
COMPRESSORS: dict[str, Any] = {
    ".gz": partial(gzip.open, compresslevel=4),
    ".bz2": bz2.open,
    ".xz": partial(lzma.open, preset=2),
}
_PIECE_BYTES = 1 << 18
_FREE_BYTES, MOST_EXPANSION = 32 << 20, 200


class _Counted(io.RawIOBase):
    """Counts what is read, and stops if that is out of all proportion to what is read of
    `packed`."""

    def __init__(self, stream: Any, packed: "_Counted | None" = None) -> None:
        self._stream, self._packed, self.count = stream, packed, 0

    def readable(self) -> bool:
        return True

    def tell(self) -> int:
        return self.count

    def readinto(self, buffer: Any) -> int:
        data = self._stream.read1(len(buffer))
        buffer[: len(data)] = data
        self.count += len(data)
        if self._packed and self.count > _FREE_BYTES + MOST_EXPANSION * self._packed.count:
            raise OSError(
                f"it expands over {MOST_EXPANSION} times; if that is right, unpack it first"
            )
        return len(data)


@contextmanager
def open_input(path: StrPath) -> Iterator[Any]:
    """The bytes, decompressed if they start like a compressed file. `-` is standard input."""
    note_inputs(path)
    with ExitStack() as files:
        stream: Any = sys.stdin.buffer if path == "-" else files.enter_context(open(path, "rb"))
        for magic, decompress in _DECOMPRESSORS.items():
            if re.match(magic, stream.peek(10)):
                packed = _Counted(stream)
                unpacked = files.enter_context(decompress(io.BufferedReader(packed)))
                stream = io.BufferedReader(_Counted(unpacked, packed), _PIECE_BYTES)
                break
        yield stream


def skip_to(stream: Any, offset: int) -> None:
    """In a stream that `open_input` has just opened."""
    if stream.seekable():
        stream.seek(min(offset, sys.maxsize >> 8))
    while not stream.seekable() and stream.tell() < offset:
        if not stream.read(min(offset - stream.tell(), _PIECE_BYTES)):
            return


@contextmanager
def open_output(path: StrPath) -> Iterator[Any]:
    """Written atomically, and compressed if the name ends in .gz, .bz2 or .xz."""
    opener = COMPRESSORS.get(Path(path).suffix, open)
    with atomic_path(path) as unfinished, opener(unfinished, "wb") as stream:
        yield stream


class Window:
    """Looks ahead in a stream. It only ever holds bytes that the file really has, so a wrong count
    in a header claims no memory. Raises ValueError if the file ends too soon."""

    def __init__(self, stream: Any, position: int = 0) -> None:
        self._stream, self._data, self._start, self.position = stream, b"", 0, position
        self._fault: str | None = None
        self._size = None
        if isinstance(stream, io.BufferedReader) and stream.seekable():
            self._size = os.fstat(stream.fileno()).st_size

    def peek(self, wanted: int) -> memoryview:
        """At least so many bytes, unless the file ends first."""
        held = len(self._data) - self._start
        if held < wanted and not self._fault:
            pieces = [self._data[self._start :]]
            try:
                while held < wanted and (piece := self._stream.read1(_PIECE_BYTES)):
                    pieces.append(piece)
                    held += len(piece)
            except READ_ERRORS as error:  # what came before it is still good
                self._fault = (
                    "is cut off" if isinstance(error, EOFError) else f"is damaged: {error}"
                )
            self._data, self._start = b"".join(pieces), 0
        return memoryview(self._data)[self._start :]

    def need(self, size: int) -> memoryview:
        if size < 0:
            raise ValueError("a count in it is negative")
        left = None if self._size is None else self._size - self.position
        if left is None or size <= left:
            left = len(data := self.peek(size))
            if size <= left:
                return data
        raise ValueError(
            f"the file {self._fault or 'is cut off, or a count in it is wrong'}:"
            f" {size:,} more bytes are needed, and it has {left:,}"
        )

    def take(self, size: int) -> memoryview:
        data = self.need(size)[:size]
        self._start, self.position = self._start + size, self.position + size
        return data

    def unpack(self, layout: str) -> tuple:
        return struct.unpack(layout, self.take(struct.calcsize(layout)))

    def is_at_end(self) -> bool:
        if not len(self.peek(1)) and self._fault:
            raise ValueError(f"the file {self._fault}")
        return not len(self.peek(1))
