"""The features of each family of exports, as the package that defines its layout computes them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch.nn import functional

from latgen.acoustic.onnx.bands import BandFiller
from latgen.acoustic.onnx.session import import_extra

SAMPLE_RATE = 16_000
HOP = 160  # samples from one frame of features to the next

_BLOCK = 10 * SAMPLE_RATE  # kaldi-native-fbank takes a list of floats, which must not grow large
_DEVIATION_FLOOR = 1e-5
_NEMO_LOG_GUARD = 2.0**-24  # added before the logarithm, where Kaldi has a floor


@dataclass(frozen=True)
class Fbank:
    """Kaldi's log filterbanks. The defaults are those of icefall, which trains the Zipformers."""

    bins: int = 80
    low_hz: float = 20.0
    high_hz: float = -400.0  # zero or less counts from the Nyquist frequency
    window: str = "povey"
    removes_offset: bool = True
    has_slaney_filters: bool = False
    normalizes: bool = False  # each bin over the utterance, after NeMo's kind of logarithm

    def __call__(self, samples: np.ndarray) -> np.ndarray:
        """[samples] -> [frames, bins]."""
        stream = FbankStream(self)
        frames = np.concatenate([stream.feed(samples), stream.finish()])
        return _normalized(np.log(frames + _NEMO_LOG_GUARD), 0) if self.normalizes else frames


class FbankStream:
    """`Fbank` for samples as they come. If it normalizes, this gives the energies for that.
    Otherwise it fills any empty upper bands."""

    def __init__(self, fbank: Fbank) -> None:
        library = import_extra("kaldi_native_fbank")
        options = library.FbankOptions()
        frame, mel = options.frame_opts, options.mel_opts
        frame.dither, frame.snip_edges = 0.0, False
        frame.window_type = fbank.window
        frame.remove_dc_offset = fbank.removes_offset
        mel.num_bins = fbank.bins
        mel.low_freq, mel.high_freq = fbank.low_hz, fbank.high_hz
        mel.is_librosa = fbank.has_slaney_filters
        options.use_log_fbank = not fbank.normalizes
        self._computer: Any = library.OnlineFbank(options)
        self._bins, self._taken = fbank.bins, 0
        self._fill = None if fbank.normalizes else BandFiller()

    def feed(self, samples: np.ndarray) -> np.ndarray:
        """[samples] -> the frames that they complete, [frames, bins]."""
        for first in range(0, len(samples), _BLOCK):
            self._computer.accept_waveform(SAMPLE_RATE, samples[first : first + _BLOCK].tolist())
        return self._take()

    def finish(self) -> np.ndarray:
        self._computer.input_finished()
        return self._take()

    def _take(self) -> np.ndarray:
        ready = range(self._taken, self._computer.num_frames_ready)
        frames = np.array([self._computer.get_frame(i) for i in ready], np.float32)
        self._computer.pop(len(ready))
        self._taken += len(ready)
        frames = frames.reshape(-1, self._bins)
        return self._fill(frames) if self._fill else frames


@dataclass(frozen=True)
class NemoMel:
    """NeMo's own log-mel spectrogram, with each bin normalized over the utterance."""

    bins: int

    _FFT, _WINDOW, _PREEMPHASIS = 512, 400, 0.97

    def __call__(self, samples: np.ndarray) -> np.ndarray:
        """[samples] -> [frames, bins]."""
        waveform = torch.tensor(samples)
        emphasized = waveform - self._PREEMPHASIS * functional.pad(waveform[:-1], (1, 0))
        spectrum = torch.stft(
            emphasized,
            self._FFT,
            HOP,
            self._WINDOW,
            torch.hann_window(self._WINDOW, periodic=False),
            pad_mode="constant",
            return_complex=True,
        )
        energies = self._filters @ spectrum[:, : len(samples) // HOP].abs().square()
        return _normalized((energies + _NEMO_LOG_GUARD).log().T.numpy(), 1)

    @cached_property
    def _filters(self) -> torch.Tensor:
        """[bins, frequencies]."""
        library = import_extra("kaldi_native_fbank")
        mel = library.MelBanksOptions()
        mel.num_bins, mel.is_librosa = self.bins, True
        mel.low_freq = mel.high_freq = 0
        return torch.tensor(library.MelBanks(mel, library.FrameExtractionOptions()).get_matrix())


def _normalized(frames: np.ndarray, ddof: int) -> np.ndarray:
    wide = frames.astype(np.float64)
    deviations = wide.std(0, ddof=ddof) + _DEVIATION_FLOOR
    return ((wide - wide.mean(0)) / deviations).astype(np.float32)
