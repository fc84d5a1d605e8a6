"""The network with its optimizers and its running average: one step, and all its state."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, distributed, nn

from latgen.errors import InputError
from latgen.precision import is_quick_at_bfloat16
from latgen.training.config import LearningConfig
from latgen.training.optimizers import make_optimizers

_LARGEST_GRADIENT = 5.0

# (The network, the share of the warm-up that is done) -> the loss, and terms to log.
Objective = Callable[[nn.Module, float], tuple[Tensor, Mapping[str, Tensor]]]


class Learner:
    """`matrices` are the weights of the hidden layers, which Muon can take."""

    def __init__(
        self,
        network: nn.Module,
        matrices: list[Tensor],
        config: LearningConfig,
        device: torch.device,
    ) -> None:
        self.config, self.device = config, device
        self.network = self._module = network.to(device)
        if distributed.is_initialized():
            self._module = nn.parallel.DistributedDataParallel(network)
        self.average = copy.deepcopy(network).eval().requires_grad_(False)
        self._optimizers = make_optimizers(network, matrices, config)
        self._dtype = _precision(config.precision, device)
        self.scaler = torch.amp.GradScaler(device.type, enabled=self._dtype == torch.float16)

    def autocast(self) -> torch.autocast:
        return torch.autocast(self.device.type, self._dtype, enabled=self._dtype != torch.float32)

    def step(self, objective: Objective, step: int, progress: float) -> dict[str, float]:
        """`progress` is the share of the run done. Returns what to log."""
        config = self.config
        warmth = min(1.0, (step + 1) / (config.warmup_steps + 1))
        rate = config.learning_rate * warmth * min(1, (1 - progress) / (config.decay_share or 1e-9))
        loss, terms = objective(self._module, warmth)
        self.network.zero_grad()
        self.scaler.scale(loss).backward()
        for optimizer in self._optimizers:
            self.scaler.unscale_(optimizer)
        norm = nn.utils.clip_grad_norm_(self.network.parameters(), _LARGEST_GRADIENT)
        if norm.isfinite():
            for optimizer in self._optimizers:
                for group in optimizer.param_groups:
                    group["lr"] = rate
                optimizer.step()
        elif not self.scaler.is_enabled():  # with a scaler, an overflow is routine
            raise InputError(f"training diverged at step {step}; lower the learning rate")
        self.scaler.update()
        share = 1 - min(config.averaging, step / (step + 9))
        for mean, weight in zip(self.average.parameters(), self.network.parameters(), strict=True):
            mean.lerp_(weight.detach(), share)
        return {"learning_rate": rate, **{name: term.item() for name, term in terms.items()}}

    def parts(self) -> dict[str, dict[str, Tensor]]:
        parts = {"network": self.network.state_dict(), "average": self.average.state_dict()}
        for i, optimizer in enumerate(self._optimizers):
            states = optimizer.state_dict()["state"].items()
            parts[f"optimizer{i}"] = {
                f"{p}.{k}": x for p, state in states for k, x in state.items()
            }
        return parts

    def restore(self, parts: Mapping[str, Mapping[str, Tensor]], scaler: Mapping[str, Any]) -> None:
        self.network.load_state_dict(parts["network"])
        self.average.load_state_dict(parts["average"])
        for i, optimizer in enumerate(self._optimizers):
            states: dict[int, dict[str, Tensor]] = {}
            for name, tensor in parts.get(f"optimizer{i}", {}).items():
                index, _, key = name.partition(".")
                states.setdefault(int(index), {})[key] = tensor
            optimizer.load_state_dict({**optimizer.state_dict(), "state": states})
            # A fused step takes the layouts of a weight and its state to agree.
            for weight, state in optimizer.state.items():
                state |= {
                    key: torch.empty_like(weight).copy_(x)
                    for key, x in state.items()
                    if x.shape == weight.shape
                }
        if scaler:
            self.scaler.load_state_dict(dict(scaler))


def _precision(name: str, device: torch.device) -> torch.dtype:
    if name != "auto":
        return getattr(torch, name)
    if is_quick_at_bfloat16(device):
        return torch.bfloat16
    return torch.float16 if device.type == "cuda" else torch.float32
