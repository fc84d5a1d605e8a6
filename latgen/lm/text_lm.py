"""The n-gram of a user's text, and how much it counts beside a general LM."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from latgen import storage
from latgen.lm.interpolation import _BITS, Interpolated, _pack
from latgen.lm.ngram import NGram, ngram_from_tensors, ngram_tensors
from latgen.lm.scorer import Scorer

_PREFIX = "text."


@dataclass(frozen=True, eq=False)
class MixedByState(Interpolated):
    """Linear interpolation, where the second model's state says what its weight is."""

    weights: Tensor = field(kw_only=True)

    def score(self, states: Tensor, words: Tensor) -> tuple[Tensor, Tensor]:
        general, after_general = self.first.score(states >> _BITS, words >> _BITS)
        own, after_own = self.second.score(states % 2**_BITS, words % 2**_BITS)
        return self._mix(states, general, own), _pack(after_general, after_own)

    def finish(self, states: Tensor) -> Tensor:
        scores = self.first.finish(states >> _BITS), self.second.finish(states % 2**_BITS)
        return self._mix(states, *scores)

    def to(self, device: torch.device | str) -> "MixedByState":
        first, second = self.first.to(device), self.second.to(device)
        return replace(self, first=first, second=second, weights=self.weights.to(device))

    def _mix(self, states: Tensor, general: Tensor, own: Tensor) -> Tensor:
        weights = self.weights[states % 2**_BITS].to(general)
        return torch.logaddexp(general + (1 - weights).log(), own.to(general) + weights.log())


@dataclass(frozen=True, eq=False)
class TextLm:
    """An adapted graph keeps this beside its mixed LM, so that a second pass can mix it in too."""

    lm: NGram  # it gives no probability to a word that it lacks
    weights: Tensor  # float32 [states of `lm`]: its share of the mixture there
    general_words: int  # the graph's first words are the general LM's, in that LM's letter case
    summary: str  # what was added, for the user
    left_out: tuple[str, ...]  # the words that the tokens cannot spell

    def mixed_into(self, general: Scorer) -> Interpolated:
        return MixedByState(general, self.lm, weights=self.weights)

    def fields(self) -> dict[str, Any]:
        return dict(order=self.lm.order, general_words=self.general_words, summary=self.summary)

    def tensors(self) -> dict[str, Tensor]:
        own = ngram_tensors(self.lm) | {
            "words": storage.pack_strings(self.lm.words),
            "weights": self.weights,
            "left_out": storage.pack_strings(("", *self.left_out)),
        }
        return {_PREFIX + name: tensor for name, tensor in own.items()}

    @classmethod
    def from_stored(cls, fields: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> "TextLm":
        """Raises ValueError, KeyError or TypeError if they do not fit together."""
        own = {x.removeprefix(_PREFIX): tensors[x] for x in tensors if x.startswith(_PREFIX)}
        lm = ngram_from_tensors(storage.unpack_strings(own["words"]), fields["order"], own)
        weights = own["weights"].float()
        if weights.shape != (len(lm._contexts),) or not ((weights >= 0) & (weights <= 1)).all():
            raise ValueError("the text's weights do not fit its LM")
        left_out = storage.unpack_strings(own["left_out"])[1:]
        return cls(lm, weights, int(fields["general_words"]), str(fields["summary"]), left_out)


def with_one_weight(lm: NGram, weight: float, summary: str) -> TextLm:
    """It counts as much after any history."""
    return TextLm(lm, torch.full((len(lm._contexts),), weight), 0, summary, ())
