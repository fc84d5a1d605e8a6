"""Each arc's share of its automaton's paths."""

import torch
import warp as wp
from torch import Tensor

from latgen import warp_bridge
from latgen.fsa.fsa import Fsa

wp.set_module_options({"enable_backward": False})


@wp.func
def _log_add(a: wp.float64, b: wp.float64) -> wp.float64:
    larger = wp.max(a, b)
    if not wp.isfinite(larger):
        return larger
    return larger + wp.log(wp.exp(a - larger) + wp.exp(b - larger))


@wp.kernel
def _forward_backward(
    state_splits: wp.array[int],
    arc_splits: wp.array[int],
    destinations: wp.array[int],
    scores: wp.array[wp.float64],
    to_end: wp.array[wp.float64],
    visits: wp.array[wp.float64],
    posteriors: wp.array[wp.float64],
) -> None:
    member = wp.tid()
    first = state_splits[member]
    last = state_splits[member + 1] - 1
    if last < first:
        return
    to_end[last] = wp.float64(0.0)
    for state in range(last - 1, first - 1, -1):
        for arc in range(arc_splits[state], arc_splits[state + 1]):
            to_end[state] = _log_add(to_end[state], scores[arc] + to_end[first + destinations[arc]])
    visits[first] = wp.float64(1.0)
    for state in range(first, last):
        if wp.isfinite(to_end[state]):
            for arc in range(arc_splits[state], arc_splits[state + 1]):
                after = first + destinations[arc]
                posteriors[arc] = visits[state] * wp.exp(
                    scores[arc] + to_end[after] - to_end[state]
                )
                visits[after] = visits[after] + posteriors[arc]


def arc_posteriors(fsa: Fsa, scores: Tensor) -> Tensor:
    """Arc scores [arcs] in natural logs -> float64 probabilities [arcs]."""
    scores = scores.detach().double()
    visits, posteriors = scores.new_zeros(len(fsa.arc_splits) - 1), torch.zeros_like(scores)
    tensors = [fsa.state_splits, fsa.arc_splits, fsa.arcs[:, 1], scores]
    tensors += [torch.full_like(visits, -torch.inf), visits, posteriors]
    warp_bridge.launch(_forward_backward, len(fsa), warp_bridge.views(tensors), scores.device)
    return posteriors
