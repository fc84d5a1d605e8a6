"""Paths through the lattices of a batch."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, Generic

from torch import Tensor

from latgen.fsa.fsa import on_host, select_rows, splits_of
from latgen.lattice.base import WRITTEN, AnyLattice
from latgen.lattice.written import written_words
from latgen.text.scripts import join_words
from latgen.vocabulary.boundaries import piece_of
from latgen.vocabulary.joining import as_text, join_tokens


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
class Paths(Generic[AnyLattice]):
    """Path i is the lattice's arcs `arcs[splits[i]:splits[i + 1]]`, with the float64 score
    `scores[i]`. A lattice with no path gives no arcs and -inf. Where there is not just one path
    for each lattice, `owners[i]` says whose it is."""

    lattice: AnyLattice
    splits: Tensor
    arcs: Tensor
    scores: Tensor
    owners: Tensor | None = None
    _is_written: bool = False

    def as_written(self) -> "Paths[AnyLattice]":
        """The same paths, whose `texts` and `words` have the model's capitals and punctuation."""
        return replace(self, _is_written=True) if WRITTEN in self.lattice.attributes else self

    def __len__(self) -> int:
        return len(self.splits) - 1

    def __getitem__(self, index: int | Sequence[int]) -> "Paths[AnyLattice]":
        """Some of the paths."""
        everyone = range(len(self))
        chosen = self.arcs.new_tensor(
            [everyone[i] for i in ([index] if isinstance(index, int) else index)]
        )
        splits, places = select_rows(self.splits, chosen)
        owners = chosen if self.owners is None else self.owners[chosen]
        arcs, scores = self.arcs[places], self.scores[chosen]
        return replace(self, splits=splits, arcs=arcs, scores=scores, owners=owners)

    @cached_property
    def ids(self) -> tuple[str, ...]:
        return tuple(self.lattice.ids[i] for i in members_of(self))

    @cached_property
    def partial(self) -> tuple[bool, ...]:
        return tuple(self.lattice.partial[i] for i in members_of(self))

    @cached_property
    def _listed(self) -> list[list[Any]]:
        """`splits`, the labels of `arcs`, and their frames if there are any."""
        columns = [self.splits, self.lattice.fsa.labels[self.arcs]]
        if self.lattice.frames is not None:
            columns.append(self.lattice.frames[self.arcs])
        return [column.tolist() for column in on_host(*columns)]

    @cached_property
    def _spelled(self) -> list[list[tuple[str, list[int]]]]:
        """Each path's words, with the places in `arcs` that spell each."""
        (splits, labels), words = self._listed[:2], self.lattice.words
        paths = [
            [(words[labels[i]], [i]) for i in range(first, end) if labels[i] > 0]
            for first, end in pairwise(splits)
        ]
        if self._is_written:
            numbers = self.lattice.attributes[WRITTEN][self.arcs].tolist()
            forms = [self.lattice.written_forms[number] for number in numbers]
            return [written_words([(forms[i] or f" {x}", i) for x, (i,) in path]) for path in paths]
        if self.lattice.word_boundary is None:
            return paths
        return [
            [(text, [path[i][1][0] for i in places]) for text, places in join_tokens(pieces)]
            for path, pieces in zip(paths, self._pieces, strict=True)
        ]

    @cached_property
    def _pieces(self) -> list[list[bytes]]:
        """What each label of each path writes, if the labels are tokens."""
        (splits, labels), words = self._listed[:2], self.lattice.words
        pieces = {x: piece_of(words[x], self.lattice.word_boundary or " ") for x in set(labels)}
        return [
            [pieces[label] for label in labels[first:end] if label > 0]
            for first, end in pairwise(splits)
        ]

    @cached_property
    def texts(self) -> list[str]:
        """Each path's words, joined by spaces. Tokens have only the spaces that they write."""
        if self._is_written:
            return [join_words(text for text, _ in path) for path in self._spelled]
        if self.lattice.word_boundary is not None:
            return list(map(as_text, self._pieces))
        labels = self.lattice.fsa.labels[self.arcs]
        texts = list(map(self.lattice.words.__getitem__, labels[labels > 0].tolist()))
        bounds = splits_of(labels > 0)[self.splits.long()].tolist()
        return [" ".join(texts[first:end]) for first, end in pairwise(bounds)]

    @cached_property
    def words(self) -> list[list[Word]]:
        """Each path's words with their times."""
        lattice, seconds = self.lattice, self.lattice.frame_seconds
        frames = None if lattice.frames is None else self._listed[2]

        def word(text: str, places: list[int]) -> Word:
            if frames is None:
                return Word(text, None, None, None, None)
            start, end = frames[places[0]][0], frames[places[-1]][1]
            if seconds is None:
                return Word(text, start, end, None, None)
            return Word(text, start, end, round(start * seconds, 6), round(end * seconds, 6))

        return [[word(text, places) for text, places in path] for path in self._spelled]


def members_of(paths: Paths) -> Sequence[int]:
    """Each path's lattice, as its place in the batch."""
    return range(len(paths)) if paths.owners is None else paths.owners.tolist()


def word_places(paths: Paths) -> list[list[list[int]]]:
    """For each word of each path, the places in `arcs` that spell it."""
    return [[places for _, places in path] for path in paths._spelled]
