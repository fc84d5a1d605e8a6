"""The container of all latgen's own files: a series of versioned, checksummed records.

docs/formats.md gives the layout. Records are memory-mapped, and hold no code.
"""

import bz2
import json
import math
import os
import re
import struct
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import torch
from torch import Tensor

from latgen.atomic import atomic_path
from latgen.errors import InputError, StrPath
from latgen.inputs import note_inputs

MAGIC = b"\x89latgen\n"
_PREFIX = struct.Struct("<8sQQI")  # magic, header bytes, data bytes, CRC-32 of both
_ALIGNMENT, _LARGEST_UNPACKED = 64, 1 << 30
_DTYPES = ("uint8", "bool", "int32", "int64", "float32", "float64")


@dataclass(frozen=True)
class Record:
    """What `kind` of thing this is, its JSON `fields` and its named `tensors`."""

    kind: str
    version: int
    fields: Mapping[str, Any]
    tensors: Mapping[str, Tensor]

    def expect(self, kind: str, newest_version: int, path: StrPath) -> None:
        if self.kind != kind:
            raise InputError(f"is a latgen {self.kind} file, not a {kind} file", path)
        check_version(kind, self.version, newest_version, path)


def check_version(kind: str, version: int, newest_version: int, path: StrPath) -> None:
    if version > newest_version:
        raise InputError(
            f"has {kind} format version {version}, but this latgen reads up to"
            f" version {newest_version}; upgrade latgen",
            path,
        )


def pack_strings(strings: Sequence[str]) -> Tensor:
    """Strings without line breaks -> uint8 [bytes]."""
    return torch.from_numpy(np.frombuffer("\n".join(strings).encode(), np.uint8).copy())


def unpack_strings(packed: Tensor) -> tuple[str, ...]:
    return tuple(packed.numpy().tobytes().decode().split("\n"))


def deflate(table: Tensor) -> Tensor:
    """[rows] or [rows, columns] -> uint8 [bytes], compressed column after column."""
    columns = table.cpu().reshape(len(table), -1).T.contiguous().numpy()
    return torch.from_numpy(np.frombuffer(bz2.compress(columns.tobytes()), np.uint8).copy())


def bunzipped(stream: Tensor) -> tuple[bytes, bytes]:
    """The data of one bzip2 stream, and the bytes after it. Raises ValueError or OSError."""
    reader = bz2.BZ2Decompressor()
    data = reader.decompress(stream.numpy().tobytes(), _LARGEST_UNPACKED)
    if not reader.eof:
        raise ValueError(f"a table is cut off, or expands past {_LARGEST_UNPACKED >> 20:,} MB")
    return data, reader.unused_data


def inflate(deflated: Tensor, dtype: torch.dtype, columns: int) -> Tensor:
    data = bytearray(bunzipped(deflated)[0])
    table = np.frombuffer(data, torch.empty(0, dtype=dtype).numpy().dtype).reshape(columns, -1)
    return torch.from_numpy(table.T.copy())


def squeezed(record: Record) -> Record:
    """Compressed with no loss: integers as steps down each column, and then byte plane by plane."""
    shapes, tensors = {}, {}
    for name, tensor in record.tensors.items():
        array = tensor.detach().cpu().numpy()
        shapes[name], columns = [array.dtype.name, array.shape], array.T
        if array.dtype.kind == "i":
            columns = np.diff(columns, prepend=array.dtype.type(0))
            columns = (columns << 1) ^ (columns >> 8 * array.itemsize - 1)  # small either way
        planes = np.ascontiguousarray(columns).reshape(-1, 1).view(np.uint8).T
        data = zlib.compress(planes.tobytes(), 4)
        tensors[name] = torch.from_numpy(np.frombuffer(data, np.uint8).copy())
    return Record(record.kind, record.version, {**record.fields, "squeezed": shapes}, tensors)


def unsqueezed(record: Record) -> Record:
    """Any record as it was before `squeezed`. Raises ValueError."""
    tensors = dict(record.tensors)
    for name, (kind, shape) in dict(record.fields.get("squeezed", {})).items():
        dtype = np.dtype(kind if kind in _DTYPES else "invalid")
        try:
            data = zlib.decompressobj().decompress(
                tensors[name].numpy().data, math.prod(shape) * dtype.itemsize + 1
            )
        except (zlib.error, OverflowError) as error:
            raise ValueError(str(error)) from None
        planes = np.frombuffer(data, np.uint8).reshape(dtype.itemsize, math.prod(shape))
        columns = planes.T.copy().view(dtype).reshape(shape[::-1])
        if dtype.kind == "i":
            columns = ((columns >> 1 & np.iinfo(dtype).max) ^ -(columns & 1)).cumsum(-1, dtype)
        tensors[name] = torch.from_numpy(columns.T.copy())
    return Record(record.kind, record.version, record.fields, tensors)


def _padding(size: int) -> int:
    return -size % _ALIGNMENT


