"""Reads a KenLM binary of any type."""

import logging
import os
import shutil
import tempfile
import unicodedata
from collections.abc import Collection, Iterator

import numpy as np

from latgen.errors import InputError, StrPath, examples
from latgen.formats.compression import READ_ERRORS, open_input
from latgen.formats.lm.kenlm.hashed_words import found_names, hashed_names
from latgen.formats.lm.kenlm.hashes import string_hashes
from latgen.formats.lm.kenlm.layout import Cursor, Vocabulary, damaged, read_header
from latgen.formats.lm.kenlm.memory import check_memory
from latgen.formats.lm.kenlm.probing import HashTables
from latgen.formats.lm.kenlm.trie import Trie
from latgen.formats.text.reading import Progress
from latgen.lm.build import Section
from latgen.lm.build_in_pieces import MissingContextError, build_in_pieces, table_bytes
from latgen.lm.ngram import EPSILON, SENTENCE_END, SENTENCE_START, NGram

_log = logging.getLogger(__name__)

# `NGram` has 2**31 slots, and leaves up to a quarter of them empty.
_MOST_NGRAMS = 3 * 2**29


def read_kenlm(
    path: StrPath, progress: Progress | None = None, words: Collection[str] | None = None
) -> NGram:
    """Read a plain, gz, bz2 or xz file. `progress` is told the bytes of n-grams as they come.

    `words` matters only if the file lacks its own. The model then keeps the n-grams of these words.
    Without them it keeps all, under the names that a `HashedNGram` looks up.
    """
    cursor = Cursor(_bytes_of(path))
    try:
        header = read_header(cursor)
        tables = Trie(cursor, header) if header.is_trie else HashTables(cursor, header)
        if header.has_strings:
            names = dict(enumerate(_decoded(_read_strings(cursor, tables.vocabulary), path)))
        elif words is None:
            names = hashed_names(tables.vocabulary.hashes)
        else:
            names = _matching_names(tables.vocabulary, words, path)
        return _converted(tables, names, progress or (lambda _: None))
    except MissingContextError as error:
        raise InputError(f"is a KenLM binary {damaged(str(error))}", path) from None
    except ValueError as error:
        raise InputError(f"is a KenLM binary {error}", path) from None


def _converted(tables: Trie | HashTables, names: dict[int, str], progress: Progress) -> NGram:
    """The model of the words that have `names`, which are by KenLM's ids and in their order."""
    words = (EPSILON, *names.values())
    for name in (SENTENCE_START, SENTENCE_END):
        if name not in words:
            raise ValueError(f"that lacks {name}, which every sentence needs")
    new_ids = np.zeros(tables.vocabulary.size, np.int32)
    new_ids[list(names)] = np.arange(1, len(words))
    is_whole = len(names) == len(new_ids)

    def pieces(order: int) -> Iterator[Section]:
        for piece in tables.pieces(order):
            piece = piece._replace(words=new_ids[piece.words])
            if not is_whole:
                is_kept = piece.words.all(axis=1)
                piece = Section(*(column[is_kept] for column in piece))
            yield piece

    def reported_pieces(order: int) -> Iterator[Section]:
        for piece in pieces(order):
            yield piece
            passes = 2 * max(counts[order - 1], 1)  # the builder reads each n-gram twice
            progress(tables.table_bytes(order) * len(piece.words) // passes)

    # How much a part of the model needs is known only once its n-grams are counted.
    _check_size(tables.counts if is_whole else (), tables.working_bytes)
    tables.prepare(list(names)[words.index(SENTENCE_START) - 1], progress)
    counts = tables.counts
    if not is_whole:
        orders = range(1, len(counts) + 1)
        counts = tuple(sum(len(piece.words) for piece in pieces(order)) for order in orders)
    _check_size(counts, 0)
    return build_in_pieces(words, counts, reported_pieces)


def _check_size(counts: tuple[int, ...], working_bytes: int) -> None:
    if sum(counts) > _MOST_NGRAMS:
        raise ValueError(
            f"of {sum(counts):,} n-grams, and latgen holds up to {_MOST_NGRAMS:,}; prune the model"
        )
    check_memory(table_bytes(counts) + working_bytes)


def _bytes_of(path: StrPath) -> np.ndarray:
    """Mapped, and for that unpacked into a temporary file if need be."""
    with open_input(path) as stream:
        if stream.seekable() and os.path.getsize(path):
            return np.asarray(np.memmap(path, np.uint8, mode="r"))
        with tempfile.TemporaryFile() as unpacked:
            try:
                shutil.copyfileobj(stream, unpacked)
                unpacked.flush()
            except READ_ERRORS as error:
                if isinstance(error, OSError) and error.errno:
                    cause = f"cannot be unpacked into {tempfile.gettempdir()}: {error.strerror}"
                    raise InputError(cause, path) from None
                raise InputError(f"is cut off or damaged: {error}", path) from None
            if not unpacked.tell():
                return np.zeros(0, np.uint8)
            return np.asarray(np.memmap(unpacked, np.uint8, mode="r"))


def _matching_names(
    vocabulary: Vocabulary, words: Collection[str], path: StrPath
) -> dict[int, str]:
    found = found_names(vocabulary.hashes, words)
    marks = len(found_names(vocabulary.hashes, ()))
    if len(found) == marks:
        raise ValueError(
            f"without its words, and has none of the {len(words):,} that were given for it"
            f" ({examples(sorted(words))})"
        )
    if len(found) < vocabulary.size:
        _log.warning(
            f"{path} does not list its words; {len(found) - marks:,} of its"
            f" {vocabulary.size - marks:,} are among those given, and the rest count as unknown"
        )
    return dict(zip(found, _decoded([word.encode() for word in found.values()], path), strict=True))


def _read_strings(cursor: Cursor, vocabulary: Vocabulary) -> list[bytes]:
    """The words in the order of their ids, checked against their hashes."""
    text = cursor.data[cursor.position :]
    ends = np.flatnonzero(text == 0)[: vocabulary.size]
    if len(ends) < vocabulary.size:
        raise ValueError(f"that is cut off: it has {len(ends):,} of its {vocabulary.size:,} words")
    strings = text[: ends[-1]].tobytes().split(b"\0")
    if strings[0] != b"<unk>" or (string_hashes(text, ends)[1:] != vocabulary.hashes).any():
        raise damaged("its words do not match their hashes")
    return strings


def _decoded(strings: list[bytes], path: StrPath) -> list[str]:
    """With accents composed, as in all text that latgen reads, unless two words would be one."""
    words = [string.decode(errors="backslashreplace") for string in strings]
    broken = [word for word, string in zip(words, strings, strict=True) if word.encode() != string]
    if broken:
        _log.warning(
            f"{path}: words that are not UTF-8 will match no text:"
            f" {len(broken):,} ({examples(broken)})"
        )
    taken = set(words)
    for i, word in enumerate(words):
        composed = unicodedata.normalize("NFC", word)
        if composed not in taken:
            taken.add(composed)
            words[i] = composed
    return words
