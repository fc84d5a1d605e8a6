"""Joins the lattices of a recording's segments, end to end."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate

import torch

from latgen.fsa.fsa import FINAL_LABEL, Fsa, places_of, rows_of
from latgen.lattice.lattice import Lattice


def join_segments(lattice: Lattice, sizes: Sequence[int], ids: Sequence[str]) -> Lattice:
    """Each run of `sizes[i]` lattices from the search becomes one, named `ids[i]`.

    A segment's final state becomes the next one's start, and the arcs into it become epsilons.
    """
    fsa, alignment = lattice.fsa, lattice.alignment
    if lattice.frames is None or lattice.state_frames is None:
        raise ValueError("only lattices with times can be joined")
    counts = torch.tensor(sizes, dtype=torch.int64, device=lattice.device)
    lasts = counts.cumsum(0) - 1
    leaders = (lasts - counts + 1).repeat_interleave(counts, output_size=len(lattice))
    finals = fsa.state_splits[1:].long() - 1

    def since_leader(amounts: torch.Tensor) -> torch.Tensor:
        before = amounts.cumsum(0) - amounts
        return (before - before[leaders]).int()

    state_shifts = since_leader(fsa.state_splits.diff() - 1)
    frame_shifts = since_leader(lattice.state_frames[finals])
    state_segments = rows_of(fsa.state_splits, fsa.num_states)
    arc_segments = fsa.owners
    is_last = torch.zeros(len(lattice), dtype=torch.bool, device=lattice.device)
    is_last[lasts] = True
    is_kept = torch.ones_like(state_segments, dtype=torch.bool)
    is_kept[finals] = is_last
    kept = places_of(is_kept, fsa.num_states - len(lattice) + len(sizes))

    arcs = fsa.arcs.clone()
    arcs[:, :2] += state_shifts[arc_segments, None]
    arcs[:, 2].masked_fill_((fsa.labels == FINAL_LABEL) & ~is_last[arc_segments], 0)
    if alignment:
        spans = alignment.spans.clone()
        spans[:, 1:] += frame_shifts[arc_segments[rows_of(alignment.splits, len(spans))], None]
        alignment = replace(alignment, spans=spans)
    state_splits = torch.cat([fsa.state_splits[:1], is_kept.cumsum(0).int()[finals[lasts]]])
    arc_splits = torch.cat([fsa.arc_splits[kept], fsa.arc_splits[-1:]])
    return replace(
        lattice,
        fsa=Fsa(state_splits, arc_splits, arcs),
        ids=tuple(ids),
        partial=tuple(lattice.partial[end - 1] for end in accumulate(sizes)),
        frames=lattice.frames + frame_shifts[arc_segments, None],
        state_frames=(lattice.state_frames + frame_shifts[state_segments])[kept],
        alignment=alignment,
    )
