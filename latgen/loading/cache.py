"""The one cache of graphs and n-grams that take long to make. An entry is named by a digest of all
that it was made from, latgen's own code included."""

import hashlib
import logging
import math
import os
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import fields
from functools import cache
from pathlib import Path
from typing import TypeVar

from torch import Tensor

from latgen.errors import InputError, describe
from latgen.graph import Graph
from latgen.graph.graph import graph_tensors
from latgen.inputs import keeps_state_in, note_inputs
from latgen.lm import NGram
from latgen.native.caches import cache_folder
from latgen.vocabulary.tokens import Tokens

_log = logging.getLogger(__name__)

Entry = TypeVar("Entry", Graph, NGram)

_DEFAULT_GIGABYTES = 10.0
_LARGEST_HASHED = 32 << 20  # bytes
_MAKERS = ("adaptation", "formats/lm", "graph", "lm", "text", "vocabulary")
_SUFFIXES = {Graph: ".graph", NGram: ".lm"}
# Earlier releases put a version after the digest, or kept entries in these folders.
_ENTRY_NAME = re.compile(r"[0-9a-f]{24}(-\d+)?\.(graph|lm)")
_FOLDERS = (".", "graphs", "adapted")


def cached(
    kind: type[Entry], inputs: Iterable[object], make: Callable[[], Entry], doing: str = ""
) -> Entry:
    """What `make` gives, or what it gave before for the same `inputs`, mapped from its file.

    A `Path` among the inputs stands for its content. `doing` tells the user why there is a wait.
    """
    limit, folder = _size_limit(), cache_folder()
    keeps_state_in(folder)
    path = folder / f"{_digest([_code_digest(), *inputs])}{_SUFFIXES[kind]}"
    with suppress(InputError, OSError):  # it is missing or damaged
        entry = kind.load(path)
        with suppress(OSError):
            os.utime(path)
        return entry
    if doing:
        _log.info(f"{doing} into {folder}; later runs load it from there")
    entry = make()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        entry.save(path)
    except (InputError, OSError) as error:  # that costs only time
        _log.warning(f"{describe(error)}; set LATGEN_CACHE to a folder that can be written")
    else:
        _evict(folder, limit, path)
    return entry


def _size_limit() -> float:
    text = os.environ.get("LATGEN_CACHE_GB") or str(_DEFAULT_GIGABYTES)
    with suppress(ValueError):
        if 0 <= float(text) <= math.inf:
            return float(text) * 1e9
    raise InputError(f"LATGEN_CACHE_GB must be a number of 0 or more, not {text!r}")


def _evict(folder: Path, limit: float, newest: Path) -> None:
    """Removes the entries that were used longest ago. The newest stays, however large it is."""
    entries = []
    for path in (x for name in _FOLDERS for x in (folder / name).glob("*")):
        with suppress(OSError):  # another process may be removing them too
            if _ENTRY_NAME.fullmatch(path.name) and path != newest:
                entries.append((path.stat(), path))
    with suppress(OSError):
        size = newest.stat().st_size
        for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime_ns):
            size += status.st_size
            if size > limit:
                path.unlink(missing_ok=True)


def _digest(inputs: Iterable[object]) -> str:
    digest = hashlib.sha256()
    for item in inputs:
        content = _content(item)
        digest.update(f"{len(content)}:".encode())
        digest.update(content)
    return digest.hexdigest()[:24]


def _content(item: object) -> bytes | memoryview:
    if isinstance(item, Path):
        return _file_content(item)
    if isinstance(item, Tensor):
        return item.cpu().contiguous().numpy().reshape(-1).view("u1").data
    if isinstance(item, Tokens):
        tokenizer = item.tokenizer.content if item.tokenizer else b""
        settings = item.names, item.blank, item.blank_is_guessed, item.boundary
        return repr(settings).encode() + tokenizer
    if isinstance(item, Graph):
        return _digest([*_vocabulary_fields(item), *graph_tensors(item).values()]).encode()
    return (item if isinstance(item, str) else repr(item)).encode(errors="surrogatepass")


def _vocabulary_fields(graph: Graph) -> list[object]:
    """The fields of its vocabulary. Its words are among its tensors."""
    return [
        getattr(graph.vocabulary, x.name) for x in fields(graph.vocabulary) if x.name != "words"
    ]


def _file_content(path: Path) -> bytes:
    """Reading gigabytes would take seconds, so a large file is known by its place and its times.
    A small one is still known when it is copied, as into a container's image."""
    note_inputs(path)
    status = path.stat()
    if status.st_size <= _LARGEST_HASHED:
        return path.read_bytes()
    return repr((path.resolve(), status.st_size, status.st_mtime_ns, status.st_ctime_ns)).encode()


@cache
def _code_digest() -> str:
    root = Path(__file__).parents[1]
    files = [x for name in _MAKERS for x in sorted((root / name).rglob("*.py"))]
    return _digest([*files, *(root / "loading" / x for x in ("compile_graph.py", "unspelled.py"))])
