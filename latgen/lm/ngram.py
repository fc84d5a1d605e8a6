"""A back-off n-gram in two flat tables."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
import warp as wp
from torch import Tensor

from latgen import storage
from latgen.errors import InputError, StrPath
from latgen.lm import kernels
from latgen.lm.scorer import Scorer
from latgen.native import warp_bridge

EPSILON, SENTENCE_START, SENTENCE_END = "<eps>", "<s>", "</s>"
UNKNOWN_NAMES = ("<unk>", "<UNK>")
FORMAT_VERSION = 1

EMPTY_STATE, START_STATE = 0, 1
FIRST, SIZE, SHORTER, BACKOFF = range(4)
WORD, STATE, SCORE = range(3)

_NEVER = -1e4


def are_tokens(words: Sequence[str], tokens: Sequence[str]) -> bool:
    """Whether a vocabulary is just an acoustic model's tokens, beside `<s>` and its like."""
    if len(words) > len(tokens) + len((EPSILON, SENTENCE_START, SENTENCE_END, *UNKNOWN_NAMES)):
        return False
    folded = {name.casefold() for name in tokens}
    return all(word.casefold() in folded or word.startswith("<") for word in words)


@dataclass(frozen=True, eq=False, repr=False)
class NGram(Scorer):
    """A back-off n-gram of any order. `latgen.load_lm` reads one from an ARPA or compiled file.

    `_contexts`, int32 [states, 4], holds each state's range of `_successors` (first, size), its
    back-off state and its back-off weight. `_successors`, int32 [slots, 3], holds (word, next
    state, score). Weights and scores are the bits of float32 natural logs.

    State 0 is the empty history, and its range is indexed by word. State 1 is the sentence's
    start, and only `<s>` leads to it. Every range but the first is an ordered hash table (Amble
    and Knuth 1974): a probe stops at the first smaller word, and an empty slot has word 0.
    """

    words: tuple[str, ...]
    order: int
    _contexts: Tensor
    _successors: Tensor

    def __repr__(self) -> str:
        return f"NGram(order={self.order}, words={len(self.words)}, states={len(self._contexts)})"

    @property
    def device(self) -> torch.device:
        return self._contexts.device

    def to(self, device: torch.device | str) -> "NGram":
        return replace(
            self, _contexts=self._contexts.to(device), _successors=self._successors.to(device)
        )

    @cached_property
    def _index(self) -> dict[str, int]:
        return {word: i for i, word in enumerate(self.words) if i}

    @cached_property
    def unknown_id(self) -> int:
        """The id of `<unk>`."""
        return next(self._index[name] for name in UNKNOWN_NAMES if name in self._index)

    @property
    def unigrams(self) -> Tensor:
        """Each word's score with no history, float32 [words]."""
        return self._successors.view(torch.float32)[: len(self.words), SCORE]

    def word_ids(self, words: Sequence[str]) -> Tensor:
        ids = [self._index.get(word, self.unknown_id) for word in words]
        return torch.tensor(ids, dtype=torch.int64, device=self.device)

    def knows(self, words: Sequence[str]) -> list[bool]:
        return [word in self._index for word in words]

    def start(self, batch_size: int) -> Tensor:
        return torch.full((batch_size,), START_STATE, dtype=torch.int64, device=self.device)

    def score(self, states: Tensor, words: Tensor) -> tuple[Tensor, Tensor]:
        if states.shape != words.shape:
            raise ValueError(f"{tuple(states.shape)} states but {tuple(words.shape)} words")
        states, words = (x.to(self.device, torch.int64).contiguous() for x in (states, words))
        outside = (states < 0) | (states >= len(self._contexts))
        if (outside | (words < 1) | (words >= len(self.words))).any():
            raise ValueError("a state or word id does not belong to this model")
        scores = torch.empty_like(states, dtype=torch.float32)
        next_states = torch.empty_like(states)
        arguments = [
            kernel_tables(self),
            warp_bridge.view(states, wp.int64),
            warp_bridge.view(words, wp.int64),
            warp_bridge.view(scores, wp.float32),
            warp_bridge.view(next_states, wp.int64),
        ]
        warp_bridge.launch(kernels.score_words, states.numel(), arguments, self.device)
        return scores, next_states

    def finish(self, states: Tensor) -> Tensor:
        return self.score(states, torch.full_like(states, self._index[SENTENCE_END]))[0]

    def save(self, path: StrPath) -> None:
        """Write the compiled model, which `load` maps into memory."""
        tensors = {"words": storage.pack_strings(self.words), **ngram_tensors(self)}
        storage.save_record(
            path, storage.Record("lm", FORMAT_VERSION, {"order": self.order}, tensors)
        )

    @classmethod
    def load(cls, path: StrPath) -> "NGram":
        record = storage.load_record(path, "lm", FORMAT_VERSION)
        try:
            words = storage.unpack_strings(record.tensors["words"])
            return ngram_from_tensors(words, record.fields["order"], record.tensors)
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"is not a valid LM: {error}", path) from None


