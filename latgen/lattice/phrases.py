"""Arcs that carry several words, as graphs and lattices from elsewhere can have."""

from dataclasses import replace

import torch
from torch import Tensor

from latgen.fsa.fsa import splits_of
from latgen.lattice.base import AnyLattice


def spread_words(lattice: AnyLattice, splits: Tensor, labels: Tensor) -> AnyLattice:
    """Each arc becomes a chain with its row of `labels`. The first takes the scores and frames."""
    fsa, arc_map, places = lattice.fsa.spread(splits, labels)
    is_first, (old_sources, old_destinations) = places == 0, lattice.fsa.ends
    state_map = arc_map.new_zeros(fsa.num_states)
    state_map[fsa.ends[1]] = old_destinations[arc_map]
    state_map[fsa.ends[0][is_first]] = old_sources[arc_map[is_first]]
    spread = lattice.mapped(fsa, state_map, arc_map)
    frames, alignment = spread.frames, lattice.alignment
    if frames is not None:
        frames = torch.where(is_first[:, None], frames, frames[:, 1:])
    if alignment:
        firsts = alignment.select(arc_map[is_first])
        sizes = torch.zeros_like(places).masked_scatter(is_first, firsts.splits.diff().long())
        alignment = replace(firsts, splits=splits_of(sizes))
    acoustic, lm = (torch.where(is_first, x, x.new_zeros(())) for x in (spread.acoustic, spread.lm))
    return replace(spread, acoustic=acoustic, lm=lm, frames=frames, alignment=alignment)
