"""Loads an n-gram from whichever kind of file holds it."""

import logging
import os
import time
from collections.abc import Collection
from functools import partial
from pathlib import Path

from latgen import storage
from latgen.errors import InputError, StrPath, file_kinds
from latgen.formats.lm.kenlm.hashed_words import HashedNGram
from latgen.formats.lm.kenlm.signature import is_kenlm, lacks_words
from latgen.formats.text.reading import Progress, read_fields
from latgen.graph import Graph
from latgen.lm import NGram
from latgen.loading.bundle import GRAPH, bundle_named, load_graph
from latgen.loading.cache import cached

_log = logging.getLogger(__name__)

UNIGRAMS = "unigrams.txt"  # as pyctcdecode names the list of words beside its LM

_SLOW_TO_LIST = 4 << 20  # bytes of a KenLM binary
_SECONDS_BETWEEN_REPORTS = 20


def load_ngram(
    path: StrPath, *, progress: Progress | None = None, words: Collection[str] = ()
) -> NGram:
    """Read an ARPA file or a KenLM binary (plain, gz, bz2 or xz), or map a compiled LM or the LM
    in a graph or a bundle.

    `progress` is told the bytes of ARPA text, or of KenLM's tables, as they are read. A binary
    without its words keeps those that are among `words`, or in a `unigrams.txt` beside it.
    """
    if folder := bundle_named(path):
        return _lm_of(load_graph(folder / GRAPH), path)
    if lacks_words(path):
        return _load_kenlm(path, progress, _words_for(path, words))
    if is_kenlm(path):
        return _load_kenlm(path, progress)
    if path == "-" or not storage.has_magic(path):
        return _load_arpa(path, progress)
    if storage.kind_of(path) != "graph":
        return NGram.load(path)
    return _lm_of(Graph.load(path), path)


def load_ngram_for_scoring(path: StrPath, *, progress: Progress | None = None) -> NGram:
    """As `load_ngram`, but a binary without its words is kept whole, and hashes what it scores."""
    if not lacks_words(path):
        return load_ngram(path, progress=progress)
    return HashedNGram.of(_load_kenlm(path, progress), path)


def with_listed_words(
    lm: StrPath | NGram, *, progress: Progress | None = None, words: Collection[str] = ()
) -> NGram:
    """As `load_ngram`, but it also takes a model, even one from `load_ngram_for_scoring`."""
    if isinstance(lm, HashedNGram):
        lm = lm.path
    return lm if isinstance(lm, NGram) else load_ngram(lm, progress=progress, words=words)


def word_lists_of(path: StrPath) -> list[Path]:
    """The file beside it from which `load_ngram` takes this LM's words, if there is one."""
    beside = Path(path).parent / UNIGRAMS
    return [beside] if lacks_words(path) and beside.is_file() else []


def _words_for(path: StrPath, given: Collection[str]) -> list[str]:
    listed = {fields[0] for file in word_lists_of(path) for _, fields in read_fields(file)}
    if not listed and not given:
        raise InputError(
            "is a KenLM binary without its words, as build_binary -v writes them and DeepSpeech's"
            f" scorers hold them; give a lexicon, or list the words in a {UNIGRAMS} beside it",
            path,
        )
    return sorted(listed.union(given))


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


def _load_kenlm(path: StrPath, progress: Progress | None, words: list[str] | None = None) -> NGram:
    """A large file is listed once into the cache, and mapped from there."""
    make = partial(_list_kenlm, path, progress, words)
    if os.path.getsize(path) < _SLOW_TO_LIST:
        return make()
    return cached(NGram, [Path(path), words], make, f"listing the n-grams of {path}")


def _list_kenlm(path: StrPath, progress: Progress | None, words: list[str] | None) -> NGram:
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

    return read_kenlm(path, advance, words)
