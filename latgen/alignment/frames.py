"""A recording's scores as the small table of costs that the aligner reads."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from latgen.fsa.fsa import to_numpy

# The table's first columns: no sound, any speech or none, and any one token that has a sound.
QUIET, FILLER, ANY_TOKEN = range(3)
FIRST_TOKEN = 3
STEPS_PER_NAT = 16  # costs are whole numbers, so that a byte holds one

# In nats. The cap keeps one wrong token of a very sure model from outweighing its sentence.
MOST_COST = 8.0
FILLER_COST = 2.5  # of each token that is passed over
ANY_TOKEN_COST = 1.0
_FRAMES_AT_ONCE = 4096


class Frames(NamedTuple):
    costs: np.ndarray  # uint8 [frames, 3 + tokens]: how far each is below the frame's best
    greedy: np.ndarray  # [frames]: the best token, or -1 if that is a quiet one
    onsets: np.ndarray  # the frames at which a greedy token begins


def read_frames(log_probs: Tensor, tokens: Sequence[int], quiet: Sequence[int]) -> Frames:
    """[frames, the model's tokens] -> costs whose column `FIRST_TOKEN + i` is for `tokens[i]`."""
    costs = np.zeros((len(log_probs), FIRST_TOKEN + len(tokens)), np.uint8)
    greedy = np.zeros(len(log_probs), np.int64)
    is_quiet = torch.zeros(log_probs.shape[1], dtype=torch.bool, device=log_probs.device)
    is_quiet[list(quiet)] = True
    for first in range(0, len(log_probs), _FRAMES_AT_ONCE):
        rows = slice(first, first + _FRAMES_AT_ONCE)
        block = log_probs[rows].float()
        best, best_tokens = block.max(1)
        below = best[:, None] - block
        costs[rows, QUIET] = _in_steps(below[:, is_quiet].amin(1))
        costs[rows, ANY_TOKEN] = _in_steps(below[:, ~is_quiet].amin(1) + ANY_TOKEN_COST)
        costs[rows, FIRST_TOKEN:] = _in_steps(below[:, list(tokens)])
        greedy[rows] = to_numpy(best_tokens.masked_fill(is_quiet[best_tokens], -1))
    onsets = np.flatnonzero((greedy >= 0) & (np.diff(greedy, prepend=-1) != 0))
    costs[onsets, FILLER] = round(FILLER_COST * STEPS_PER_NAT)
    return Frames(costs, greedy, onsets)


def _in_steps(nats: Tensor) -> np.ndarray:
    return to_numpy((nats.clamp(max=MOST_COST) * STEPS_PER_NAT).round().to(torch.uint8))
