"""Recognizes audio as it comes."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import soxr
import torch
from torch import Tensor

from latgen.families.family import EndedUtterance, Listener
from latgen.formats.audio.files import check_rate, convert_chunk
from latgen.lattice import Lattice, Transcript
from latgen.lattice.transcript import shifted
from latgen.search.core.stream import Partial


class AudioStream:
    """Made by `Recognizer.stream`. Times count from the stream's start, but those in a transcript's
    lattice from its utterance's."""

    def __init__(
        self,
        name: str,
        listener: Listener,
        sample_rate: int,
        model_rate: int,
        finish_utterance: Callable[[Lattice, float], Transcript],
    ) -> None:
        check_rate(sample_rate, name)
        self.id, self._listener, self._finish_utterance = name, listener, finish_utterance
        self._resampler = None
        if sample_rate != model_rate:
            self._resampler = soxr.ResampleStream(sample_rate, model_rate, 1)
        self._utterances = 0
        self._done: list[Transcript] = []

    def feed(self, audio: np.ndarray | Tensor) -> None:
        """[samples] or [samples, channels], floats or integer PCM. They wait for the next call that
        wants results."""
        if self._listener.is_closed:
            raise ValueError("the stream has finished")
        self._pass_on(convert_chunk(audio, self.id))

    def partial(self) -> Partial:
        """The first pass's words of the utterance that is under way."""
        advance([self])
        return self._listener.partial()

    def take(self) -> list[Transcript]:
        """The utterances that have ended since the last call."""
        advance([self])
        done, self._done = self._done, []
        return done

    def finish(self) -> list[Transcript]:
        """Ends the stream. Returns the utterances that have not been taken."""
        if self._resampler and not self._listener.is_closed:
            self._pass_on(np.zeros(0, np.float32), is_last=True)
        self._listener.is_closed = True
        return self.take()

    def _pass_on(self, samples: np.ndarray, is_last: bool = False) -> None:
        if self._resampler:
            samples = self._resampler.resample_chunk(samples, last=is_last)
        self._listener.feed(torch.tensor(samples))

    def _transcribe(self, utterance: EndedUtterance) -> None:
        """An utterance with no words is dropped, and takes no number."""
        name = f"{self.id}-{self._utterances + 1:06}"
        lattice = replace(utterance.lattice, ids=(name,))
        transcript = self._finish_utterance(lattice, utterance.seconds)
        if transcript.words:
            self._utterances += 1
            words = [shifted(word, utterance.start) for word in transcript.words]
            self._done.append(replace(transcript, start=round(utterance.start, 3), words=words))


@torch.no_grad()
def advance(streams: Sequence[AudioStream]) -> None:
    """The streams of one recognizer share each call of the network and of the search."""
    if not streams:
        return
    listeners = [stream._listener for stream in streams]
    type(listeners[0]).advance(listeners)
    for stream in streams:
        while stream._listener.ended:
            stream._transcribe(stream._listener.ended.pop(0))
