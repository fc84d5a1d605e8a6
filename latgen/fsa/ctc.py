"""Spreads automata of tokens over frames, as CTC does."""

import torch
from torch import Tensor

from latgen.fsa.fsa import FINAL_LABEL, Fsa, rows_of, select_rows


def with_ctc(fsa: Fsa, blank: int) -> tuple[Fsa, Tensor]:
    """Automata with no epsilons, whose labels are columns plus one -> graphs for
    `intersect_dense`, and their arc map, with -1 for blanks and repeats.

    A new state is an old one and the last column read. That is composition with the CTC topology,
    without building the topology's arc for every pair of tokens.
    """
    is_token = fsa.labels > 0
    columns = torch.where(is_token, fsa.labels - 1, FINAL_LABEL).long()
    width = max(blank, int(columns.max()) if len(columns) else 0) + 2
    # The key of a state after a blank is the lowest of its old state's, so starts stay first.
    arriving = fsa.ends[1] * width + columns + 1
    resting = torch.arange(fsa.num_states, device=fsa.device) * width
    keys, numbers = torch.cat([resting, arriving]).unique(return_inverse=True)
    old = torch.div(keys, width, rounding_mode="floor")
    last, members = keys % width - 1, rows_of(fsa.state_splits)[old]
    rests, arrivals = numbers[: fsa.num_states], numbers[fsa.num_states :]

    splits, arcs = select_rows(fsa.arc_splits, old)
    sources = rows_of(splits)
    is_allowed = (columns[arcs] != last[sources]) | ~is_token[arcs]
    sources, arcs = sources[is_allowed], arcs[is_allowed]
    blanks = (old != fsa.state_splits[1:][members] - 1).nonzero()[:, 0]
    repeats = (last >= 0).nonzero()[:, 0]
    graphs, order = Fsa.from_arcs(
        torch.bincount(members, minlength=len(fsa)),
        torch.cat([sources, blanks, repeats]),
        torch.cat([arrivals[arcs], rests[old[blanks]], repeats]),
        torch.cat([columns[arcs], torch.full_like(blanks, blank), last[repeats]]),
    )
    return graphs, torch.cat([arcs, arcs.new_full((len(blanks) + len(repeats),), -1)])[order]