def write_record(stream: BinaryIO, record: Record) -> None:
    layout, blocks, size = {}, [], 0
    for name, tensor in record.tensors.items():
        array = tensor.detach().cpu().contiguous().numpy()
        layout[name] = {"dtype": array.dtype.name, "shape": array.shape, "offset": size}
        blocks += [array.reshape(-1).view(np.uint8).data, memoryview(bytes(_padding(array.nbytes)))]
        size += array.nbytes + _padding(array.nbytes)
    described = {"kind": record.kind, "version": record.version, "fields": dict(record.fields)}
    header = json.dumps({**described, "tensors": layout}).encode()
    header += b" " * _padding(_PREFIX.size + len(header))
    checksum = zlib.crc32(header)
    for block in blocks:
        checksum = zlib.crc32(block, checksum)
    stream.write(_PREFIX.pack(MAGIC, len(header), size, checksum) + header)
    stream.writelines(blocks)


def save_record(path: StrPath, record: Record) -> None:
    with atomic_path(path) as partial, open(partial, "wb") as stream:
        write_record(stream, record)


def has_magic(path: StrPath, magic: bytes = MAGIC) -> bool:
    if os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path):
        return False  # peeking at a pipe would eat its first bytes
    with open(path, "rb") as stream:
        return stream.read(len(magic)) == magic


def kind_of(path: StrPath) -> str | None:
    """What its first header says, unchecked, or None if it is no file of latgen's."""
    if not has_magic(path):
        return None
    with open(path, "rb") as stream:
        match = re.match(rb'{"kind": "([^"]*)"', stream.read(256)[_PREFIX.size :])
    return match[1].decode(errors="replace") if match else ""


def read_records(path: StrPath, kind: str, *, mapped: bool = True) -> Iterator[Record]:
    """The file's records, `mapped` copy-on-write, or read so that a long file streams.

    `kind` names the wanted file in messages.
    """
    if not has_magic(path):
        cause = "is empty" if os.path.getsize(path) == 0 else "does not start like one"
        raise InputError(f"is not a latgen {kind} file: it {cause}", path)
    note_inputs(path)
    data = np.memmap(path, np.uint8, mode="c")
    position = 0
    while position < len(data):
        body = position + _PREFIX.size
        if body > len(data):
            raise InputError(f"is cut off at byte {len(data):,}, inside a header", path)
        magic, header_size, data_size, checksum = _PREFIX.unpack(data[position:body].tobytes())
        end = body + header_size + data_size
        if magic == MAGIC and end > len(data):
            raise InputError(f"is cut off: it has {len(data):,} bytes and needs {end:,}", path)
        content = data[body:end]
        if magic == MAGIC and not mapped:
            content = np.fromfile(path, np.uint8, end - body, offset=body)
        if magic != MAGIC or zlib.crc32(content.data) != checksum:
            raise InputError(f"is damaged: the record at byte {position:,} fails its check", path)
        try:
            record = _parse(content[:header_size], content[header_size:])
        except (
            ValueError,
            KeyError,
            TypeError,
            AttributeError,
            OverflowError,
            RecursionError,
        ) as error:
            raise InputError(
                f"has a malformed record at byte {position:,}: {error}", path
            ) from None
        yield record
        position = end


def _parse(header_bytes: np.ndarray, data: np.ndarray) -> Record:
    header = json.loads(header_bytes.tobytes())
    tensors = {}
    for name, entry in header["tensors"].items():
        if entry["dtype"] not in _DTYPES:
            raise ValueError(f"unknown element type {entry['dtype']!r}")
        dtype = np.dtype(entry["dtype"])
        end = entry["offset"] + math.prod(entry["shape"]) * dtype.itemsize
        array = np.asarray(data[entry["offset"] : end]).view(dtype).reshape(entry["shape"])
        tensors[name] = torch.from_numpy(array)
    return Record(str(header["kind"]), int(header["version"]), dict(header["fields"]), tensors)


def load_record(path: StrPath, kind: str, newest_version: int) -> Record:
    """The only record of a file that `save_record` wrote."""
    record = next(read_records(path, kind))
    record.expect(kind, newest_version, path)
    return record


def check_table(name: str, table: Tensor, columns: int) -> None:
    if table.dtype != torch.int32 or table.dim() != 2 or table.shape[1] != columns:
        raise ValueError(f"{name} is not an int32 table of {columns} columns")


def check_range(name: str, values: Tensor, low: int, high: int) -> None:
    """Kernels do not check bounds, so every stored index is checked when it is loaded."""
    array = values.numpy()
    if array.size and not low <= array.min() <= array.max() < high:
        raise ValueError(f"{name} out of range")


def check_scores(*columns: Tensor) -> None:
    """They are int32, and hold the bits of floats."""
    for column in columns:
        if not column.numpy().view(np.float32).max(initial=0) < np.inf:
            raise ValueError("a score is NaN or +inf")


def file_checksum(path: Path | None) -> int | None:
    """Changes with a file's content, but not when the file is moved."""
    if path is None:
        return None
    checksum = 0
    with open(path, "rb") as stream:
        while block := stream.read(1 << 24):
            checksum = zlib.crc32(block, checksum)
    return checksum
