"""CTC, with consistency between two views of each utterance (CR-CTC; Yao et al. 2024)."""

import torch
from torch import Tensor
from torch.nn import functional

from latgen.training.batches import Batch


def ctc(log_probs: Tensor, lengths: Tensor, batch: Batch, blank: int) -> Tensor:
    """[views * cuts, frames, tokens] -> the sum over cuts, averaged over views."""
    views = len(log_probs) // len(batch.lengths)
    total = functional.ctc_loss(
        log_probs.transpose(0, 1),
        batch.targets.repeat(views),
        lengths,
        batch.target_lengths.repeat(views),
        blank=blank,
        reduction="sum",
        zero_infinity=True,  # quickened speech may have too few frames
    )
    return total / views


def inconsistency(log_probs: Tensor, lengths: Tensor) -> Tensor:
    """Each of two views' divergence from the other, held fixed; summed as `ctc` is."""
    other = log_probs.detach().roll(len(log_probs) // 2, 0)
    divergences = functional.kl_div(log_probs, other, reduction="none", log_target=True).sum(2)
    is_real = torch.arange(log_probs.shape[1], device=lengths.device) < lengths[:, None]
    return (divergences * is_real).sum() / 2
