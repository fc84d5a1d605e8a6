"""The processes that torchrun starts."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

import torch
from torch import distributed


@contextmanager
def process_group(device: torch.device) -> Iterator[torch.device]:
    """Join the other processes if torchrun started this one. Yields this process's device."""
    if "WORLD_SIZE" not in os.environ:
        yield device
        return
    if device.type == "cuda":
        device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
        torch.cuda.set_device(device)
    # The others wait while the first computes features, which can take hours.
    backend = "nccl" if device.type == "cuda" else "gloo"
    distributed.init_process_group(backend, timeout=timedelta(hours=12))
    try:
        yield device
    finally:
        distributed.destroy_process_group()


def rank_and_ranks() -> tuple[int, int]:
    is_shared = distributed.is_initialized()
    return (distributed.get_rank(), distributed.get_world_size()) if is_shared else (0, 1)


def summed(values: torch.Tensor, device: torch.device) -> torch.Tensor:
    """The sum of every process's `values`."""
    if distributed.is_initialized():
        values = values.to(device)
        distributed.all_reduce(values)
    return values
