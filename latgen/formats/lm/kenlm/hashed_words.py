"""The words of a binary that holds only their hashes. `hashes[i]` is that of KenLM's word i + 1."""

import unicodedata
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from latgen.errors import InputError, StrPath
from latgen.lm.ngram import SENTENCE_END, SENTENCE_START, UNKNOWN_NAMES, NGram, ngram_tensors


@dataclass(frozen=True, eq=False, repr=False)
class HashedNGram(NGram):
    """The whole model of the binary at `path`, whose `words` only stand for their hashes.

    It scores any text as KenLM does, but cannot say which words it has.
    """

    path: StrPath

    @classmethod
    def of(cls, lm: NGram, path: StrPath) -> "HashedNGram":
        contexts, successors = ngram_tensors(lm).values()
        return cls(lm.words, lm.order, contexts, successors, path)

    def word_ids(self, words: Sequence[str]) -> Tensor:
        return super().word_ids(self._as_listed(words))

    def knows(self, words: Sequence[str]) -> list[bool]:
        return super().knows(self._as_listed(words))

    def save(self, path: StrPath) -> None:
        raise InputError("is a KenLM binary without its words, so it cannot be saved", self.path)

    def _as_listed(self, words: Sequence[str]) -> list[str]:
        choices = zip(words, super().knows(words), _hashes_of(words).tolist(), strict=True)
        return [word if is_listed else _stand_in(key) for word, is_listed, key in choices]


def hashed_names(hashes: np.ndarray) -> dict[int, str]:
    """Each of KenLM's word ids, with the name that it has in a `HashedNGram`."""
    stand_ins = dict(enumerate(map(_stand_in, hashes.tolist()), 1))
    return dict(sorted((stand_ins | found_names(hashes, ())).items()))


def found_names(hashes: np.ndarray, words: Collection[str]) -> dict[int, str]:
    """KenLM's ids of those words that it has, in order, and of `<unk>`, `<s>` and `</s>`.

    Other letter cases and decomposed accents are tried too, since they are matched up later just
    as for a model that lists its words.
    """
    forms = {form for word in words for form in (word, word.lower(), word.upper())}
    forms |= {unicodedata.normalize("NFD", form) for form in forms}
    tried = [SENTENCE_START, SENTENCE_END, *forms]
    _, ids, places = np.intersect1d(hashes, _hashes_of(tried), return_indices=True)
    found = {i + 1: tried[place] for i, place in zip(ids.tolist(), places.tolist(), strict=True)}
    return {0: UNKNOWN_NAMES[0]} | dict(sorted(found.items()))


def _stand_in(key: int) -> str:
    return f"<{key:016x}>"


def _hashes_of(words: Sequence[str]) -> np.ndarray:
    from latgen.formats.lm.kenlm.hashes import string_hashes  # numba is slow to import

    strings = [word.encode(errors="surrogatepass") for word in words]
    ends = np.cumsum([len(string) + 1 for string in strings], dtype=np.int64) - 1
    return string_hashes(np.frombuffer(b"\0".join(strings), np.uint8), ends)
