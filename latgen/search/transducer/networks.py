"""Calls a transducer's predictor and joiner."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from latgen.errors import InputError

_RAREST_TOKEN = -30.0  # so that a token that is ruled out gains no infinite bonus


@dataclass(frozen=True)
class Networks:
    """`latgen.TransducerDecoder` explains the fields."""

    predictor: Callable[..., Any]
    joiner: Callable[[Tensor, Tensor], Tensor]
    num_tokens: int
    blank: int
    context_size: int | None
    start_context: tuple[int, ...]
    durations: tuple[int, ...]
    max_symbols: int
    ilm_scale: float

    @property
    def run_through_host(self) -> bool:
        """Whether each call waits for a GPU anyway, as that of an ONNX file does."""
        parts = self.predictor, self.joiner
        return any(getattr(part, "runs_through_host", False) for part in parts)

    def predict(self, tokens: Tensor, state: tuple[Tensor, ...] | None) -> list[Tensor]:
        """Contexts [n, context_size or 1] -> the predictor's rows [n, P], then its state."""
        if self.context_size is not None:
            rows = self.predictor(tokens)
            results = [rows[:, 0] if rows.dim() == 3 and rows.shape[1] == 1 else rows]
        else:
            rows, after = self.predictor(tokens[:, 0], state)
            results = [rows, *([after] if isinstance(after, Tensor) else after)]
        for result in results:
            if result.shape[:1] != tokens.shape[:1]:
                raise InputError(
                    f"the predictor gives a tensor of shape {list(result.shape)} for"
                    f" {len(tokens)} contexts; its output and its state must have the batch first"
                )
        return results

    def join(self, frames: Tensor, rows: Tensor) -> Tensor:
        """Encoder frames [n, width] and predictor rows [n, P] -> logits [n, tokens + durations]."""
        logits = self.joiner(frames, rows)
        wanted = len(frames), self.num_tokens + len(self.durations)
        if logits.shape != wanted:
            extra = f" and {len(self.durations)} durations" if self.durations else ""
            raise InputError(
                f"the joiner gives {list(logits.shape)}, but {list(wanted)} is needed for"
                f" {self.num_tokens} tokens{extra}"
            )
        return logits.float()

    def log_probs(self, logits: Tensor) -> Tensor:
        """A TDT's tokens and durations are each a distribution of their own."""
        if not self.durations:
            return logits.log_softmax(1)
        parts = logits.tensor_split([self.num_tokens], 1)
        return torch.cat([part.log_softmax(1) for part in parts], 1)

    def internal_lm(self, logits: Tensor) -> Tensor:
        """The logits for a frame of zeros -> what to take off the scores, in the same shape. That
        is the tokens' distribution without the blank (Meng et al. 2021), times `ilm_scale`."""
        tokens = logits[:, : self.num_tokens].clone()
        tokens[:, self.blank].fill_(-torch.inf)
        scores = torch.zeros_like(logits)
        scores[:, : self.num_tokens] = tokens.log_softmax(1).clamp(min=_RAREST_TOKEN)
        scores[:, self.blank].zero_()
        return self.ilm_scale * scores
