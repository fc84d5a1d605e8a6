"""Files of an acoustic model's scores: .npz, .npy, .pt, JSON, and Kaldi's ark and scp."""

import logging
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np
import torch
from torch import Tensor

from latgen.errors import InputError, StrPath, describe
from latgen.formats.compression import MOST_EXPANSION, READ_ERRORS, open_input
from latgen.formats.emissions.kaldi_matrices import read_ark, read_scp
from latgen.formats.text.reading import as_id, as_utf8
from latgen.formats.text.settings import load_json
from latgen.formats.torch_files import load_tensors
from latgen.inputs import note_inputs

_log = logging.getLogger(__name__)

Entries = Iterator[tuple[str, Any]]

_SUFFIXES = (".npz", ".npy", ".pt", ".ark", ".json")
_FREE_BYTES = 1 << 28  # scores that are mostly -inf shrink far more than text does
_ARRAY_ERRORS = (
    RuntimeError,
    OverflowError,
    SyntaxError,
    OSError,
    ValueError,
    EOFError,
    MemoryError,
    TokenError,
    zipfile.BadZipFile,
    zlib.error,
)
_JSON_START = re.compile(rb'\s*(\[\s*[\[\]]|\{\s*["}])')
_SCP_START = re.compile(rb"\s*\S+[ \t]+[^\s\[\0][^\0\n]*(:[0-9]+|\|)\s*(\n|$)")


def read_emissions(path: StrPath) -> Iterator[tuple[str, Tensor | InputError]]:
    """(ID, scores [frames, tokens] or what is wrong with them), one utterance at a time.

    The format is told from the content. A file that holds one array takes its stem as the ID.
    """
    for name, value in _entries(Path(path)):
        try:
            yield name, value if isinstance(value, InputError) else _as_tensor(value)
        except (ValueError, TypeError, OverflowError) as error:
            yield name, InputError(f"utterance {name} is not an array of numbers: {error}", path)


def emission_files(path: StrPath) -> list[Path]:
    """The file itself, or a folder's files of emissions."""
    if not Path(path).is_dir():
        return [Path(path)]
    files = sorted(file for file in Path(path).iterdir() if file.suffix in _SUFFIXES)
    if not files:
        raise InputError(f"holds no {', '.join(_SUFFIXES)} file", path)
    note_inputs(*files)
    return files


def read_utterances(
    sources: Sequence[StrPath], fail: Callable[[str], object]
) -> Iterator[tuple[Path, str, Tensor]]:
    """(File, ID, scores) of files and folders. `fail` is told of each that is bad."""
    homes: dict[str, Path] = {}
    for file in [file for source in sources for file in emission_files(source)]:
        try:
            for given_name, scores in read_emissions(file):
                name = as_id(given_name)
                if name != given_name:
                    _log.warning(f"{file}: an ID cannot hold spaces, so {given_name!r} is {name}")
                if isinstance(scores, InputError):
                    fail(str(scores))
                elif name in homes:
                    fail(f"{file}: utterance {name} has the ID of an earlier one, in {homes[name]}")
                else:
                    homes[name] = file
                    yield file, name, scores
        except (InputError, OSError) as error:
            fail(describe(error))


def _entries(path: Path) -> Entries:
    if path.exists() and not path.is_file():
        raise InputError("is not a regular file; emissions cannot come through a pipe", path)
    with open_input(path) as stream:
        try:
            head = as_utf8(stream.peek(4096)[:4096])
        except READ_ERRORS as error:
            raise InputError(f"is cut off or damaged: {error}", path) from None
    if not head:
        raise InputError("is empty", path)
    try:
        if head.startswith(b"PK"):
            with zipfile.ZipFile(path) as archive:
                _check_sizes(archive, path)
                is_torch = any(name.endswith("/data.pkl") for name in archive.namelist())
            yield from _named(path, load_tensors(path)) if is_torch else _read_npz(path)
        elif head.startswith(b"\x93NUMPY"):
            yield from _named(path, np.load(path, allow_pickle=False))
        elif head.startswith(b"\x80"):
            yield from _named(path, load_tensors(path))
        elif _JSON_START.match(head):
            yield from _named(path, load_json(path))
        elif path.suffix == ".scp" or _SCP_START.match(head):
            yield from read_scp(path)
        else:
            yield from read_ark(path)
    except InputError:
        raise
    except _ARRAY_ERRORS as error:
        raise InputError(f"is cut off or damaged: {error}", path) from None


def _check_sizes(archive: zipfile.ZipFile, path: Path) -> None:
    """zipfile gives no more than a member's stated size."""
    for member in archive.infolist():
        if member.file_size > _FREE_BYTES + MOST_EXPANSION * member.compress_size:
            raise InputError(
                f"its {member.filename} expands over {MOST_EXPANSION} times; save it uncompressed",
                path,
            )


def _read_npz(path: Path) -> Entries:
    with np.load(path, allow_pickle=False) as archive:
        for name in archive:
            try:
                yield name, archive[name]
            except _ARRAY_ERRORS as error:
                yield name, InputError(f"utterance {name} cannot be read: {error}", path)


def _named(path: Path, content: Any) -> Entries:
    """A mapping by its keys, one matrix by the file's stem, a batch by the stem and a number."""
    if isinstance(content, Mapping):
        yield from ((str(name), value) for name, value in content.items())
    elif _depth(content) != 3 or len(content) == 1:
        yield path.stem, content
    else:
        yield from ((f"{path.stem}-{i}", value) for i, value in enumerate(content))


def _depth(content: Any) -> int:
    if isinstance(content, list | tuple):
        return 1 + (_depth(content[0]) if content else 0)
    return int(getattr(content, "ndim", 0))


def _as_tensor(value: Any) -> Tensor:
    if not isinstance(value, Tensor):
        array = np.asarray(value)
        if array.dtype.kind not in "fiu":
            raise TypeError(f"its type is {array.dtype}")
        is_usable = array.dtype in (np.float16, np.float32)
        value = torch.from_numpy(array if is_usable else array.astype(np.float32))
    tensor: Tensor = value
    return tensor[0] if tensor.dim() == 3 and len(tensor) == 1 else tensor
