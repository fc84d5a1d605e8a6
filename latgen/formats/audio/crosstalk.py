"""Notices when mixing a recording's channels would lay one sound over another."""

import logging

import numpy as np

from latgen.errors import StrPath

_log = logging.getLogger(__name__)

_WINDOW_SECONDS = 0.1
_MOST_CHANNELS = 8  # only the first are compared
_LOUD_QUANTILE = 0.95
_LEAST_SECONDS = 0.5
_MOST_CORRELATION = 0.5
# In decibels.
_ACTIVE_RANGE = 20.0  # below a channel's own loud windows
_SPEAKER_REACH, _NOISE_REACH = 40.0, 15.0  # below the loudest channel
_STEADY = 3.0  # the most that a noise's level deviates
_LEAST_SPREAD = 10.0  # of the difference in level; two microphones on one speaker rise together


class Crosstalk:
    """Give it all of a recording's blocks, and then call `warn`."""

    def __init__(self, name: StrPath) -> None:
        self._name = name
        self._waiting: list[np.ndarray] = []
        self._products: list[np.ndarray] = []  # each [windows, channels, channels]

    def add(self, rate: int, block: np.ndarray) -> None:
        """float [frames, channels]."""
        if block.shape[1] == 1:
            return
        samples = np.concatenate([*self._waiting, block[:, :_MOST_CHANNELS]])
        size = round(_WINDOW_SECONDS * rate)
        whole = len(samples) // size * size
        self._waiting = [samples[whole:]]
        if whole:
            windows = np.ascontiguousarray(
                samples[:whole].reshape(-1, size, samples.shape[1]).swapaxes(1, 2)
            )
            windows -= windows.mean(2, keepdims=True)
            self._products.append(windows @ windows.swapaxes(1, 2))

    def seconds(self) -> float:
        """For how long two channels have different sounds at once."""
        if not self._products:
            return 0.0
        products = np.concatenate(self._products).astype(np.float64)
        powers = products.diagonal(axis1=1, axis2=2) + 1e-20
        levels = 10 * np.log10(powers)
        loud = np.quantile(levels, _LOUD_QUANTILE, axis=0)
        # A speaker may be faint. A steady noise matters only if it is about as loud as the speech.
        reach = np.where(levels.std(0) < _STEADY, _NOISE_REACH, _SPEAKER_REACH)
        is_active = (levels > loud - _ACTIVE_RANGE) & (loud > loud.max() - reach)
        clashes = np.zeros(len(levels), bool)
        for a, b in zip(*np.triu_indices(len(loud), 1), strict=True):
            correlations = np.abs(products[:, a, b]) / np.sqrt(powers[:, a] * powers[:, b])
            differences = (levels[:, a] - levels[:, b])[is_active[:, a] | is_active[:, b]]
            if len(differences) and np.ptp(np.quantile(differences, [0.2, 0.8])) >= _LEAST_SPREAD:
                clashes |= is_active[:, a] & is_active[:, b] & (correlations < _MOST_CORRELATION)
        return float(clashes.sum() * _WINDOW_SECONDS)

    def warn(self) -> None:
        if (seconds := self.seconds()) >= _LEAST_SECONDS:
            _log.warning(
                f"{self._name}: its channels have different sounds at once for {seconds:.1f} s, and"
                " mixing them may hide speech; 'transcribe --split channels' takes them apart"
            )
