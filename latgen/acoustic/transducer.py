"""What the recognizer needs of a transducer: an encoder, a predictor and a joiner."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from latgen.acoustic.model import AcousticModel

_ROWS_PER_CALL = 2048  # bounds the logits that are held at once


class TransducerModel(AcousticModel):
    """Audio to encoder frames, with the predictor and the joiner that a search calls on them.

    A stateless predictor has a `context_size`. It maps the last tokens, int64 [n, context_size], to
    rows [n, P], and starts from `start_context`.

    A recurrent predictor has None. It maps a token each, int64 [n], and a state to rows [n, P] and
    the next state. A state is None at the start, and later a tuple of tensors, each [n, ...]. Its
    first token is `start_context[-1]`.

    The joiner maps encoder frames [n, width] and predictor rows [n, P] to logits
    [n, tokens + len(durations)]. Only the joiner knows what a row holds, so keep its dtype.
    """

    predictor: Callable[..., Any]
    joiner: Callable[[Tensor, Tensor], Tensor]
    context_size: int | None
    start_context: tuple[int, ...]
    durations: tuple[int, ...] = ()  # of a TDT, the frames that each of the last logits moves on by
    max_symbols: int = 1  # tokens on one frame

    @abstractmethod
    def forward(self, waveforms: Sequence[Tensor]) -> list[Tensor]:
        """Waveforms, each [samples], on the model's device -> frames, each [frames, width]."""

    def start_row(self, device: torch.device) -> Tensor:
        """The predictor's row before any token, [1, P]."""
        context = torch.tensor([self.start_context], device=device)
        if self.context_size is None:
            return self.predictor(context[:, -1], None)[0]
        return self.predictor(context)

    def blank_log_probs(self, frames: Tensor) -> Tensor:
        """[frames, width] -> [frames]. The joiner is asked as if each frame were the first, which
        needs no search and is enough to tell pauses from speech."""
        if not len(frames):
            return frames.new_zeros(0)
        start, parts = self.start_row(frames.device), []
        for block in frames.split(_ROWS_PER_CALL):
            logits = self.joiner(block, start.expand(len(block), -1))
            parts.append(super().blank_log_probs(logits[:, : len(self.tokens.names)]))
        return torch.cat(parts)

    def silent_frame(self, windows: Sequence[Tensor]) -> Tensor:
        """No frame means silence to every transducer, so it is the quietest of a window."""
        frames = max(windows, key=len)
        return frames[self.blank_log_probs(frames).argmax(0, keepdim=True)]
