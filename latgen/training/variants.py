"""Trainers with other losses than CTC's, for a network that CTC has trained already."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from lhotse import CutSet
from torch import Tensor, nn

from latgen.training.batches import Batch, Targets
from latgen.training.trainer import Trainer


class _Retrainer(Trainer):
    """What it gains is measured by decoding afterwards, so epochs end with no evaluation."""

    def _evaluate(self, cuts: CutSet, targets: Targets) -> dict[str, float]:
        return {}

    def _forward(self, batch: Batch, network: nn.Module) -> tuple[Tensor, Tensor]:
        with self.learner.autocast():
            return network(*(x.to(self.learner.device) for x in batch[:2]))


class FrameTrainer(_Retrainer):
    """Cross entropy, with a target for every frame. The tempo must not be changed."""

    def _objective(
        self, batch: Batch, network: nn.Module, warmth: float
    ) -> tuple[Tensor, dict[str, Tensor]]:
        log_probs, lengths = self._forward(batch, network)
        is_real = torch.arange(log_probs.shape[1], device=lengths.device) < lengths[:, None]
        loss = nn.functional.nll_loss(log_probs[is_real], batch.targets.to(lengths.device))
        return loss, {"cross_entropy": loss}


class SequenceTrainer(_Retrainer):
    """Targets index `words`, and `loss` sums over a batch, as `MMILoss` can."""

    def __init__(self, loss: Callable[..., Tensor], words: Sequence[str], *arguments: Any) -> None:
        super().__init__(*arguments)
        self._loss, self._words = loss, words

    def _objective(
        self, batch: Batch, network: nn.Module, warmth: float
    ) -> tuple[Tensor, dict[str, Tensor]]:
        log_probs, lengths = self._forward(batch, network)
        rows = batch.targets.split(batch.target_lengths.tolist())
        texts = [" ".join(self._words[i] for i in row.tolist()) for row in rows]
        loss = self._loss(log_probs, lengths, texts) / lengths.sum()
        return loss, {"sequence_loss": loss}
