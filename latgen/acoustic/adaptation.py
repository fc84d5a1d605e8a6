"""Adapts to a speaker with one linear transform of the features, as MLLR does for Gaussians."""

import copy
import random
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from latgen.acoustic import features
from latgen.acoustic.model import OwnModel
from latgen.precision import mixed_precision

_STEPS, _BATCH_FRAMES, _LEARNING_RATE, _DECAY = 24, 3000, 1.5e-3, 0.1


def adapt(
    model: OwnModel, waveforms: Sequence[Tensor], targets: Sequence[Sequence[int]]
) -> OwnModel:
    """A model with the same network, whose transform makes the tokens of a first pass likelier.

    The transform starts as the identity, and weight decay holds it near there.
    """
    device, blank = model.network.output.weight.device, model.tokens.blank
    pairs = [
        (features.log_mel(x.to(device)), y) for x, y in zip(waveforms, targets, strict=True) if y
    ]
    change = torch.zeros(features.BINS + 1, features.BINS, device=device, requires_grad=True)
    optimizer = torch.optim.AdamW([change], _LEARNING_RATE, weight_decay=_DECAY)
    order, waiting = random.Random(0), list[tuple[Tensor, Sequence[int]]]()
    for step in range(_STEPS if pairs else 0):
        waiting = waiting or order.sample(pairs, len(pairs))
        batch = [waiting.pop()]
        while waiting and sum(len(logs) for logs, _ in batch) < _BATCH_FRAMES:
            batch.append(waiting.pop())
        lengths = torch.tensor([len(logs) for logs, _ in batch], device=device)
        normalized = features.normalize(
            pad_sequence([logs for logs, _ in batch], batch_first=True).exp(), lengths
        )
        with torch.enable_grad():
            moved = features.transform(normalized, lengths, change)
            with mixed_precision(device):
                log_probs, frames = model.network(moved, lengths)
            tokens = torch.tensor([token for _, row in batch for token in row])
            sizes = torch.tensor([len(row) for _, row in batch])
            loss = nn.functional.ctc_loss(
                log_probs.transpose(0, 1), tokens, frames, sizes, blank, "sum", True
            )
            (change.grad,) = torch.autograd.grad(loss / frames.sum(), change)
        optimizer.param_groups[0]["lr"] = _LEARNING_RATE * (1 - step / _STEPS)
        optimizer.step()
    adapted = copy.copy(model)
    adapted._buffers = {"change": change.detach()}
    return adapted
