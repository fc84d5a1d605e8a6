"""Notices a hypothesis that says the same thing over and over."""

from typing import NamedTuple

import torch
from torch import Tensor

_LONGEST_PERIOD = 40  # tokens
# People repeat themselves too, but seldom so often and at such length.
_FEWEST_REPEATS, _FEWEST_REPEATED_TOKENS = 3, 32


class Repeats(NamedTuple):
    """Column i is for a period of i + 1 tokens: [utterances, hypotheses, periods]."""

    tokens: Tensor  # the one so far back
    runs: Tensor  # how many tokens in a row were the same as that

    @classmethod
    def none(cls, utterances: int, device: torch.device) -> "Repeats":
        runs = torch.zeros(utterances, 1, _LONGEST_PERIOD, dtype=torch.int64, device=device)
        return cls(runs - 1, runs)

    def then(self, tokens: Tensor) -> "Repeats":
        tokens = tokens[..., None]
        runs = (self.runs + 1).masked_fill(self.tokens != tokens, 0)
        return Repeats(torch.cat([tokens, self.tokens[..., :-1]], 2), runs)

    def looped_tokens(self) -> Tensor:
        """How many of the last tokens only repeat earlier ones, if they are a loop, or else 0."""
        periods = torch.arange(1, _LONGEST_PERIOD + 1, device=self.runs.device)
        is_short = self.runs < (_FEWEST_REPEATS * periods).clamp(min=_FEWEST_REPEATED_TOKENS)
        return self.runs.masked_fill(is_short, 0).amax(2)
