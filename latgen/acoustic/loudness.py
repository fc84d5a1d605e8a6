"""Brings quiet speech up to a usual level, for models whose features depend on the level.

Speech at a usual level keeps its very samples. The gain follows the speech, so one loud click or
one loud speaker does not decide for a whole recording, and a pause is not turned up on its own.
"""

from collections import deque

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor

_BLOCK_SECONDS = 0.1
_REACH = 40  # blocks on either side that a block's level is judged from
_LOUD_BLOCKS = 3  # the level is that of the third loudest block, so a click does not count
_TRIAL_BLOCKS = 15  # a stream's first quiet sound is judged so much later
_HELD_BLOCKS = 2 * _TRIAL_BLOCKS

# In decibels, where a power of 1 is 0.
_USUAL = -20.0
_QUIET, _VERY_QUIET = -30.0, -36.0  # between these, the gain sets in
_TOO_LOUD = 0.0  # only floats that were scaled like integers get there
_CEILING = -8.0  # no block is lifted above this
_SILENCE = -140.0
_LEAST_CONTRAST = 15.0  # between speech and its gaps; a steady noise has less


def levelled(samples: Tensor, sample_rate: int) -> Tensor:
    """A whole recording, [samples] -> [samples]."""
    if not len(samples):
        return samples
    size = round(_BLOCK_SECONDS * sample_rate)
    powers = _powers(samples, size)
    padded = np.pad(powers, _REACH, constant_values=_SILENCE)
    levels, has_speech = _levels(sliding_window_view(padded, 2 * _REACH + 1))
    wanted, is_peak = _wanted_gains(levels), has_speech & (powers >= levels)
    before = _at_last_peak(wanted, is_peak)
    after = _at_last_peak(wanted[::-1], is_peak[::-1])[::-1]
    # A peak's gain holds only as far as the blocks around have room for it.
    room = np.minimum(wanted, np.maximum(_CEILING - powers, 0.0))
    gains = np.minimum(np.maximum(before, after), room)
    return _amplified(samples, size, gains, gains[0])


class LevelStream:
    """`levelled` for samples as they come. The result does not depend on how they are divided.

    The gain follows the past alone, which adds no delay. But a breath and the onset of quiet speech
    look alike, so samples are held back until the first speech has shown its level.
    """

    def __init__(self, sample_rate: int) -> None:
        self._size = round(_BLOCK_SECONDS * sample_rate)
        self._waiting = torch.zeros(0)  # less than a block
        self._held: deque[tuple[Tensor, float]] = deque()  # blocks, with their powers
        self._powers = np.full(_REACH + 1, _SILENCE)
        self._peak_gain = self._gain = 0.0
        self._blocks_since_sound = 0
        self._knows_level = False

    def feed(self, samples: Tensor, is_last: bool = False) -> Tensor:
        """[samples] -> those that are ready, or at the end all that are left."""
        samples = torch.cat([self._waiting, samples])
        whole = len(samples) if is_last else len(samples) // self._size * self._size
        self._waiting = samples[whole:].clone()
        ready = [samples[:0]]
        for first in range(0, whole, self._size):
            self._hear(samples[first : first + self._size])
            ready += self._release(0 if self._knows_level else _HELD_BLOCKS)
        return torch.cat([*ready, *self._release(0)] if is_last else ready)

    def _hear(self, block: Tensor) -> None:
        (power,) = _powers(block, self._size)
        self._held.append((block, power))
        self._powers = np.append(self._powers[1:], power)
        (level,), (has_speech,) = _levels(self._powers[None])
        wanted = float(_wanted_gains(level))
        # The first speech may show its gaps only after its peaks have passed.
        is_peak = has_speech and (power >= level or not self._knows_level)
        self._peak_gain = wanted if is_peak else min(self._peak_gain, wanted)
        if is_peak or self._blocks_since_sound:
            self._blocks_since_sound += 1
        self._knows_level |= wanted <= 0 or self._blocks_since_sound > _TRIAL_BLOCKS

    def _release(self, keep: int) -> list[Tensor]:
        """All held blocks but the last `keep`."""
        blocks = []
        while len(self._held) > keep:
            block, power = self._held.popleft()
            gain = min(self._peak_gain, max(_CEILING - power, 0.0))
            blocks.append(_amplified(block, self._size, np.array([gain]), self._gain))
            self._gain = gain
        return blocks


def _powers(samples: Tensor, size: int) -> np.ndarray:
    """Of each block, without any constant offset. The last block may be short."""
    values = samples.detach().cpu().numpy()
    whole = len(values) // size * size
    powers = values[:whole].reshape(-1, size).var(1)
    if whole < len(values):
        powers = np.append(powers, values[whole:].var())
    with np.errstate(divide="ignore"):
        return np.maximum(10 * np.log10(powers.astype(np.float64)), _SILENCE)


def _levels(windows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Powers [windows, blocks] -> each one's level, and whether it rises and falls like speech."""
    levels = np.sort(windows)[:, -_LOUD_BLOCKS]
    gaps = np.sort(np.where(windows > _SILENCE, windows, np.inf))[:, _LOUD_BLOCKS - 1]
    return levels, levels - gaps >= _LEAST_CONTRAST


def _wanted_gains(levels: np.ndarray) -> np.ndarray:
    shares = np.where(levels > _TOO_LOUD, 1.0, np.interp(levels, [_VERY_QUIET, _QUIET], [1.0, 0.0]))
    return np.asarray(shares * (_USUAL - levels))


def _at_last_peak(gains: np.ndarray, is_peak: np.ndarray) -> np.ndarray:
    """For each block, the gain of the last peak up to it, or 0 if there is none."""
    return np.append(0.0, gains[is_peak])[is_peak.cumsum()]


def _amplified(samples: Tensor, size: int, gains: np.ndarray, previous: float) -> Tensor:
    """A gain rises in the course of its block, and falls at once."""
    if not (gains.any() or previous):
        return samples
    ends = 10 ** (gains / 20)
    starts = 10 ** (np.minimum(np.append(previous, gains[:-1]), gains) / 20)
    factors = np.outer((ends - starts).astype(np.float32), np.arange(size, dtype=np.float32) / size)
    factors += starts.astype(np.float32)[:, None]
    return samples * torch.from_numpy(factors.ravel()[: len(samples)]).to(samples.device)
