"""What steers the search towards a user's words."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from latgen.search.attention.hashes import Hashed


class Guide(ABC):
    """Gives plain words gains, in natural logs. A gain of -inf forbids a word.

    States are int64 [..., size], and the other arguments and the results have their shape [...].
    """

    start: Tensor  # [size], the state before any word
    tokens: Tensor | None = None  # if it allows only some tokens, all of those are tried
    is_strict = False  # true if it forbids words, and not only favours some

    @abstractmethod
    def score(self, states: Tensor, word: Hashed) -> tuple[Tensor, Tensor]:
        """The gain of a whole word, and the states after it."""

    @abstractmethod
    def promise(self, states: Tensor, beginning: Hashed) -> Tensor:
        """An advance on the gain of the words that begin so, which keeps them in the beam. It is
        taken back when the word ends."""

    def finish(self, states: Tensor) -> Tensor:
        """The gain of ending the text."""
        return torch.zeros(states.shape[:-1], device=states.device)

    def merge_key(self, states: Tensor) -> Tensor:
        """Hypotheses that differ in this are never merged."""
        return states.sum(-1)
