"""Looks back from the active hypotheses: for what no lattice can need, and for what all agree
on."""

from typing import Any

import torch
import warp as wp
from torch import Tensor

from latgen import warp_bridge
from latgen.fsa.fsa import splits_of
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
    """Between two steps, compact what the arenas have gained since the last time. What is kept once
    is kept for good, so the work is linear in the utterance's length."""
    counts, old = lane.counts.tolist(), lane.collected
    kept = {
        name: torch.zeros(counts[counter] - old[name], dtype=torch.bool, device=lane.device)
        for name, counter, _, _ in ARENAS.values()
    }
    _launch(mark.mark, lane, old, kept)
    kept_before = {name: splits_of(mask) for name, mask in kept.items()}

    def move(pointers: Tensor, name: str) -> None:
        new = kept_before[name][(pointers - old[name]).clamp(min=0).long()] + old[name]
        pointers.copy_(torch.minimum(pointers, new))  # old rows and NONE stay

    lane.collected = {"steps": counts[at.STEP] + 1}
    for flag, (name, counter, record, pointers) in ARENAS.items():
        rows = lane.tensors[name][old[name] : counts[counter]][kept[name]]
        for field, target in pointers.items():
            move(rows[:, column(record, field)], target)
        lane.counts[counter] = lane.collected[name] = end = old[name] + len(rows)
        lane.tensors[name][old[name] : end] = rows
        lane.leave_room(flag, end, 2 * len(rows))
    move(
        lane.tensors["steps"][old["steps"] : counts[at.STEP] + 1, column(at.Step, "first_hyp")],
        "hyps",
    )
    move(lane.tensors["counts"][at.BEST_HYP : at.BEST_HYP + 1], "hyps")


def settled_frame(lane: Lane) -> int:
    """The frame up to which the best paths of all active hypotheses are one."""
    _launch(mark.settle, lane, dict.fromkeys(lane.collected, 0), {})
    return int(lane.counts[at.SETTLED])


def _launch(kernel: Any, lane: Lane, old: dict[str, int], kept: dict[str, Tensor]) -> None:
    """`kept` gets a mask of the rows to keep, for each arena past its `old` rows."""
    sizes = lane.tensors["hyps"][
        old["hyps"] : int(lane.counts[at.HYPS]), column(at.Hyp, "num_cohyps")
    ]
    splits, marks = splits_of(sizes), mark.Marks()
    marks.first_slack = warp_bridge.view(splits, wp.int32)
    for name, mask in kept.items():
        setattr(marks, name, warp_bridge.view(mask, wp.bool))
        setattr(marks, f"old_{name}", old[name])
    while True:
        marks.slacks = warp_bridge.view(
            sizes.new_full((int(splits[-1]),), mark.UNREACHED), wp.int32
        )
        lane.counts[at.FULL] = 0
        warp_bridge.launch(kernel, 1, [lane_array([lane]), marks], lane.device)
        if not lane.counts[at.FULL]:
            return
        lane.grow(at.CHOICES_FULL)