def flat_ngram(words: tuple[str, ...], device: torch.device) -> NGram:
    """The model that scores everything 0, for a graph that holds all the scores itself."""
    contexts = torch.tensor([[0, len(words), 0, 0], [0, 0, 0, 0]], dtype=torch.int32)
    successors = torch.zeros(len(words), 3, dtype=torch.int32)
    successors[:, WORD] = torch.arange(len(words))
    return NGram(words, 1, contexts, successors).to(device)


def flat_ngram_over(words: Iterable[str]) -> NGram:
    """The flat model of these words, for decoding with no LM."""
    listed = dict.fromkeys((EPSILON, UNKNOWN_NAMES[0], SENTENCE_START, SENTENCE_END, *words))
    return flat_ngram(tuple(listed), torch.device("cpu"))


def num_states(lm: NGram) -> int:
    return len(lm._contexts)


def is_flat(lm: NGram) -> bool:
    """Whether it is one of the models above, which stand in where there is no LM."""
    return not lm.unigrams.any()


def without_unknown(lm: NGram) -> NGram:
    """The same model, except that a word which it lacks is all but impossible."""
    successors = lm._successors.cpu().numpy().copy()
    successors.view(np.float32)[successors[:, WORD] == lm.unknown_id, SCORE] = _NEVER
    return replace(lm, _successors=lm._successors.new_tensor(successors))


def state_after(lm: NGram, history: Sequence[str]) -> Tensor:
    """The state [1] after these words alone. Only a first `<s>` makes them a sentence's start."""
    state = torch.full((1,), EMPTY_STATE, device=lm.device)
    for word in lm.word_ids(history).split(1) if history else ():
        state = lm.score(state, word)[1]
    return state


def starting_after(lm: NGram, history: Sequence[str]) -> NGram:
    """The same model for a search that begins after these words, and not after `<s>`. It copies
    the table of states, and cannot be stored."""
    state, contexts = int(state_after(lm, history)), lm._contexts.clone()
    # A state with no successors of its own backs off to the empty history for nothing.
    contexts[START_STATE] = 0 if state == EMPTY_STATE else lm._contexts[state]
    return replace(lm, _contexts=contexts)


def kernel_tables(lm: NGram) -> Any:
    """The model as kernels take it."""
    tables = kernels.NGramTables()
    tables.contexts = warp_bridge.view(lm._contexts, kernels.Context)
    tables.successors = warp_bridge.view(lm._successors, kernels.Successor)
    return tables


def ngram_tensors(lm: NGram) -> dict[str, Tensor]:
    return {"lm.contexts": lm._contexts, "lm.successors": lm._successors}


def ngram_from_tensors(words: tuple[str, ...], order: int, tensors: Mapping[str, Tensor]) -> NGram:
    """Raises ValueError for tables that would lead a kernel out of bounds or in circles."""
    contexts, successors = tensors["lm.contexts"], tensors["lm.successors"]
    storage.check_table("the LM's contexts", contexts, 4)
    storage.check_table("the LM's successors", successors, 3)
    if len(contexts) <= START_STATE or len(successors) < len(words):
        raise ValueError("the LM's tables are too short")
    if SENTENCE_END not in words or not any(name in words for name in UNKNOWN_NAMES):
        raise ValueError("the LM lacks </s> or <unk>")
    slots, states = len(successors) + 1, len(contexts)
    storage.check_range("LM ranges", contexts[:, [FIRST, SIZE]], 0, slots)
    storage.check_scores(contexts[:, BACKOFF], successors[:, SCORE])
    storage.check_range("LM ranges", contexts[:, FIRST].long() + contexts[:, SIZE], 0, slots)
    storage.check_range("LM states", successors[:, STATE], 0, states)
    storage.check_range("back-off states", contexts[:, SHORTER], 0, states)
    steps_down = torch.arange(1, states, dtype=torch.int32) - contexts[1:, SHORTER]
    storage.check_range("back-off states", steps_down, 1, states)
    return NGram(words, int(order), contexts, successors)
