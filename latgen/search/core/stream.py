"""Decodes frames as they come."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import torch
from torch import Tensor

from latgen.errors import InputError
from latgen.lattice import Lattice
from latgen.lattice.paths import Word
from latgen.native.warp_bridge import column
from latgen.search.core.assembly import assemble, with_plain_words
from latgen.search.core.binding import BoundGraph
from latgen.search.core.counters import Counter, Goal
from latgen.search.core.garbage import collect_garbage, stable_frame
from latgen.search.core.graph_search import GraphSearch
from latgen.search.core.records import LatticeArc
from latgen.search.core.utterance import RawLattice, Utterances
from latgen.text.scripts import join_words

_USUAL_FRAME_SECONDS = 0.04
_SHORT_PAUSE_SECONDS = 0.15
_LABEL, _START = column(LatticeArc, "label"), column(LatticeArc, "start")


@dataclass(frozen=True)
class Partial:
    """The best words so far. The first `stable` will not change, whatever comes. Times count from
    the utterance's start."""

    words: list[Word]
    stable: int
    is_endpoint: bool
    _join: Callable[[Iterable[str]], str] = field(default=" ".join, repr=False, compare=False)

    @property
    def text(self) -> str:
        return self._join(word.text for word in self.words)

    @property
    def stable_text(self) -> str:
        return self._join(word.text for word in self.words[: self.stable])


class Stream(ABC):
    """Made by a decoder's `stream`. It holds one utterance at a time, which began at
    `start_frame` and has `frames` so far. Not for two threads at once."""

    def __init__(
        self,
        search: GraphSearch,
        name: str,
        bound: BoundGraph,
        endpoint_seconds: float,
        max_seconds: float,
    ) -> None:
        if not (endpoint_seconds > 0 and max_seconds > 0):
            raise ValueError("endpoint_seconds and max_seconds must be positive")
        self.id, self.start_frame, self.frames = name, 0, 0
        self._search, self._bound = search, bound
        self._endpoint_seconds, self._max_seconds = endpoint_seconds, max_seconds
        self._waiting: list[Tensor] = []
        self._stable_words = 0
        with torch.inference_mode(False):
            self._utterance = self._open()

    def feed(self, log_probs: Any) -> None:
        """[frames, tokens], or a transducer's [frames, width]. They wait for the decoder's
        `advance`, `partial` or `finish`. A bad chunk raises `InputError`, and the stream goes on
        without it."""
        try:
            chunk = self._checked(torch.as_tensor(log_probs).detach())
        except InputError as error:
            raise InputError(f"utterance {self.id} {error.cause}") from None
        if len(chunk):
            self._waiting.append(chunk.to(self._search.device, copy=True))
        self.frames += len(chunk)

    def partial(self) -> Partial:
        """An endpoint is a pause of `endpoint_seconds` after a word. Past `max_seconds` any gap
        between words is one, and at twice that anything is. They count from the first word."""
        advance(self._search, [self])
        best = self._trace(Goal.PEEK)
        (words,) = self._lattice(best).best_path().words
        # A repeat may stretch a word that was stable already.
        self._stable_words = max(self._count_stable(words), self._stable_words)
        join = join_words if self._bound.graph.vocabulary.joins_labels else " ".join
        return Partial(words, self._stable_words, self._is_endpoint(best), join)

    def finish(self) -> Lattice:
        """Ends the utterance, and frees its memory for the next. Returns a batch of one."""
        advance(self._search, [self])
        lattice = self._lattice(self._trace(Goal.FINISH))
        self.start_frame, self.frames = self.start_frame + self.frames, 0
        self._stable_words = 0
        self._reset()
        return lattice

    @abstractmethod
    def _open(self) -> Utterances:
        """Buffers for one utterance with no frames yet."""

    @abstractmethod
    def _checked(self, chunk: Tensor) -> Tensor:
        """The chunk as the search takes it. Raises `InputError` for a bad one."""

    @classmethod
    @abstractmethod
    def _search_chunks(cls, streams: Sequence[Self], chunks: Sequence[Tensor]) -> None:
        """Takes each stream through its chunk. They all have the same parameters."""

    @abstractmethod
    def _trace_back(self) -> None:
        """Reaches the goal in the utterance's counters."""

    def _reset(self) -> None:
        self._utterance.reset()

    def has_endpoint(self) -> bool:
        """`partial().is_endpoint`, at a fraction of the cost."""
        advance(self._search, [self])
        return self._is_endpoint(self._trace(Goal.PEEK))

    def _count_stable(self, words: list[Word]) -> int:
        graph, frame = self._bound.graph, stable_frame(self._bound.params, self._utterance, 0)
        may_grow = graph.vocabulary.joins_labels or graph.vocabulary.rewrites_words
        if may_grow or graph.has_topology or graph._phrases:
            # A word is not settled until the next one has begun.
            return sum((word.start_frame or 0) < frame for word in words[1:])
        return sum((word.end_frame or 0) <= frame for word in words)

    def _is_endpoint(self, best: RawLattice) -> bool:
        frame_seconds = self._bound.options.frame_seconds or _USUAL_FRAME_SECONDS
        separator, spans = self._bound.graph.vocabulary.separator, best.spans
        if separator is not None:
            spans = spans[spans[:, 0] != separator]
        pause = frame_seconds * (self.frames - (int(spans[-1, 2]) if len(spans) else 0))
        # A silence with no word yet counts from its start, so that it ends too.
        word_starts = best.arcs[best.arcs[:, _LABEL] > 0, _START].tolist()
        seconds = frame_seconds * (self.frames - min(word_starts, default=0))
        if seconds >= 2 * self._max_seconds:
            return True
        if seconds >= self._max_seconds:
            needed = min(self._endpoint_seconds, _SHORT_PAUSE_SECONDS)
            return pause >= needed and not best.is_partial
        return pause >= self._endpoint_seconds and not best.is_partial and bool(word_starts)

    def _trace(self, goal: Goal) -> RawLattice:
        counts = self._utterance.counts[0]
        beam = int(counts[Counter.LATTICE_BEAM])
        counts[Counter.LATTICE_BEAM] = 0 if goal == Goal.PEEK else beam
        counts[[Counter.GOAL, Counter.IS_DONE]] = goal, 0
        self._trace_back()
        if goal == Goal.PEEK:
            counts[Counter.LATTICE_BEAM] = beam
        return self._utterance.results()[0]

    def _lattice(self, result: RawLattice) -> Lattice:
        return with_plain_words(assemble(self._bound, [self.id], [result]), self._bound)


def advance(search: GraphSearch, streams: Sequence[Stream]) -> None:
    if any(stream._search is not search for stream in streams):
        raise ValueError("a stream belongs to the decoder that opened it")
    # Streams with the same hotwords share their parameters, and so their launches.
    alike: dict[int, list[Stream]] = {}
    for stream in dict.fromkeys(streams):
        if stream._waiting:
            alike.setdefault(id(stream._bound), []).append(stream)
    for members in alike.values():
        chunks = [torch.cat(stream._waiting) for stream in members]
        for stream in members:
            stream._waiting = []
            stream._utterance.counts[0, [Counter.GOAL, Counter.IS_DONE]] = Goal.ADVANCE, 0
        with torch.inference_mode(False), torch.no_grad():
            members[0]._search_chunks(members, chunks)


def collect_garbage_now(stream: Stream) -> None:
    """For checks: does what otherwise waits for a full buffer."""
    collect_garbage(stream._bound.params, stream._utterance, 0)
