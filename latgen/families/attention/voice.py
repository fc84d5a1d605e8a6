"""Silero's voice detector."""

from functools import cache
from typing import Any

import numpy as np
import soxr
import torch
from torch import Tensor

from latgen.pretrained import require

_RATE, _STEP, _CONTEXT = 16_000, 512, 64  # its own rate, and its samples in and before a step
STEP_SECONDS = _STEP / _RATE
_STEPS_AT_ONCE = 512
_STATE_SHAPE = 1, 1, 128
_USUAL_PEAK, _MOST_GAIN = 0.5, 100.0


@cache
def load_detector() -> Any:
    threads = torch.get_num_threads()  # importing the package sets this to 1
    try:
        require("onnxruntime", "the voice detector")
        return require("silero_vad", "the voice detector").load_silero_vad(sequence=True).session
    finally:
        torch.set_num_threads(threads)


class VoiceDetector:
    """One recording. However its samples are divided, the results are the same."""

    def __init__(self, sample_rate: int, gain: float = 1.0) -> None:
        self._gain = gain
        self._resampler = None
        if sample_rate != _RATE:
            self._resampler = soxr.ResampleStream(sample_rate, _RATE, 1)
        self._waiting = np.zeros(_CONTEXT, np.float32)
        self._state = [np.zeros(_STATE_SHAPE, np.float32)] * 2

    def feed(self, samples: Tensor) -> np.ndarray:
        """[samples] -> the chance of speech in each step that they complete."""
        blocks = samples.split(_STEPS_AT_ONCE * _STEP)
        return np.concatenate([self._feed_block(block) for block in blocks])

    def _feed_block(self, samples: Tensor) -> np.ndarray:
        new = self._gain * samples.float().cpu().numpy()
        if self._resampler:
            new = self._resampler.resample_chunk(new)
        waiting = np.concatenate([self._waiting, new])
        count = (len(waiting) - _CONTEXT) // _STEP
        self._waiting = waiting[count * _STEP :]
        if not count:
            return np.zeros(0, np.float32)
        steps = np.lib.stride_tricks.sliding_window_view(waiting, _CONTEXT + _STEP)[::_STEP]
        inputs = {"input": steps.copy(), "h": self._state[0], "c": self._state[1]}
        chances, *self._state = load_detector().run(["speech_probs", "hn", "cn"], inputs)
        return chances.reshape(-1)


def speech_chances(samples: Tensor, sample_rate: int) -> np.ndarray:
    """For each step of a whole recording. A quiet one is made louder, or it would seem empty."""
    if not len(samples):
        return np.zeros(0, np.float32)
    peak = max(float(samples.max()), -float(samples.min()), _USUAL_PEAK / _MOST_GAIN)
    return VoiceDetector(sample_rate, gain=max(_USUAL_PEAK / peak, 1.0)).feed(samples)
