"""What the recognizer needs of an acoustic model, and latgen's own network as one."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from itertools import chain
from typing import Protocol

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from latgen.acoustic import features
from latgen.acoustic.compiled import CompiledNetwork, CompiledStream, can_compile
from latgen.acoustic.network import SUBSAMPLING, Network
from latgen.precision import mixed_precision
from latgen.vocabulary.tokens import Tokens

_FRAMES_PER_BATCH = {"cpu": 6_000, "cuda": 200_000}  # on a CPU, what stays in the cache
_UTTERANCE_SECONDS, _CONTEXT_SECONDS = 20, 2


class FrameStream(Protocol):
    """One recording on its way through a model that carries caches. However the samples are
    divided, its frames are those that the model gives for the whole."""

    def feed(self, samples: Tensor) -> Tensor:
        """[samples] -> the frames that they complete, [frames, width]."""

    def finish(self) -> Tensor:
        """The last frames, [frames, width]. They may reach past the end of the audio."""


class AcousticModel(nn.Module, ABC):
    """Audio to CTC scores. Long audio is scored `window_frames` at a time, with `context_frames`
    more before and after. `separator` is as for `compile_graph`."""

    tokens: Tokens
    separator: str | None = None
    sample_rate: int
    frame_samples: float
    window_frames: int
    context_frames: tuple[int, int]
    has_exact_windows = False  # if true, windows give the scores of the whole
    needs_usual_level = False  # if true, quiet speech is turned up before the model gets it

    @property
    def frame_seconds(self) -> float:
        return self.frame_samples / self.sample_rate

    @abstractmethod
    def forward(self, waveforms: Sequence[Tensor]) -> list[Tensor]:
        """Waveforms, each [samples], on the model's device -> logits, each [frames, tokens]."""

    def open_stream(self) -> FrameStream | None:
        """None, unless the model carries caches from chunk to chunk and so needs no windows."""
        return None

    def blank_log_probs(self, frames: Tensor) -> Tensor:
        """What `forward` gives, [frames, width] -> the log-probability of no token, [frames]."""
        return frames.log_softmax(1)[:, self.tokens.blank]

    def silent_frame(self, windows: Sequence[Tensor]) -> Tensor:
        """[1, width], to stand for silence among these results of `forward`."""
        frame = windows[0].new_full((1, windows[0].shape[1]), -torch.inf)
        frame[:, self.tokens.blank] = 0
        return frame

    def _use_utterance_windows(self) -> None:
        """For a model whose context has no bound: windows as long as what it was trained on."""
        self.window_frames = round(_UTTERANCE_SECONDS / self.frame_seconds)
        context = round(_CONTEXT_SECONDS / self.frame_seconds)
        self.context_frames = context, context


class OwnModel(AcousticModel):
    """The network's context is bounded, so windows give the scores of the whole.

    Where no gradient is wanted, a CPU runs a compiled copy of the network, which carries caches.
    """

    has_exact_windows = True  # so threads can share a recording, which a stream would not allow
    allows_rounding = True  # of the products' factors, to bfloat16 or to 8-bit integers
    change: Tensor | None  # a speaker's, for `features.transform`

    def __init__(self, network: Network, tokens: Tokens) -> None:
        super().__init__()
        self.network, self.tokens = network, tokens
        self.sample_rate, self.frame_samples = features.SAMPLE_RATE, features.HOP * SUBSAMPLING
        self.register_buffer("change", None)
        self.window_frames, self.context_frames = 1500, network.config.context
        self._compiled: tuple[list[tuple[int, int]], CompiledNetwork] | None = None

    def open_stream(self) -> FrameStream | None:
        compiled = self._compiled_network()
        return CompiledStream(compiled, self.change) if compiled else None

    def forward(self, waveforms: Sequence[Tensor]) -> list[Tensor]:
        inputs = chain(waveforms, self.parameters(), self.buffers())
        wants_gradient = torch.is_grad_enabled() and any(x.requires_grad for x in inputs)
        compiled = None if wants_gradient else self._compiled_network()
        if compiled is None:
            return self._score_with_torch(waveforms)

        def score(waveform: Tensor) -> Tensor:
            stream = CompiledStream(compiled, self.change)
            return torch.cat([stream.feed(waveform), stream.finish()])

        threads = min(torch.get_num_threads(), len(waveforms))
        if threads <= 1:
            return [score(waveform) for waveform in waveforms]
        with ThreadPoolExecutor(threads) as pool:
            return list(pool.map(score, waveforms))

    def _compiled_network(self) -> CompiledNetwork | None:
        """It is made again whenever the weights have changed."""
        if not (self.allows_rounding and can_compile(self.network)):
            return None
        versions = [
            (x.data_ptr(), 0 if x.is_inference() else x._version) for x in self.network.parameters()
        ]
        if self._compiled is None or self._compiled[0] != versions:
            self._compiled = versions, CompiledNetwork(self.network)
        return self._compiled[1]

    def _score_with_torch(self, waveforms: Sequence[Tensor]) -> list[Tensor]:
        device = self.network.output.weight.device
        logs = [features.log_mel(waveform) for waveform in waveforms]
        scores = [x.new_zeros(0, len(self.tokens.names)) for x in logs]
        waiting = sorted((i for i, x in enumerate(logs) if len(x)), key=lambda i: -len(logs[i]))
        while waiting:
            count = max(1, _FRAMES_PER_BATCH.get(device.type, 0) // len(logs[waiting[0]]))
            batch, waiting = waiting[:count], waiting[count:]
            lengths = torch.tensor([len(logs[i]) for i in batch], device=device)
            power = pad_sequence([logs[i] for i in batch], batch_first=True).exp()
            normalized = features.normalize(power, lengths)
            if self.change is not None:
                normalized = features.transform(normalized, lengths, self.change)
            with mixed_precision(device) if self.allows_rounding else nullcontext():
                log_probs, lengths = self.network(normalized, lengths)
            for i, row, length in zip(batch, log_probs, lengths.tolist(), strict=True):
                scores[i] = row[:length]
        return scores
