"""Keeps a beam search from finding words in a streaming transducer's pauses.

Soon after a sentence, such a model expects the next, and spreads much of each frame's probability
over the words that might begin it. None of them beats the blank, but one of them can beat a run of
blanks. So the frames of a pause are marked in a last column, and there a blank is sure wherever it
is the likeliest choice. Greedy decoding is not affected.
"""

import numpy as np
from torch import Tensor, nn

from latgen.acoustic.onnx.bands import DecayingPeaks

_LEAST_DROP = 8.0  # in natural logs of energy, from the speech to a pause: 35 dB
_DECAY = 0.002  # of the speech's peak, for each frame of features
_LEAST_FRAMES = 16  # of features; a word's last token may come so long after its sound
_SURE = 50.0  # added to a blank's logit


class PauseFinder:
    """For one recording's frames of features, in order."""

    def __init__(self) -> None:
        self._peaks = DecayingPeaks(_DECAY)
        self._quiet_frames = 0

    def __call__(self, features: np.ndarray) -> np.ndarray:
        """Log filterbanks [frames, bins] -> bool [frames]: which lie well into a pause."""
        if not len(features):
            return np.zeros(0, bool)
        loudest = features.max(1, keepdims=True)
        is_quiet = (loudest < self._peaks(loudest) - _LEAST_DROP)[:, 0]
        places = np.arange(len(features))
        last_sound = np.maximum.accumulate(np.where(is_quiet, -1 - self._quiet_frames, places))
        quiet_frames = places - last_sound
        self._quiet_frames = int(quiet_frames[-1])
        return np.asarray(quiet_frames >= _LEAST_FRAMES)


class PauseJoiner(nn.Module):
    """A joiner of frames [n, width], which also takes them with their marks, [n, width + 1]."""

    def __init__(self, joiner: nn.Module, width: int, blank: int) -> None:
        super().__init__()
        self.joiner, self._width, self._blank = joiner, width, blank

    def forward(self, frames: Tensor, rows: Tensor) -> Tensor:
        logits = self.joiner(frames[:, : self._width], rows)
        is_pause = frames[:, self._width :].any(1)
        is_sure = is_pause & (logits.argmax(1) == self._blank)
        logits[is_sure, self._blank] += _SURE
        return logits
