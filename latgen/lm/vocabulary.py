"""The words of a neural LM: those that it predicts, in classes, and the rare rest."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from latgen import storage
from latgen.lm.ngram import SENTENCE_END, UNKNOWN_NAMES

UNKNOWN = UNKNOWN_NAMES[0]
_EXCHANGE_PASSES = 6


@dataclass(frozen=True, eq=False)
class Vocabulary:
    """The first `class_sizes.sum()` of `words` are predicted, and are listed class by class.

    The others were too rare. They are predicted as `<unk>`, and each takes the share of its mass
    that it had in the text: `rare_counts` over `unknown_count`. A word that is not listed takes
    the share of a word seen once, so the shares of all the text's rare words sum to 1.
    """

    words: tuple[str, ...]
    class_sizes: Tensor  # int64 [classes]
    rare_counts: Tensor  # int64 [rare words]
    unknown_count: int

    @cached_property
    def size(self) -> int:
        return int(self.class_sizes.sum())

    @cached_property
    def index(self) -> dict[str, int]:
        return {word: i for i, word in enumerate(self.words)}

    def ids(self, words: Iterable[str]) -> Tensor:
        """int64 [words]; one that is not listed gets `len(self.words)`."""
        unlisted = len(self.words)
        return torch.tensor([self.index.get(word, unlisted) for word in words], dtype=torch.int64)

    def predicted(self, ids: Tensor) -> Tensor:
        return torch.where(ids < self.size, ids, self.index[UNKNOWN])

    def log_shares(self) -> Tensor:
        """For each id, the log of its share of the predicted word, float32 [len(words) + 1]."""
        counts = torch.cat([self.rare_counts, torch.ones(1, dtype=torch.int64)])
        return torch.cat([torch.zeros(self.size), (counts / max(self.unknown_count, 1)).log()])

    def stored(self) -> dict[str, Tensor]:
        return {
            "words": storage.deflate(storage.pack_strings(self.words)),
            "class_sizes": self.class_sizes,
            "rare_counts": self.rare_counts.int(),
            "unknown_count": torch.tensor([self.unknown_count]),
        }

    @classmethod
    def from_stored(cls, tensors: Mapping[str, Tensor]) -> "Vocabulary":
        words = storage.unpack_strings(storage.inflate(tensors["words"], torch.uint8, 1))
        sizes, counts = tensors["class_sizes"].long(), tensors["rare_counts"].long()
        size = int(sizes.sum())
        if (sizes < 1).any() or (counts < 1).any() or size + len(counts) != len(words):
            raise ValueError("the classes do not match the words")
        if not {UNKNOWN, SENTENCE_END} <= set(words[:size]):
            raise ValueError("it lacks </s> or <unk>")
        return cls(words, sizes, counts, int(tensors["unknown_count"]))


def learn_vocabulary(
    sentences: Iterable[Sequence[str]], size: int, classes: int
) -> tuple[Vocabulary, np.ndarray]:
    """The `size` most frequent words in `classes` classes, and the text as their int32 ids,
    with `</s>` before the first sentence and after each."""
    from latgen.lm.classes import exchange_classes  # numba is slow to import

    seen = {SENTENCE_END: 0, UNKNOWN: 1}

    def numbered() -> Iterable[int]:
        yield 0
        for sentence in sentences:
            yield from [seen.setdefault(word, len(seen)) for word in sentence]
            yield 0

    text = np.fromiter(numbered(), np.int32)
    if len(seen) == 2:
        raise ValueError("there are no words in it")
    counts = np.bincount(text)
    ranked = np.r_[0, 1, 2 + np.argsort(-counts[2:], kind="stable")]
    kept, rare = ranked[:size], ranked[size:]
    ranks = np.ones(len(seen), np.int32)
    ranks[kept] = np.arange(len(kept))
    text = ranks[text]
    membership = exchange_classes(text, len(kept), min(classes, len(kept)), _EXCHANGE_PASSES)
    by_class = np.argsort(membership, kind="stable")
    listed, names = rare[counts[rare] > 1], list(seen)
    vocabulary = Vocabulary(
        tuple(names[i] for i in np.r_[kept[by_class], listed]),
        torch.from_numpy(np.bincount(membership)),
        torch.from_numpy(counts[listed]),
        int(counts[rare].sum() + counts[1]),
    )
    return vocabulary, np.argsort(by_class).astype(np.int32)[text]
