"""Loads an n-gram from whichever kind of file holds it."""

import logging
import os
import time
from functools import partial
from pathlib import Path

from latgen import storage
from latgen.errors import InputError, StrPath, file_kinds
from latgen.formats.compression import READ_ERRORS, open_input
from latgen.formats.text.reading import Progress
from latgen.graph import Graph
from latgen.lm import NGram
from latgen.loading.bundle import GRAPH, bundle_named, load_graph
from latgen.loading.cache import cached

_log = logging.getLogger(__name__)

_KENLM_MAGIC = b"mmap lm "
_SLOW_TO_LIST = 4 << 20  # bytes of a KenLM binary
_SECONDS_BETWEEN_REPORTS = 20


def load_ngram(path: StrPath, *, progress: Progress | None = None) -> NGram:
    """Read an ARPA file or a KenLM binary (plain, gz, bz2 or xz), or map a compiled LM or the LM
    in a graph or a bundle.

    `progress` is told the bytes of ARPA text, or of KenLM's tables, as they are read.
    """
    if folder := bundle_named(path):
        return _lm_of(load_graph(folder / GRAPH), path)
    if _is_kenlm(path):
        return _load_kenlm(path, progress)
    if path == "-" or not storage.has_magic(path):
        return _load_arpa(path, progress)
    if storage.kind_of(path) != "graph":
        return NGram.load(path)
    return _lm_of(Graph.load(path), path)


def _lm_of(graph: Graph, path: StrPath) -> NGram:
    lm = graph.lm
    if lm is None:
        raise InputError("is a static graph, whose LM cannot be taken out again", path)
    return lm


def _load_arpa(path: StrPath, progress: Progress | None) -> NGram:
    from latgen.formats.lm.arpa import read_arpa  # numba is slow to import

    try:
        return read_arpa(path, progress)
    except InputError:
        if file_kinds.identify(path) in (None, file_kinds.ARPA):
            raise
        raise InputError("is not an n-gram (an ARPA file or a KenLM binary)", path) from None


def _is_kenlm(path: StrPath) -> bool:
    if path == "-" or not os.path.isfile(path):  # peeking at a pipe would eat its first bytes
        return False
    try:
        with open_input(path) as stream:
            return stream.read(len(_KENLM_MAGIC)) == _KENLM_MAGIC
    except READ_ERRORS:  # the ARPA reader says what is wrong
        return False


def _load_kenlm(path: StrPath, progress: Progress | None) -> NGram:
    """A large file is listed once into the cache, and mapped from there."""
    if os.path.getsize(path) < _SLOW_TO_LIST:
        return _list_kenlm(path, progress)
    make = partial(_list_kenlm, path, progress)
    return cached(NGram, [Path(path)], make, f"listing the n-grams of {path}")


def _list_kenlm(path: StrPath, progress: Progress | None) -> NGram:
    """Logs how far it is now and then, since most callers show no bar."""
    from latgen.formats.lm.kenlm.reader import read_kenlm  # numba is slow to import

    done, last_report = 0, time.monotonic()

    def advance(size: int) -> None:
        nonlocal done, last_report
        done += size
        if progress:
            progress(size)
        if time.monotonic() - last_report > _SECONDS_BETWEEN_REPORTS:
            last_report = time.monotonic()
            _log.info(f"{path}: listed {done >> 20:,} MB so far")

    return read_kenlm(path, advance)
