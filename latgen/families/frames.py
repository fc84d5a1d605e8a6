"""What the families whose search goes frame by frame have in common."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from latgen import progress
from latgen.acoustic.long_audio import score_recordings
from latgen.families.family import Family, Listener, Model
from latgen.families.frame_listener import FrameListener
from latgen.graph.hotwords import Phrases
from latgen.lattice import Lattice
from latgen.stopwatch import Stopwatch

_SHORTEST_SECONDS, _LONGEST_SECONDS = 5.0, 35.0  # of a part
_MODEL_SHARE = 0.8  # of the time, roughly, for showing progress
_PAUSE_SECONDS = 0.4  # a shorter gap between tokens may lie inside a word


class FrameFamily(Family[Model]):
    @abstractmethod
    def is_spoken(self, frames: Tensor, decoder: Any) -> np.ndarray:
        """[frames, width] -> bool [frames]: which may hold a token."""

    def search(
        self,
        recordings: Sequence[Tensor],
        ids: Sequence[str],
        decoder: Any,
        hotwords: Phrases,
        watch: Stopwatch,
    ) -> tuple[Lattice, list[int]]:
        with watch("acoustic model"), progress.stage(_MODEL_SHARE):
            encoded = self.encode(recordings, decoder.device)
        with watch("first pass"):
            parts = [self.cut(whole, decoder) for whole in encoded]
            names = [name for name, own in zip(ids, parts, strict=True) for _ in own]
            everything = [part for own in parts for part in own]
            return decoder(everything, ids=names, hotwords=hotwords), [len(own) for own in parts]

    def encode(self, recordings: Sequence[Tensor], device: torch.device) -> list[Tensor]:
        """Waveforms of any length, each [samples] -> frames, each [frames, width], on `device`."""
        return score_recordings(self.model, recordings, device)

    def cut(self, frames: Tensor, decoder: Any) -> list[Tensor]:
        """Into parts of a sentence's length, in the middle of the longest pauses."""
        frame_seconds = self.model.frame_seconds
        shortest, longest = (
            round(x / frame_seconds) for x in (_SHORTEST_SECONDS, _LONGEST_SECONDS)
        )
        if len(frames) <= longest:
            return [frames]
        spoken = np.flatnonzero(self.is_spoken(frames, decoder))
        gaps = np.diff(spoken)
        is_pause = gaps * frame_seconds >= _PAUSE_SECONDS
        middles, gaps = (spoken[:-1] + gaps // 2)[is_pause], gaps[is_pause]
        cuts = [0]
        while len(frames) - cuts[-1] > longest:
            first, end = middles.searchsorted([cuts[-1] + shortest, cuts[-1] + longest])
            if first == len(middles):
                break
            cuts.append(int(middles[first + gaps[first : max(end, first + 1)].argmax()]))
        return list(frames.tensor_split(cuts[1:]))

    def listen(self, decoder: Any, name: str, **options: Any) -> Listener:
        return FrameListener(self.model, decoder, decoder.stream(id=name, **options))
