"""Bounds the work of one launch, since a GPU that drives a display stops any kernel after 2 s.

A kernel that has used up its allowance returns between two steps, and the driver launches it again.
The allowances are reckoned from the latency of a GPU's memory, for about half a second each.
"""

import torch

# A round gives each thread of a block one hypothesis or candidate: up to some 50 microseconds.
SEARCH_ROUNDS = 10_000
TRACE_WORK = 4_000_000  # in the units of `Counter.WORK`: about 0.1 microseconds
_BLOCKS_PER_PROCESSOR = 4  # that run at once, at least


def allowance(whole: int, blocks: int, device: torch.device) -> int:
    """Each block's share of it. Blocks that do not fit the GPU at once run in waves."""
    if device.type != "cuda":
        return whole
    processors = torch.cuda.get_device_properties(device).multi_processor_count
    waves = -(-blocks // (_BLOCKS_PER_PROCESSOR * processors))
    return max(whole // max(waves, 1), 1)
