"""Looks back from the active hypotheses: for what no lattice can need, and for what all agree
on."""

from typing import Any

import torch
import warp as wp
from torch import Tensor

from latgen import warp_bridge
from latgen.search.kernels import layout as at
from latgen.search.kernels import mark
from latgen.search.lane import Lane, lane_array
from latgen.warp_bridge import column

# For each arena: its buffer, its counter, its record, and where each pointer field leads.
ARENAS = {
    at.HYPS_FULL: ("hyps", at.HYPS, at.Hyp, {"link": "links", "first_cohyp": "cohyps"}),
    at.LINKS_FULL: (
        "links",
        at.LINKS,
        at.Link,
        {"source": "hyps", "next": "links", "first_cohyp": "cohyps"},
    ),
    at.COHYPS_FULL: ("cohyps", at.COHYPS, at.Cohyp, {}),
}


def collect_garbage(lane: Lane) -> None:
    """Compact the arenas between two steps, and grow any that stays more than half full."""
    counts = lane.counts.tolist()
    kept = {
        name: torch.zeros(counts[counter], dtype=torch.bool, device=lane.device)
        for name, counter, _, _ in ARENAS.values()
    }
    _launch(mark.mark, lane, counts, kept)
    # A row's new index is the number of kept rows before it. Two more map the end and NONE.
    moves = {name: _new_indexes(mask) for name, mask in kept.items()}
    for flag, (name, counter, record, pointers) in ARENAS.items():
        rows = lane.tensors[name][: counts[counter]][kept[name]]
        for field, target in pointers.items():
            rows[:, column(record, field)] = moves[target][rows[:, column(record, field)].long()]
        lane.tensors[name][: len(rows)] = rows
        lane.counts[counter] = len(rows)
        if 2 * len(rows) > lane.capacities[flag]:
            lane.grow(flag)
    first_hyps = lane.tensors["steps"][: counts[at.STEP] + 1, column(at.Step, "first_hyp")]
    first_hyps.copy_(moves["hyps"][first_hyps.long()])
    lane.counts[at.BEST_HYP] = int(moves["hyps"][counts[at.BEST_HYP]])


def settled_frame(lane: Lane) -> int:
    """The frame up to which the best paths of all active hypotheses are one."""
    return _launch(mark.settle, lane, lane.counts.tolist(), {})[at.SETTLED]


def _new_indexes(kept: Tensor) -> Tensor:
    after = kept.cumsum(0, dtype=torch.int32)
    return torch.cat([after.new_zeros(1), after, after.new_full((1,), at.NONE)])


def _launch(kernel: Any, lane: Lane, counts: list[int], kept: dict[str, Tensor]) -> list[int]:
    """`kept` gets a mask of the rows to keep, for each arena. Returns the lane's new counts."""
    sizes = lane.tensors["hyps"][: counts[at.HYPS], column(at.Hyp, "num_cohyps")]
    while True:
        marks = mark.Marks()
        marks.first_slack = warp_bridge.view(sizes.cumsum(0, dtype=torch.int32) - sizes, wp.int32)
        marks.slacks = warp_bridge.view(
            sizes.new_full((int(sizes.sum()),), mark.UNREACHED), wp.int32
        )
        for name, mask in kept.items():
            setattr(marks, name, warp_bridge.view(mask, wp.bool))
        lane.counts[at.FULL] = 0
        warp_bridge.launch(kernel, 1, [lane_array([lane]), marks], lane.device)
        if not lane.counts[at.FULL]:
            return lane.counts.tolist()
        lane.grow(at.CHOICES_FULL)
