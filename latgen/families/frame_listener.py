"""Takes a stream of audio through a model and a frame-synchronous search."""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from latgen.acoustic.loudness import LevelStream
from latgen.acoustic.model import AcousticModel
from latgen.families.family import EndedUtterance, Listener
from latgen.lattice.transcript import shifted
from latgen.search.core.stream import Partial, Stream

STEP_SECONDS = 0.32  # the search moves on, and looks for an endpoint, by so much at a time


class FrameListener(Listener):
    """A model that carries caches sees each sample once. Any other sees windows."""

    def __init__(self, model: AcousticModel, decoder: Any, stream: Stream) -> None:
        super().__init__()
        self._model, self._decoder, self._stream = model, decoder, stream
        self._step = max(round(STEP_SECONDS / model.frame_seconds), 1)
        self._parts, self._first_sample, self._end_sample = [torch.zeros(0)], 0, 0
        self._level = LevelStream(model.sample_rate) if model.needs_usual_level else None
        self._scored = 0
        self._scores: deque[Tensor] = deque()
        self._frame_stream = model.open_stream()
        self._odd_frames: list[Tensor] = []  # of the frame stream; fewer than a step
        self._is_flushed = False
        self._partial: Partial | None = None  # made when it is asked for

    def feed(self, samples: Tensor) -> None:
        self._keep(self._level.feed(samples) if self._level else samples)

    def _keep(self, samples: Tensor) -> None:
        self._parts.append(samples)
        self._end_sample += len(samples)

    @classmethod
    def advance(cls, listeners: Sequence[Self]) -> None:
        for listener in listeners:
            if listener.is_closed and listener._level:
                listener._keep(listener._level.feed(torch.zeros(0), is_last=True))
            listener._score_with_caches()
        cls._search(listeners)
        while windows := [(x, window) for x in listeners if (window := x._next_window())]:
            model, device = listeners[0]._model, listeners[0]._decoder.device
            scored = model([samples.to(device) for _, (samples, _, _) in windows])
            for (listener, (_, first, end)), scores in zip(windows, scored, strict=True):
                listener._scores.extend(scores[first:end].split(listener._step))
            cls._search(listeners)
        for listener in listeners:
            if listener.is_closed and listener._stream.frames:
                listener._end_utterance()

    def partial(self) -> Partial:
        if not self._stream.frames:
            return Partial([], 0, False)
        if self._partial is None:
            partial = self._stream.partial()
            self._partial = replace(partial, words=[shifted(x, self._start) for x in partial.words])
        return self._partial

    @property
    def _start(self) -> float:
        """When the utterance that is under way began."""
        return self._stream.start_frame * self._model.frame_seconds

    @classmethod
    def _search(cls, listeners: Sequence[Self]) -> None:
        """Takes the scores that are waiting, a step at a time."""
        while going := [listener for listener in listeners if listener._scores]:
            for listener in going:
                listener._stream.feed(listener._scores.popleft())
            going[0]._decoder.advance([listener._stream for listener in going])
            for listener in going:
                listener._partial = None
                if listener._stream.has_endpoint():
                    listener._end_utterance()

    def _score_with_caches(self) -> None:
        """Only whole steps go on, so that endpoints do not depend on how the audio was divided."""
        if self._frame_stream is None or self._is_flushed:
            return
        if len(self._parts) == 1 and not self.is_closed:
            return
        new = [self._frame_stream.feed(torch.cat(self._parts))]
        self._parts = [torch.zeros(0)]
        if self.is_closed:
            new.append(self._frame_stream.finish())
            self._is_flushed = True
        elif not len(new[0]):
            return
        frames = torch.cat([*self._odd_frames, *new])
        ready = len(frames) if self.is_closed else len(frames) // self._step * self._step
        self._odd_frames = [frames[ready:]]
        if ready:
            self._scores.extend(frames[:ready].split(self._step))

    def _next_window(self) -> tuple[Tensor, int, int] | None:
        """Its samples, and the frames to keep of its scores. Audio that none will need is
        dropped."""
        if self._frame_stream is not None:
            return None
        model, (before, after) = self._model, self._model.context_frames
        heard = int(self._end_sample / model.frame_samples)
        ready = heard + 1 if self.is_closed else (heard - after) // self._step * self._step
        end = min(ready, self._scored + model.window_frames // self._step * self._step)
        if end <= self._scored:
            return None
        first = max(self._scored - before, 0)
        first_sample, end_sample = (round(x * model.frame_samples) for x in (first, end + after))
        whole = self._parts[0] if len(self._parts) == 1 else torch.cat(self._parts)
        self._parts, self._first_sample = [whole[first_sample - self._first_sample :]], first_sample
        kept, self._scored = (self._scored - first, end - first), end
        return self._parts[0][: end_sample - first_sample], *kept

    def _end_utterance(self) -> None:
        start = self._start
        heard = max(self._end_sample / self._model.sample_rate - start, 0.0)
        seconds = min(self._stream.frames * self._model.frame_seconds, heard)
        self.ended.append(EndedUtterance(self._stream.finish(), start, seconds))
