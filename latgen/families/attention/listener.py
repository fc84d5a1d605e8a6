"""A live stream. The voice detector ends each utterance, and only then does the model hear it."""

from collections.abc import Sequence
from typing import Self

import numpy as np
import torch
from torch import Tensor

from latgen import defaults
from latgen.families.attention.cuts import MARGIN, best_cut, speech_runs
from latgen.families.attention.model import AttentionModel
from latgen.families.attention.parts import Part, Segment
from latgen.families.attention.recordings import Recordings
from latgen.families.attention.voice import STEP_SECONDS, VoiceDetector
from latgen.families.family import EndedUtterance, Listener
from latgen.graph.hotwords import Hotwords, as_phrases
from latgen.search.attention_decoder import AttentionDecoder
from latgen.search.core.stream import Partial
from latgen.stopwatch import Stopwatch


class VoiceListener(Listener):
    """Its times count the detector's steps, from the first one that it still holds."""

    def __init__(
        self,
        model: AttentionModel,
        decoder: AttentionDecoder,
        name: str,
        *,
        hotwords: Hotwords | None = None,
        endpoint_seconds: float = defaults.ENDPOINT_SECONDS,
        max_seconds: float = defaults.UTTERANCE_SECONDS,
    ) -> None:
        super().__init__()
        if not (endpoint_seconds > 0 and max_seconds > 0):
            raise ValueError("endpoint_seconds and max_seconds must be positive")
        self._model, self._decoder, self._name = model, decoder, name
        self._phrases = as_phrases(hotwords)
        decoder([], hotwords=self._phrases)  # names any fault in them before audio comes
        self._longest = max(int(min(max_seconds, model.longest_seconds) / STEP_SECONDS) - 1, 3)
        self._pause = max(round(min(endpoint_seconds / STEP_SECONDS, self._longest)), 1)
        self._detector = VoiceDetector(model.sample_rate)
        self._samples, self._chances = torch.zeros(0), np.zeros(0, np.float32)
        self._dropped = 0  # steps

    def feed(self, samples: Tensor) -> None:
        self._samples = torch.cat([self._samples, samples])
        self._chances = np.concatenate([self._chances, self._detector.feed(samples)])

    @classmethod
    def advance(cls, listeners: Sequence[Self]) -> None:
        for phrases in dict.fromkeys(listener._phrases for listener in listeners):
            alike = [listener for listener in listeners if listener._phrases == phrases]
            ended = [(x, *utterance) for x in alike for utterance in iter(x._take, None)]
            if not ended:
                continue
            model, decoder = alike[0]._model, alike[0]._decoder
            parts = [part._replace(recording=i) for i, (_, _, part) in enumerate(ended)]
            names = [listener._name for listener, _, _ in ended]
            segments = [Segment(x, 0, model.frames_of(len(x.samples))) for x in parts]
            lattice = Recordings(model, decoder, names, phrases, Stopwatch()).search(segments)
            for i, (listener, start, part) in enumerate(ended):
                seconds = len(part.samples) / model.sample_rate
                listener.ended.append(EndedUtterance(lattice[i], start, seconds))

    def partial(self) -> Partial:
        return Partial([], 0, False)

    def _take(self) -> tuple[float, Part] | None:
        """The next utterance that has ended: its start in seconds, and its audio."""
        runs = speech_runs(self._chances)
        if not runs:
            self._drop(max(len(self._chances) - self._longest, 0))
            return None
        silence = max(runs[0][0] - MARGIN, 0)
        end = self._endpoint(runs, silence + self._longest)
        if end is None:
            return None
        self._drop(silence)
        start, chances = self._dropped * STEP_SECONDS, self._chances[: end - silence]
        is_cut_off = len(chances) < len(self._chances)
        return start, Part(0, self._drop(end - silence), chances, is_cut_off)

    def _endpoint(self, runs: Sequence[tuple[int, int]], limit: int) -> int | None:
        heard = len(self._chances)
        nexts = [*(first for first, _ in runs[1:]), heard]
        for (_, end), following in zip(runs, nexts, strict=True):
            if following - end >= self._pause and end + self._pause <= limit:
                return end + min(MARGIN, self._pause)
        if heard >= limit:
            return best_cut(self._chances[:limit], limit - 2 * self._longest // 3, limit - 1)
        return heard if self.is_closed else None

    def _drop(self, steps: int) -> Tensor:
        """Forgets the first steps, and returns their samples."""
        per_step = STEP_SECONDS * self._model.sample_rate
        count = round((self._dropped + steps) * per_step) - round(self._dropped * per_step)
        dropped, self._samples = self._samples[:count], self._samples[count:]
        self._chances = self._chances[steps:]
        self._dropped += steps
        return dropped
