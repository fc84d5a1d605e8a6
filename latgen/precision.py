"""Which number format a device is quick at."""

from contextlib import AbstractContextManager, nullcontext

import torch


def is_quick_at_bfloat16(device: torch.device) -> bool:
    """Where the instructions are missing, emulating them is slower than float32."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    has_instructions = getattr(torch.cpu, "_is_avx512_bf16_supported", bool)
    return device.type == "cpu" and has_instructions()


def mixed_precision(device: torch.device) -> AbstractContextManager:
    """bfloat16 where that is quick."""
    return (
        torch.autocast(device.type, torch.bfloat16)
        if is_quick_at_bfloat16(device)
        else nullcontext()
    )
