"""What latgen's neural scorers share: states that threads can use together, or each apart."""

import copy
import threading
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

import torch
from torch import Tensor

from latgen.lm.histories import ROOT, Histories
from latgen.lm.scorer import Scorer

_DEFAULT_BYTES = 512e6


class ByDtype(dict[torch.dtype, Any]):
    """A model's weights as they are laid out for each precision. A scorer's shallow copies share
    them. A deep copy or a pickle starts empty, since they may hold pointers."""

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(self), ()


class NeuralScorer(Scorer):
    """A history is run through the network once, and only when a word is scored after it.
    `evaluations` counts the probabilities computed. Threads may share it."""

    device: torch.device
    _end_word: int  # the id that `score` takes for the sentence's end

    def __init__(self) -> None:
        self.evaluations = 0
        self._lock = threading.RLock()
        self._max_bytes = _DEFAULT_BYTES
        self._histories: Histories | None = None
        self._pool: Any = None

    def __getstate__(self) -> dict[str, Any]:
        """A copy has the model, and none of the states."""
        return vars(self) | {"_lock": None, "_histories": None, "_pool": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.RLock())

    @abstractmethod
    def _make_states(self, pool_bytes: float) -> tuple[Histories, Any]:
        """An empty tree, and the pool for its rows."""

    @abstractmethod
    def _score(self, histories: Histories, states: Tensor, words: Tensor) -> tuple[Tensor, Tensor]:
        """As `score`, for 1 to `histories.at_once` requests on the model's device."""

    def _words_at_once(self) -> float:
        """How many words the sentences may have in all that are scored side by side."""
        return float("inf")

    def reset(self, max_bytes: float | None = None) -> None:
        with self._lock:
            self._max_bytes = max_bytes or _DEFAULT_BYTES
            self._histories = self._pool = None

    def start(self, batch_size: int) -> Tensor:
        return torch.full((batch_size,), ROOT, device=self.device)

    def score(self, states: Tensor, words: Tensor) -> tuple[Tensor, Tensor]:
        if states.shape != words.shape:
            raise ValueError(f"{tuple(states.shape)} states but {tuple(words.shape)} words")
        states, words = states.to(self.device), words.to(self.device)
        if not states.numel():
            return torch.zeros(0, device=self.device), states.long()
        # The states outlive the call, so they must not be inference tensors.
        with self._lock, torch.inference_mode(False), torch.no_grad():
            histories = self._states()
            size = histories.at_once
            if states.numel() <= size:
                return self._score(histories, states, words)
            parts = zip(states.split(size), words.split(size), strict=True)
            scores, after = zip(*(self._score(histories, *part) for part in parts), strict=True)
        return torch.cat(scores), torch.cat(after)

    def _states(self) -> Histories:
        if self._histories is None:
            # Half is for the pool, and half for what is gathered from it and computed at once.
            self._histories, self._pool = self._make_states(self._max_bytes / 2)
        return self._histories

    def finish(self, states: Tensor) -> Tensor:
        return self.score(states, torch.full_like(states, self._end_word))[0]

    @contextmanager
    def _apart(self, max_bytes: float) -> Iterator[Self]:
        """The same model with states of its own, which are freed afterwards."""
        own = copy.copy(self)
        own.evaluations = 0
        own.reset(max_bytes)
        try:
            yield own
        finally:
            own.reset()
            with self._lock:
                self.evaluations += own.evaluations


def end_word_of(lm: NeuralScorer) -> int:
    """The id that its `score` takes for the sentence's end."""
    return lm._end_word
