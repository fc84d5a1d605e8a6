"""N-best rescoring. All paths take each step together, and a scorer shares their beginnings."""

from dataclasses import replace

import torch
from torch import Tensor

from latgen.fsa.fsa import FINAL_LABEL, Fsa, rows_of, splits_of, sum_rows
from latgen.lattice.lattice import Lattice
from latgen.rescore.arc_scorer import ArcScorer


def rescore_n_best(scorer: ArcScorer, lm_states: Tensor, size: int) -> Lattice:
    """Lattices whose paths meet only at the start and at the end."""
    lattice = scorer.lattice
    paths = lattice.n_best(size)
    assert paths.owners is not None
    firsts, lengths = paths.splits[:-1].long(), paths.splits.diff()
    states, lm = lm_states[paths.owners], lattice.lm.new_empty(len(paths.arcs))
    for position in range(int(lengths.max()) if len(paths) else 0):
        going = (lengths > position).nonzero()[:, 0]
        places = firsts[going] + position
        lm[places], states[going] = scorer.score(states[going], paths.arcs[places])

    labels, owners = lattice.fsa.labels[paths.arcs], paths.owners[rows_of(paths.splits)]
    is_inner = labels != FINAL_LABEL
    arc_splits = splits_of(owners.bincount(minlength=len(lattice)))
    sizes = sum_rows(is_inner.long(), arc_splits) + 2 * (arc_splits.diff() > 0)
    bounds, inner = splits_of(sizes).long(), splits_of(is_inner).long()
    destinations = bounds[owners] + inner[1:] - inner[arc_splits[owners].long()]
    destinations = torch.where(is_inner, destinations, bounds[owners + 1] - 1)
    sources = destinations.roll(1)
    sources[firsts] = bounds[paths.owners]
    fsa, order = Fsa.from_arcs(sizes, sources, destinations, labels)
    state_map = sources.new_zeros(fsa.num_states)
    state_map[sources], state_map[destinations] = (old[paths.arcs] for old in lattice.fsa.ends)
    return replace(lattice.mapped(fsa, state_map, paths.arcs[order]), lm=lm[order])
