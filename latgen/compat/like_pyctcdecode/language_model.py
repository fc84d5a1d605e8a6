"""An n-gram with pyctcdecode's weights, and the folder in which pyctcdecode saves them."""

import json
import math
import os
import shutil
import sys
import unicodedata
from collections.abc import Collection
from functools import cached_property
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

from latgen.atomic import atomic_path, write_text
from latgen.errors import InputError, StrPath, examples
from latgen.formats.text.reading import read_text
from latgen.formats.text.settings import load_json
from latgen.lm import NGram
from latgen.lm.ngram import SENTENCE_START, state_after
from latgen.loading.ngrams import UNIGRAMS, load_ngram
from latgen.vocabulary.lexicon import ordinary_words

_ATTRS = "attrs.json"
_SUFFIXES = (".arpa", ".bin", ".binary")
_USUAL_LETTERS = 6


class State(NamedTuple):
    """In place of KenLM's state: the last words, as many as the n-gram can use."""

    history: tuple[str, ...]


class LanguageModel:
    """`kenlm_model` is the path of an n-gram, or a `kenlm.Model`, whose file is read again.

    A word scores `alpha` times its natural log probability, plus `beta`. One that the n-gram or
    `unigrams` lacks has the log10 probability of `<unk>`, plus `unk_score_offset`.
    """

    JSON_ATTRS = ("alpha", "beta", "unk_score_offset", "score_boundary")

    def __init__(
        self,
        kenlm_model: Any,
        unigrams: Collection[str] | None = None,
        alpha: float = 0.5,
        beta: float = 1.5,
        unk_score_offset: float = -10.0,
        score_boundary: bool = True,
    ) -> None:
        self.alpha, self.beta = alpha, beta
        self.unk_score_offset, self.score_boundary = unk_score_offset, score_boundary
        _check(self.serializable_attrs)
        is_path = isinstance(kenlm_model, str | os.PathLike)
        self._path = Path(os.fsdecode(kenlm_model if is_path else kenlm_model.path)).absolute()
        given = {unicodedata.normalize("NFC", x) for x in (() if unigrams is None else unigrams)}
        self._ngram: NGram = load_ngram(self._path, words=given)
        self._unigram_set = set(ordinary_words(self._ngram.words))
        if given:
            self._unigram_set &= given
            if not self._unigram_set:
                raise InputError(
                    f"has none of the unigrams ({examples(sorted(given))})", self._path
                )

    def __reduce__(self) -> tuple[type, tuple]:
        """Another process maps or reads the file again, and is sent no tables."""
        weights = self.serializable_attrs.values()
        return type(self), (self._path, sorted(self._unigram_set), *weights)

    @property
    def order(self) -> int:
        return self._ngram.order

    @property
    def serializable_attrs(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.JSON_ATTRS}

    def reset_params(self, **params: Any) -> None:
        """Sets those of `JSON_ATTRS` that are given and not None."""
        given = {name: params[name] for name in self.JSON_ATTRS if params.get(name) is not None}
        _check(self.serializable_attrs | given)
        vars(self).update(given)

    def get_start_state(self) -> State:
        return State((SENTENCE_START,) if self.score_boundary else ())

    def score(
        self, prev_state: State, word: str, is_last_word: bool = False
    ) -> tuple[float, State]:
        """The word's weighted score, and the state after it."""
        lm = self._ngram
        scores, states = lm.score(state_after(lm, prev_state.history), lm.word_ids([word]))
        score = float(scores)
        if word not in self._unigram_set:
            score += self.unk_score_offset * math.log(10)
        if is_last_word and self.score_boundary:
            score += float(lm.finish(states))
        return self.alpha * score + self.beta, self._after(prev_state, [word])

    def score_partial_token(self, partial_token: str) -> float:
        """What pyctcdecode prunes an unfinished word by. It is part of no text's score."""
        if partial_token in self._beginnings:
            return 0.0
        return self.unk_score_offset * max(len(partial_token) / _USUAL_LETTERS, 1)

    @cached_property
    def _beginnings(self) -> set[str]:
        return {word[:size] for word in self._unigram_set for size in range(len(word) + 1)}

    def _after(self, state: State, words: list[str]) -> State:
        history = (*state.history, *words)
        return State(history[max(len(history) - self.order + 1, 0) :])

    def save_to_dir(self, filepath: StrPath, unigram_encoding: str | None = None) -> None:
        """Writes `attrs.json`, `unigrams.txt` and a copy of the n-gram's file."""
        folder, copy = Path(filepath), Path(filepath, self._path.name)
        folder.mkdir(parents=True, exist_ok=True)
        if others := [x.name for x in _ngram_files(folder) if x != copy]:
            raise InputError(f"already holds another LM ({examples(others)})", folder)
        if not (copy.exists() and copy.samefile(self._path)):
            with atomic_path(copy) as partial:
                shutil.copyfile(self._path, partial)
        lines = "".join(f"{word}\n" for word in sorted(self._unigram_set))
        with atomic_path(folder / UNIGRAMS) as partial:
            partial.write_text(lines, encoding=unigram_encoding or "utf-8")
        # JSON cannot write numpy's numbers, which a search for good weights often gives.
        write_text(folder / _ATTRS, json.dumps(self.serializable_attrs, default=float))

    @staticmethod
    def parse_directory_contents(filepath: StrPath) -> dict[str, str]:
        folder = Path(filepath)
        if not (folder / _ATTRS).is_file():
            raise InputError(f"has no {_ATTRS}", folder)
        files = _ngram_files(folder)
        if len(files) != 1:
            found = examples([x.name for x in files]) or "none"
            raise InputError(f"must hold one n-gram, but has {found}", folder)
        paths = {"json_attrs": folder / _ATTRS, "unigrams": folder / UNIGRAMS, "kenlm": files[0]}
        return {name: str(path) for name, path in paths.items()}

    @classmethod
    def load_from_dir(
        cls, filepath: StrPath, unigram_encoding: str | None = None
    ) -> "LanguageModel":
        files = cls.parse_directory_contents(filepath)
        weights = load_json(files["json_attrs"])
        if not isinstance(weights, dict) or set(weights) != set(cls.JSON_ATTRS):
            raise InputError(f"must give just {', '.join(cls.JSON_ATTRS)}", files["json_attrs"])
        _check(weights, files["json_attrs"])
        return cls(files["kenlm"], _read_unigrams(files["unigrams"], unigram_encoding), **weights)


def _check(weights: dict[str, Any], path: StrPath | None = None) -> None:
    for name, value in weights.items():
        if name == "score_boundary":
            if not isinstance(value, bool):
                raise InputError(f"{name} must be true or false, not {value!r}", path)
        elif not isinstance(value, Real) or not math.isfinite(value):
            raise InputError(f"{name} must be a finite number, not {value!r}", path)
    if weights["alpha"] < 0:
        raise InputError(f"alpha must be 0 or more, not {weights['alpha']}", path)


def _ngram_files(folder: Path) -> list[Path]:
    """Those with the usual suffixes, or else all that might be one."""
    files = [x for x in sorted(folder.glob("[!.]*")) if x.is_file()]
    files = [x for x in files if x.name not in (_ATTRS, UNIGRAMS)]
    return [x for x in files if x.suffix in _SUFFIXES] or files


def _read_unigrams(path: str, encoding: str | None) -> list[str]:
    if not os.path.exists(path):
        return []
    try:
        text = Path(path).read_text(encoding) if encoding else read_text(path, sys.maxsize)
    except UnicodeError as error:
        raise InputError(f"is not in {encoding}: {error}", path) from None
    return text.split()
