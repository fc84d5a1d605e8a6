"""The interface that every language model implements."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor


class Scorer(ABC):
    """Scores next words for a batch of histories, in natural logs.

    A state is an integer that stands for a history and means something only to the scorer that
    gave it: an n-gram's context, or a row in a neural model's pool. States never change, so one
    may be extended many times. Equal states have equal futures.
    """

    @abstractmethod
    def word_ids(self, words: Sequence[str]) -> Tensor:
        """This model's ids, int64 [len(words)]. A word that it lacks gets its unknown word's."""

    @abstractmethod
    def start(self, batch_size: int) -> Tensor:
        """The state at a sentence's start, int64 [batch_size]."""

    @abstractmethod
    def score(self, states: Tensor, words: Tensor) -> tuple[Tensor, Tensor]:
        """States [n] and word ids [n] -> float32 scores [n] and int64 next states [n]."""

    @abstractmethod
    def finish(self, states: Tensor) -> Tensor:
        """States [n] -> float32 scores [n] of ending the sentence there."""

    def score_sentences(self, sentences: Sequence[Sequence[str]]) -> Tensor:
        """Each sentence's score with its start and end, float64 [len(sentences)]."""
        states = self.start(len(sentences)).clone()
        words = self.word_ids([word for sentence in sentences for word in sentence])
        lengths = states.new_tensor([len(sentence) for sentence in sentences])
        firsts = lengths.cumsum(0) - lengths
        totals = torch.zeros_like(states, dtype=torch.float64)
        for position in range(max(map(len, sentences), default=0)):
            going = lengths > position
            scores, states[going] = self.score(states[going], words[firsts[going] + position])
            totals[going] += scores
        return totals + self.finish(states)
