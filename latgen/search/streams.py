"""Decodes emissions as they come."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from latgen.errors import InputError
from latgen.graph.hotwords import Grafted
from latgen.lattice import Lattice
from latgen.lattice.paths import Word
from latgen.search.emissions import bad_frame, check_shape
from latgen.search.garbage import settled_frame
from latgen.search.kernels import layout as at
from latgen.search.lane import Lane, Traced
from latgen.search.options import fixed_beam

if TYPE_CHECKING:
    from latgen.search.decoder import Decoder

_USUAL_FRAME_SECONDS = 0.04
_SHORT_PAUSE_SECONDS = 0.15


@dataclass(frozen=True)
class Partial:
    """The best words so far. The first `stable` will not change, whatever comes. Times count from
    the utterance's start."""

    words: list[Word]
    stable: int
    is_endpoint: bool

    @property
    def text(self) -> str:
        return " ".join(word.text for word in self.words)

    @property
    def stable_text(self) -> str:
        return " ".join(word.text for word in self.words[: self.stable])


class Stream:
    """Made by `Decoder.stream`. It holds one utterance at a time, which began at `start_frame` and
    has `frames` so far. Not for two threads at once."""

    def __init__(
        self,
        decoder: "Decoder",
        name: str,
        grafted: Grafted,
        model: Any,
        endpoint_seconds: float,
        max_seconds: float,
    ) -> None:
        if not (endpoint_seconds > 0 and max_seconds > 0):
            raise ValueError("endpoint_seconds and max_seconds must be positive")
        self.id, self.start_frame, self.frames = name, 0, 0
        self._decoder, self._options = decoder, decoder.options
        self._limits = endpoint_seconds, max_seconds
        self._grafted, self._model = grafted, model
        self._waiting: list[Tensor] = []
        self._searched = self._stable = 0
        with torch.inference_mode(False):
            self._lane = Lane(decoder.device)
        self._lane.begin(0, self._model.num_tokens, fixed_beam(self._options.lattice_beam))

    def feed(self, log_probs: Any) -> None:
        """[frames, tokens]. They wait for `Decoder.advance`, `partial` or `finish`. A bad chunk
        raises `InputError`, and the stream goes on without it."""
        try:
            chunk = check_shape(torch.as_tensor(log_probs), self._model.num_tokens).detach()
            chunk = chunk.to(torch.float32, copy=True)
            is_bad = ~chunk.amax(1).isfinite()
            if is_bad.any():
                raise bad_frame(chunk, int(is_bad.nonzero()[0]), self.frames)
        except InputError as error:
            raise InputError(f"utterance {self.id} {error.cause}") from None
        self._waiting.append(chunk)
        self.frames += len(chunk)

    def partial(self) -> Partial:
        """An endpoint is a pause of `endpoint_seconds` after a word. Past `max_seconds` any gap
        between words is one, and at twice that anything is."""
        self._decoder.advance([self])
        traced = self._trace(at.PEEK)
        graph, (words,) = self._grafted.graph, self._lattice(traced).best_path().words
        settled = settled_frame(self._lane)
        if graph.has_topology or graph.phrases or graph.word_boundary or graph.spells_unknown:
            stable = sum((word.start_frame or 0) < settled for word in words[1:])  # it may yet grow
        else:
            stable = sum((word.end_frame or 0) <= settled for word in words)
        stable = self._stable = max(stable, self._stable)  # a repeat may stretch a stable word
        length, (pause, longest) = self._options.frame_seconds or _USUAL_FRAME_SECONDS, self._limits
        spans = (
            traced.spans[traced.spans[:, 0] != graph.separator]
            if graph.separator is not None
            else traced.spans
        )
        quiet = length * (self.frames - (int(spans[-1, 2]) if len(spans) else 0))
        if self.frames * length >= longest:
            pause = min(pause, _SHORT_PAUSE_SECONDS)
        is_over = (
            quiet >= pause
            and not traced.is_partial
            and (bool(words) or self.frames * length >= longest)
        )
        return Partial(words, stable, is_over or self.frames * length >= 2 * longest)

    def finish(self) -> Lattice:
        """Ends the utterance, and frees its memory for the next. Returns a batch of one."""
        self._decoder.advance([self])
        lattice = self._lattice(self._trace(at.FINISH))
        self.start_frame, self.frames = self.start_frame + self.frames, 0
        self._searched = self._stable = 0
        self._lane.begin(0, self._model.num_tokens, fixed_beam(self._options.lattice_beam))
        return lattice

    def _trace(self, goal: int) -> Traced:
        counts = self._lane.counts
        beam = int(counts[at.LATTICE_BEAM])
        counts[at.GOAL], counts[at.LATTICE_BEAM] = goal, 0 if goal == at.PEEK else beam
        (after,) = self._decoder._workshop.resume([(self._model, self._lane)], 1)
        counts[at.LATTICE_BEAM] = beam
        after[at.LATTICE_BEAM] = beam if goal == at.PEEK else after[at.LATTICE_BEAM]
        return self._lane.result(after)

    def _lattice(self, traced: Traced) -> Lattice:
        return self._decoder._assemble(self._grafted, [self.id], [traced])


def advance(decoder: "Decoder", streams: list[Stream], threads: int) -> None:
    waiting = [stream for stream in dict.fromkeys(streams) if stream._waiting]
    if any(stream._decoder is not decoder for stream in streams):
        raise ValueError("a stream belongs to the decoder that opened it")
    chunks = [torch.cat(stream._waiting) for stream in waiting]
    while waiting:
        with torch.inference_mode(False):
            for stream, chunk in zip(waiting, chunks, strict=True):
                stream._lane.extend(chunk, stream._searched)
        counts = decoder._workshop.resume([(x._model, x._lane) for x in waiting], threads)
        again = [i for i, own in enumerate(counts) if own[at.FAULT] == at.PROBABILITIES]
        for stream, own in zip(waiting, counts, strict=True):
            stream._waiting, stream._searched = [], own[at.FRAMES]
        if again:
            decoder._workshop.note_probabilities()
        waiting, chunks = [waiting[i] for i in again], [chunks[i].log() for i in again]
