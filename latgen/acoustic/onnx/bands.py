"""Fills the empty upper bands of narrow-band speech, such as a telephone's.

A model that was trained on wide-band speech has never seen those bands at the floor, and loses most
words. A steady, faint level there is as good as a guess at the missing sound, and often better.
The bands are judged from the features, since a file at 16 kHz may have been 8 kHz before.
"""

import numpy as np

# In natural logs of a band's energy, for speech at a usual level.
_FILL = -9.0
_EMPTY = -11.5  # a band that stays below this holds only rounding noise
_LEAST_DROP = 9.0  # from the loudest band to an empty one
_DECAY = 0.01  # of a band's peak, for each frame

_FEWEST_EMPTY = 0.08  # of the bands; many codecs cut off the very highest
_LOWEST_EMPTY = 0.65  # of the way up the bands, which is about 3 kHz
_SLOPE_BANDS = 3  # below the empty ones, which the low-pass filter has weakened


class DecayingPeaks:
    """The highest value so far in each column, less `decay` for each row since then."""

    def __init__(self, decay: float) -> None:
        self._decay, self._rows = decay, 0
        self._highest: np.ndarray | float = -np.inf

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """The next rows, at least one, [rows, columns] -> [rows, columns]."""
        ramp = self._decay * np.arange(self._rows, self._rows + len(values))[:, None]
        highest = np.maximum(np.maximum.accumulate(values + ramp), self._highest)
        self._highest, self._rows = highest[-1], self._rows + len(values)
        return np.asarray(highest - ramp)


class BandFiller:
    """For one recording's frames, in order. Those of wide-band speech come out unchanged."""

    def __init__(self) -> None:
        self._peaks = DecayingPeaks(_DECAY)

    def __call__(self, frames: np.ndarray) -> np.ndarray:
        """Log filterbanks [frames, bins] -> the same shape."""
        if not len(frames):
            return frames
        bins, peaks = frames.shape[1], self._peaks(frames)
        lowest = round(_LOWEST_EMPTY * bins)
        # The lowest bands are left out, because a hum alone must not count as speech.
        limits = np.minimum(peaks[:, bins // 4 :].max(1, keepdims=True) - _LEAST_DROP, _EMPTY)
        empty = np.logical_and.accumulate((peaks[:, lowest:] < limits)[:, ::-1], 1).sum(1)
        first_filled = np.where(empty >= _FEWEST_EMPTY * bins, bins - empty - _SLOPE_BANDS, bins)
        is_filled = np.arange(bins) >= first_filled[:, None]
        return np.where(is_filled, np.maximum(frames, np.float32(_FILL)), frames)
