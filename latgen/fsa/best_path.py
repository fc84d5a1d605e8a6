"""The best path of each automaton in a batch."""

import torch
import warp as wp
from torch import Tensor

from latgen import warp_bridge
from latgen.fsa.fsa import Fsa, splits_of

wp.set_module_options({"enable_backward": False})


@wp.kernel
def _viterbi(
    state_splits: wp.array[int],
    arc_splits: wp.array[int],
    destinations: wp.array[int],
    scores: wp.array[wp.float64],
    to_end: wp.array[wp.float64],
    best_arcs: wp.array[int],
    on_path: wp.array[wp.bool],
    lengths: wp.array[int],
    totals: wp.array[wp.float64],
) -> None:
    member = wp.tid()
    first = state_splits[member]
    last = state_splits[member + 1] - 1
    if last < first:
        return
    to_end[last] = wp.float64(0.0)
    for state in range(last - 1, first - 1, -1):
        best = wp.float64(-wp.inf)
        best_arc = int(-1)
        for arc in range(arc_splits[state], arc_splits[state + 1]):
            score = scores[arc] + to_end[first + destinations[arc]]
            best_arc = wp.where(score > best, arc, best_arc)
            best = wp.where(score > best, score, best)
        to_end[state] = best
        best_arcs[state] = best_arc
    totals[member] = to_end[first]
    current = int(first)
    length = int(0)
    while current != last and best_arcs[current] >= 0:
        on_path[current] = True
        current = first + destinations[best_arcs[current]]
        length += 1
    lengths[member] = length


def best_paths(fsa: Fsa, scores: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Arc scores [arcs] -> the paths' splits [batch + 1], their arcs in order, and their float64
    scores [batch]. An automaton with no path gets no arcs and -inf. Ties go to the earlier arc.
    """
    device, num_states = scores.device, len(fsa.arc_splits) - 1
    best_arcs = torch.empty(num_states, dtype=torch.int32, device=device)
    on_path = torch.zeros(num_states, dtype=torch.bool, device=device)
    lengths = torch.zeros(len(fsa), dtype=torch.int32, device=device)
    totals = torch.full((len(fsa),), -torch.inf, dtype=torch.float64, device=device)
    to_end = torch.empty(num_states, dtype=torch.float64, device=device)
    tensors = [fsa.state_splits, fsa.arc_splits, fsa.arcs[:, 1], scores.detach().double()]
    tensors += [to_end, best_arcs, on_path, lengths, totals]
    warp_bridge.launch(_viterbi, len(fsa), warp_bridge.views(tensors), device)
    return splits_of(lengths), best_arcs[on_path].long(), totals
