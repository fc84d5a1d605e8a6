"""One path through each lattice of a batch."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING

from torch import Tensor

if TYPE_CHECKING:
    from latgen.lattice.lattice import Lattice


@dataclass(frozen=True)
class Word:
    """Frames run from the word's first token to just past its last; `start` and `end` are the
    same in seconds. Each is None where the lattice does not know it."""

    text: str
    start_frame: int | None
    end_frame: int | None
    start: float | None
    end: float | None


@dataclass(frozen=True, eq=False)
class Paths:
    """Path i is the lattice's arcs `arcs[splits[i]:splits[i + 1]]`, with the float64 score
    `scores[i]`. A lattice with no path gives no arcs and -inf."""

    lattice: "Lattice"
    splits: Tensor
    arcs: Tensor
    scores: Tensor

    def __len__(self) -> int:
        return len(self.splits) - 1

    @property
    def ids(self) -> tuple[str, ...]:
        return self.lattice.ids

    @property
    def partial(self) -> tuple[bool, ...]:
        return self.lattice.partial

    @cached_property
    def texts(self) -> list[str]:
        """Each path's words, joined by spaces."""
        labels, words = self.lattice.fsa.labels[self.arcs].tolist(), self.lattice.words
        return [
            " ".join([words[label] for label in labels[first:end] if label > 0])
            for first, end in pairwise(self.splits.tolist())
        ]

    @cached_property
    def words(self) -> list[list[Word]]:
        """Each path's words with their times."""
        lattice, seconds = self.lattice, self.lattice.frame_seconds
        labels = lattice.fsa.labels[self.arcs].tolist()
        frames = None if lattice.frames is None else lattice.frames[self.arcs].tolist()

        def word(i: int) -> Word:
            text = lattice.words[labels[i]]
            if frames is None:
                return Word(text, None, None, None, None)
            start, end = frames[i]
            if seconds is None:
                return Word(text, start, end, None, None)
            return Word(text, start, end, round(start * seconds, 6), round(end * seconds, 6))

        return [
            [word(i) for i in range(first, end) if labels[i] > 0]
            for first, end in pairwise(self.splits.tolist())
        ]
