"""Two language models as one."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor

from latgen.lm.scorer import Scorer, ids_in_any_case

Interpolation = Literal["log-linear", "linear"]

_BITS = 31


def mix(first: Tensor, second: Tensor, weight: float, interpolation: Interpolation) -> Tensor:
    """Scores in natural logs. `weight` is the second's."""
    if weight in (0, 1):
        return second if weight else first
    if interpolation == "linear":
        return torch.logaddexp(first + math.log(1 - weight), second + math.log(weight))
    return (1 - weight) * first + weight * second


def check_mixing(weight: float, interpolation: str) -> None:
    if not 0 <= weight <= 1 or interpolation not in ("log-linear", "linear"):
        raise ValueError(
            "the weight must be from 0 to 1, and the interpolation 'log-linear' or 'linear'"
        )


@dataclass(frozen=True, eq=False)
class Interpolated(Scorer):
    """`weight` is the second's. A state or an id holds one of each, so theirs must fit 31 bits."""

    first: Scorer
    second: Scorer
    weight: float = 0.5
    interpolation: Interpolation = "linear"

    def __post_init__(self) -> None:
        check_mixing(self.weight, self.interpolation)

    def word_ids(self, words: Sequence[str]) -> Tensor:
        return _pack(ids_in_any_case(self.first, words)[0], ids_in_any_case(self.second, words)[0])

    def knows(self, words: Sequence[str]) -> list[bool]:
        known = (ids_in_any_case(scorer, words)[1] for scorer in (self.first, self.second))
        return list(map(any, zip(*known, strict=True)))

    def start(self, batch_size: int) -> Tensor:
        return _pack(self.first.start(batch_size), self.second.start(batch_size))

    def start_utterances(self, ids: Sequence[str]) -> Tensor:
        return _pack(self.first.start_utterances(ids), self.second.start_utterances(ids))

    def score(self, states: Tensor, words: Tensor) -> tuple[Tensor, Tensor]:
        a, after_a = self.first.score(states >> _BITS, words >> _BITS)
        b, after_b = self.second.score(states % 2**_BITS, words % 2**_BITS)
        return mix(a, b.to(a), self.weight, self.interpolation), _pack(after_a, after_b)

    def finish(self, states: Tensor) -> Tensor:
        a, b = self.first.finish(states >> _BITS), self.second.finish(states % 2**_BITS)
        return mix(a, b.to(a), self.weight, self.interpolation)

    def reset(self, max_bytes: float | None = None) -> None:
        for scorer in (self.first, self.second):
            scorer.reset(max_bytes and max_bytes / 2)

    def to(self, device: torch.device | str) -> "Interpolated":
        return replace(self, first=self.first.to(device), second=self.second.to(device))


def _pack(first: Tensor, second: Tensor) -> Tensor:
    second = second.to(first.device)
    if ((first | second) >> _BITS).any():
        raise ValueError("a state or a word id of an interpolated model does not fit 31 bits")
    return first << _BITS | second
