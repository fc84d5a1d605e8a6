"""What other people's transducers in torch have in common."""

from abc import abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from latgen.acoustic.transducer import TransducerModel
from latgen.errors import InputError, first_line
from latgen.vocabulary.tokens import Tokens

_SHORTEST_SECONDS = 0.5  # less may not fill a segment and its right context
_PROBE_SAMPLES = 7680 * 2  # a multiple of every usual frame length


class ForeignTransducer(TransducerModel):
    """The predictor is recurrent, and starts from the blank. Waveforms go one at a time, since
    padding may change the frames. A subclass sets its networks, and then calls `_probe`."""

    context_size = None

    def __init__(self, tokens: Tokens, sample_rate: int, name: str) -> None:
        super().__init__()
        self.tokens, self.sample_rate, self.start_context = tokens, sample_rate, (tokens.blank,)
        self._name = name

    @abstractmethod
    def _run_encoder(self, waveform: Tensor) -> Tensor:
        """[samples] -> [frames, width]."""

    def forward(self, waveforms: Sequence[Tensor]) -> list[Tensor]:
        return [
            self._encode(waveform) if waveform.any() else waveform.new_zeros(0, self._width)
            for waveform in waveforms
        ]

    @torch.no_grad()
    def _probe(self, device: torch.device) -> None:
        """Finds the frames' size, and checks the tokens against the joiner."""
        generator = torch.Generator().manual_seed(0)
        noise = 0.1 * torch.randn(2 * _PROBE_SAMPLES, generator=generator).to(device)
        short, long = self._encode(noise[:_PROBE_SAMPLES]), self._encode(noise)
        if len(long) <= len(short):
            raise InputError("gives no more frames for more audio", self._name)
        self._width = long.shape[1]
        self.frame_samples = _PROBE_SAMPLES / (len(long) - len(short))
        self._use_utterance_windows()
        row, _ = self.predictor(torch.zeros(1, dtype=torch.int64, device=device), None)
        count = self.joiner(long[:1], row).shape[1] - len(self.durations)
        if count != len(self.tokens.names):
            cause = f"has {count} tokens with the blank, but {len(self.tokens.names)} are listed"
            raise InputError(cause, self._name)

    def _encode(self, waveform: Tensor) -> Tensor:
        shortfall = max(0, round(_SHORTEST_SECONDS * self.sample_rate) - len(waveform))
        try:
            return self._run_encoder(functional.pad(waveform, (0, shortfall))).float()
        except Exception as error:  # the model's own code can raise anything
            cause = f"fails on a waveform of {len(waveform) + shortfall} samples"
            raise InputError(f"{cause}: {first_line(error)}", self._name) from None
