"""Audio to frames: a transducer's encoder, or the whole of a CTC model."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from latgen import progress
from latgen.acoustic.model import FrameStream
from latgen.acoustic.onnx.caches import Caches
from latgen.acoustic.onnx.features import HOP, SAMPLE_RATE, Fbank, FbankStream, NemoMel
from latgen.acoustic.onnx.pauses import PauseFinder
from latgen.acoustic.onnx.session import Session
from latgen.errors import InputError

_SHORTEST_SAMPLES = SAMPLE_RATE // 2  # less may not fill a model's first convolutions
_REPORT_SAMPLES = 10 * SAMPLE_RATE  # progress is told after so many
_PROBE_FRAMES = 96  # of features; a multiple of every usual subsampling
_DELAY_FRAMES = 35  # of features; a streaming model gives a word about so long after its end


class Encoder(nn.Module):
    """Waveforms, each [samples] -> frames, each [frames, width]. A frame stands for `subsampling`
    frames of features."""

    session: Session
    width: int
    subsampling: int
    marks_pauses = False  # if true, frames have one more column; see `pauses`

    def open_stream(self) -> FrameStream | None:
        return None

    def no_frames(self) -> Tensor:
        return torch.zeros(0, self.width + int(self.marks_pauses), device=self.session.device)


class OfflineEncoder(Encoder):
    """Takes features and their number. NeMo's has time as the last axis of its features, and its
    transducers' as the last axis of their frames too.

    Waveforms go one at a time, since padding and int8 scales would let one change another.
    """

    def __init__(
        self,
        session: Session,
        features: Fbank | NemoMel,
        *,
        takes_time_last: bool = False,
        gives_time_last: bool = False,
    ) -> None:
        super().__init__()
        self.session, self._features = session, features
        self._takes_time_last, self._gives_time_last = takes_time_last, gives_time_last
        probe = np.zeros((2 * _PROBE_FRAMES, features.bins), np.float32)
        short, long = self._encode(probe[:_PROBE_FRAMES]), self._encode(probe)
        if len(long) <= len(short):
            raise InputError("gives no more frames for more audio", session.path)
        self.width = long.shape[1]
        self.subsampling = round(_PROBE_FRAMES / (len(long) - len(short)))

    def forward(self, waveforms: Sequence[Tensor]) -> list[Tensor]:
        return [self._frames_of(waveform.detach().cpu().numpy()) for waveform in waveforms]

    def _frames_of(self, samples: np.ndarray) -> Tensor:
        if not samples.any():
            return self.no_frames()  # normalized, digital silence would look like a sound
        padded = np.pad(samples, (0, max(0, _SHORTEST_SAMPLES - len(samples))))
        return self.session.tensor(self._encode(self._features(padded)))

    def _encode(self, features: np.ndarray) -> np.ndarray:
        batch = (features.T if self._takes_time_last else features)[None]
        output, *others = self.session.run([batch, np.array([len(features)])])
        frames = _only_utterance(output, self.session)
        frames = frames.T if self._gives_time_last else frames
        has_length = others and others[0].shape == (1,)
        return frames[: int(others[0][0])] if has_length else frames


class StreamingEncoder(Encoder):
    """Takes `chunk` frames of features and its caches, gives frames and the next caches in the same
    order, and moves on by `shift` frames of features."""

    def __init__(self, session: Session, fbank: Fbank, chunk: int, shift: int) -> None:
        super().__init__()
        if len(session.input_names) != len(session.output_names):
            raise InputError("does not give back each cache that it takes", session.path)
        if shift > chunk:
            raise InputError(f"moves on by {shift} frames, but takes only {chunk}", session.path)
        session.tune_for_chunks()  # so threads take a recording each
        self.session, self.fbank = session, fbank
        self.chunk, self.shift = chunk, shift
        probe = np.zeros((1, chunk, fbank.bins), session.zeros(0).dtype)
        self._inputs = [probe, *map(session.zeros, range(1, len(session.input_names)))]
        self._outputs = session.run(self._inputs)
        frames = _only_utterance(self._outputs[0], session)
        self.width = frames.shape[1]
        self.subsampling = round(shift / len(frames))

    def open_stream(self) -> FrameStream:
        return _CachingStream(self, Caches(self.session, self._inputs, self._outputs))

    def forward(self, waveforms: Sequence[Tensor]) -> list[Tensor]:
        threads = min(torch.get_num_threads(), len(waveforms))
        frames_of = partial(self._frames_of, all_samples=max(sum(map(len, waveforms)), 1))
        if threads <= 1:
            return [frames_of(waveform) for waveform in waveforms]
        with ThreadPoolExecutor(threads) as pool:
            return list(pool.map(frames_of, waveforms))

    def _frames_of(self, waveform: Tensor, all_samples: int) -> Tensor:
        stream, frames = self.open_stream(), []
        for samples in waveform.split(_REPORT_SAMPLES):
            frames.append(stream.feed(samples))
            progress.advance(len(samples) / all_samples)
        return torch.cat([*frames, stream.finish()])


class _CachingStream:
    def __init__(self, encoder: StreamingEncoder, caches: Caches) -> None:
        self._encoder, self._caches = encoder, caches
        self._fbank = FbankStream(encoder.fbank)
        self._waiting = np.zeros((0, encoder.fbank.bins), np.float32)
        self._find_pauses = PauseFinder()
        self._needs_flush = False

    def feed(self, samples: Tensor) -> Tensor:
        self._needs_flush |= len(samples) > 0
        return self._encode(self._fbank.feed(samples.detach().cpu().numpy()))

    def finish(self) -> Tensor:
        """Silence fills the last chunk, and gives the model time to say its last word."""
        if not self._needs_flush:
            return self._encoder.no_frames()
        self._needs_flush = False
        silence = np.zeros((self._encoder.chunk + _DELAY_FRAMES) * HOP, np.float32)
        return self._encode(np.concatenate([self._fbank.feed(silence), self._fbank.finish()]))

    def _encode(self, features: np.ndarray) -> Tensor:
        encoder, outputs = self._encoder, []
        waiting = np.concatenate([self._waiting, features])
        while len(waiting) > encoder.chunk:
            frames = self._caches.step(waiting[: encoder.chunk])
            if encoder.marks_pauses:
                is_pause = self._find_pauses(waiting[: encoder.shift])
                frames = np.column_stack([frames, is_pause.reshape(len(frames), -1).all(1)])
            outputs.append(frames)
            waiting = waiting[encoder.shift :]
        self._waiting = waiting.copy()
        return encoder.session.tensor(np.concatenate(outputs)) if outputs else encoder.no_frames()


def _only_utterance(output: np.ndarray, session: Session) -> np.ndarray:
    if output.ndim != 3 or len(output) != 1 or not output.size:
        cause = (
            f"gives an output of shape {list(output.shape)}, where one utterance's frames belong"
        )
        raise InputError(cause, session.path)
    return output[0]
