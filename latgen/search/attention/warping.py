"""Aligns tokens with frames, by dynamic time warping of the decoder's attention."""

import numpy as np


def token_bounds(attention: np.ndarray) -> np.ndarray:
    """Attention [tokens, frames] -> the frame where each token starts, and the end [tokens + 1].

    The tokens share out the frames in order, so that the sum of their attention is largest. Each
    gets a frame, if there are enough.
    """
    count, frames = attention.shape
    shortest = int(count <= frames)
    sums = np.pad(attention.cumsum(1, dtype=np.float64), ((0, 0), (1, 0)))
    best, entries = sums[0].copy(), []  # by the frame where the last token so far ends
    best[:shortest] = -np.inf
    for own in sums[1:]:
        entries.append(best - own)  # by the frame where this token starts
        earlier = np.maximum.accumulate(entries[-1])[: frames + 1 - shortest]
        best = own + np.pad(earlier, (shortest, 0), constant_values=-np.inf)
    bounds = [frames]
    for entry in reversed(entries):
        bounds.append(int(entry[: bounds[-1] + 1 - shortest].argmax()))
    return np.array([0, *reversed(bounds)])
