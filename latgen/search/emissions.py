"""Checks an utterance's scores before they reach a kernel."""

import torch
from torch import Tensor

from latgen.errors import InputError

_LARGEST_FLOAT32 = torch.finfo(torch.float32).max
_SUM_TOLERANCE = 0.03  # bfloat16 probabilities miss 1 by about 0.004


def check_emissions(emissions: Tensor, num_tokens: int) -> tuple[Tensor, bool]:
    """[frames, tokens] -> scores fit to search, and whether they were probabilities.

    Raw logits pass as they are: the search normalizes each frame that needs it.
    """
    shape = tuple(emissions.shape)
    if emissions.is_complex() or emissions.dtype == torch.bool:
        raise InputError(f"holds {emissions.dtype} values, not scores")
    if 0 < len(shape) <= 2 and shape[0] == 0:
        return emissions.new_zeros((0, num_tokens), dtype=torch.float32), False
    if len(shape) != 2:
        raise InputError(f"has shape {list(shape)}, but [frames, {num_tokens}] is needed")
    if shape[1] != num_tokens:
        hint = " (is it transposed?)" if shape[0] == num_tokens else ""
        raise InputError(f"has {shape[1]} scores a frame, but there are {num_tokens} tokens{hint}")
    emissions = emissions.detach().float()
    peaks = emissions.amax(dim=1)
    lowest, highest = torch.stack(torch.aminmax(peaks)).tolist()
    if not -_LARGEST_FLOAT32 <= lowest <= highest <= _LARGEST_FLOAT32:
        frame = int((~peaks.isfinite()).nonzero()[0])
        peak = float(peaks[frame])
        cause = "NaN" if peak != peak else "+inf" if peak > 0 else "-inf for every token"
        raise InputError(f"has {cause} at frame {frame}")
    could_be_probabilities = lowest > 0 and highest <= 1 + _SUM_TOLERANCE and emissions.min() >= 0
    if could_be_probabilities and (emissions.sum(dim=1) - 1).abs().max() < _SUM_TOLERANCE:
        return emissions.log(), True
    return emissions, False
