"""Muon (Jordan et al. 2024) for the hidden layers' matrices, and AdamW for the rest."""

from typing import Any

import torch
from torch import Tensor, distributed, nn

from latgen.errors import InputError
from latgen.training.config import LearningConfig
from latgen.training.processes import rank_and_ranks


def make_optimizers(
    network: nn.Module, matrices: list[Tensor], config: LearningConfig
) -> list[torch.optim.Optimizer]:
    matrices = matrices if config.optimizer == "muon" else []
    rest = [p for p in network.parameters() if not any(p is matrix for matrix in matrices)]
    groups = [
        {"params": [p for p in rest if p.dim() > 1], "weight_decay": config.weight_decay},
        {"params": [p for p in rest if p.dim() <= 1], "weight_decay": 0.0},
    ]
    adamw = torch.optim.AdamW(groups, betas=(0.9, 0.98), fused=True)
    return [adamw, _shared_muon(matrices, config.weight_decay)] if matrices else [adamw]


def _shared_muon(matrices: list[Tensor], weight_decay: float) -> torch.optim.Optimizer:
    """Each process orthogonalizes its share of the updates, and sends the others the result.

    All keep every momentum, so any one of them can write a checkpoint.
    """
    if not hasattr(torch.optim, "Muon"):
        raise InputError("the optimizer muon needs torch 2.9 or newer; use adamw")
    rank, ranks = rank_and_ranks()
    owners = [i * ranks // len(matrices) for i in range(len(matrices))]
    owned = list(zip(matrices, owners, strict=True))
    groups = [{"params": [x], **({} if owner == rank else {"ns_steps": 0})} for x, owner in owned]
    muon = torch.optim.Muon(groups, weight_decay=weight_decay, adjust_lr_fn="match_rms_adamw")

    def share(*_: Any) -> None:
        sending = [distributed.broadcast(x.detach(), owner, async_op=True) for x, owner in owned]
        for sent in filter(None, sending):
            sent.wait()

    if ranks > 1:
        muon.register_step_post_hook(share)
    return muon
