"""Texts as 64-bit hashes, which grow a token at a time and do not depend on the split.

With them, a whole beam is looked up in a list of any length by one binary search.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

_BASE = 0x2545F4914F6CDD1D  # odd, so that no byte is ever shifted out
_MIXER = 0x5851F42D4C957F2D


class Hashed(NamedTuple):
    """A text's bytes as a polynomial in `_BASE`, modulo 2**64. The empty text has the value 0."""

    value: Tensor
    shift: Tensor  # `_BASE` to the power of the text's length

    def then(self, other: "Hashed") -> "Hashed":
        return Hashed(other.after(self.value), self.shift * other.shift)

    def after(self, value: Tensor) -> Tensor:
        """The value of another text with this one at its end."""
        return value * self.shift + self.value


class Prefixes(NamedTuple):
    """Every beginning of some texts, each text itself included."""

    values: Tensor
    owners: Tensor  # the text that each begins
    shares: Tensor  # how much of that text it is, from 0 to 1


def combine(first: Tensor, second: Tensor) -> Tensor:
    """One hash for a pair of integers."""
    return (first ^ (first >> 29)) * _MIXER + second


def hash_texts(texts: Sequence[str]) -> Hashed:
    running, sizes = _running_values(texts)
    values = np.zeros(len(texts), np.int64)
    values[sizes > 0] = running[sizes.cumsum()[sizes > 0] - 1]
    return Hashed(torch.from_numpy(values), torch.from_numpy(np.int64(_BASE) ** sizes))


def hash_prefixes(texts: Sequence[str]) -> Prefixes:
    running, sizes = _running_values(texts)
    owners = np.repeat(np.arange(len(texts)), sizes)
    lengths = np.arange(1, len(owners) + 1) - (sizes.cumsum() - sizes)[owners]
    shares = (lengths / sizes[owners]).astype(np.float32)
    return Prefixes(*map(torch.from_numpy, (running, owners, shares)))


def _running_values(texts: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """The value up to each byte of each text, and each text's number of bytes."""
    encoded = [text.encode(errors="surrogateescape") for text in texts]
    sizes = np.array(list(map(len, encoded)), np.int64)
    running = np.frombuffer(b"".join(encoded), np.uint8).astype(np.int64) + 1
    starts = sizes.cumsum() - sizes
    for place in range(1, sizes.max(initial=0)):
        places = starts[sizes > place] + place
        running[places] += running[places - 1] * _BASE
    return running, sizes


class HashTable(NamedTuple):
    keys: Tensor  # rising, and never empty
    values: Tensor

    @classmethod
    def of(cls, keys: Tensor, values: Tensor) -> "HashTable":
        """A key that is given twice keeps its largest value."""
        distinct, places = keys.unique(return_inverse=True)
        largest = values.new_zeros(len(distinct))
        return cls(distinct, largest.scatter_reduce(0, places, values, "amax", include_self=False))

    def get(self, keys: Tensor, default: float) -> Tensor:
        places = torch.searchsorted(self.keys, keys.contiguous()).clamp(max=len(self.keys) - 1)
        return self.values[places].masked_fill(self.keys[places] != keys, default)
