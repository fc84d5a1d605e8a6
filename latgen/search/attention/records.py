"""Tuples of tensors, nested to any depth, whose tensors share their first dimensions."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

Record = TypeVar("Record")


def each(change: Callable[..., Tensor], record: Record, *others: Record) -> Record:
    """Calls `change` with each tensor of the record, and the same one of each other record."""
    if not isinstance(record, tuple):
        return change(record, *others)  # type: ignore[return-value]
    fields = [each(change, *same) for same in zip(record, *others, strict=True)]
    make: Any = getattr(record, "_make", tuple)
    return make(fields)


def take(record: Record, *index: Any) -> Record:
    return each(lambda tensor: tensor[index], record)


def choose(condition: Tensor, first: Record, second: Record) -> Record:
    return each(lambda a, b: torch.where(condition, a, b), first, second)


def moved(record: Record, device: torch.device) -> Record:
    return each(lambda tensor: tensor.to(device), record)
