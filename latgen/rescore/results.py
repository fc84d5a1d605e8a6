"""Lattices from what push-forward has scored (Sundermeyer et al. 2014, section 4)."""

from dataclasses import replace

import torch

from latgen.fsa.fsa import Fsa, rows_of, splits_of
from latgen.lattice.lattice import Lattice
from latgen.rescore.kernels import NONE
from latgen.rescore.push_forward import Trace

_BEHIND = 1e-3  # what a pruned path stays behind its survivor by, so that rounding cannot favour it


def best_path(lattice: Lattice, trace: Trace) -> Lattice:
    splits, ids = lattice.fsa.arc_splits, torch.arange(len(trace.survivors), device=lattice.device)
    is_final = splits[trace.states] == splits[trace.states + 1]
    is_taken = ((trace.survivors == ids) & is_final).int()
    # Marks go back from the ends, twice as far in each round.
    forebears = torch.where(trace.parents == NONE, ids, trace.parents)
    for _ in range(len(trace.wave_sizes).bit_length()):
        is_taken = is_taken.scatter_reduce(0, forebears, is_taken, "amax")
        forebears = forebears[forebears]
    taken = ids[is_taken.bool() & (trace.parents != NONE)]
    taken = taken[trace.arcs[taken].argsort()]
    is_kept = torch.zeros(lattice.num_arcs, dtype=torch.bool, device=lattice.device)
    is_kept.index_fill_(0, trace.arcs[taken], True)
    return replace(lattice.mapped(*lattice.fsa.keep(is_kept)), lm=trace.lm[taken])


def replacement(lattice: Lattice, trace: Trace) -> Lattice:
    """Each arc takes its score from the path through it that lasted longest, and then was best."""
    ids = torch.arange(len(trace.survivors), device=lattice.device)
    waves = rows_of(splits_of(ids.new_tensor(trace.wave_sizes)))
    order = trace.scores.sort(descending=True, stable=True)[1]
    order = order[
        (2 * waves + (trace.survivors == ids))[order].sort(descending=True, stable=True)[1]
    ]
    ranks = torch.empty_like(ids)
    ranks[order] = ids
    for wave in reversed(ids.split(trace.wave_sizes)[1:]):
        ranks.scatter_reduce_(0, trace.parents[wave], ranks[wave], "amin")
    order = ranks.argsort()
    order = order[trace.arcs[order].sort(stable=True)[1]]
    chosen = order[
        torch.searchsorted(trace.arcs[order], torch.arange(lattice.num_arcs, device=ids.device))
    ]
    return replace(lattice, lm=trace.lm[chosen])


def traceback(lattice: Lattice, trace: Trace) -> Lattice:
    """A state for each survivor, and an arc for each arrival, which leads to its survivor."""
    ids = torch.arange(len(trace.survivors), device=lattice.device)
    kept, moved = ids[trace.survivors == ids], ids[trace.parents != NONE]
    state_map, order = trace.states[kept].sort(stable=True)
    numbers = torch.empty_like(ids)
    numbers[kept[order]] = ids[: len(kept)]
    sizes = torch.searchsorted(state_map, lattice.fsa.state_splits.long()).diff()
    ends = numbers[trace.parents[moved]], numbers[trace.survivors[moved]]
    fsa, order = Fsa.from_arcs(sizes, *ends, lattice.fsa.labels[trace.arcs[moved]])
    moved = moved[order]
    result, survivors = lattice.mapped(fsa, state_map, trace.arcs[moved]), trace.survivors[moved]
    # A pruned path goes on with its survivor's LM history, which is only a guess. Its `lm` is
    # lowered as far as is needed to keep it from winning by that; acoustic scores stay true.
    lead = trace.scores[moved] - trace.scores[survivors] + _BEHIND
    lead = lead.clamp(min=0) * (survivors != moved)
    lm, lm_scale = trace.lm[moved], lattice.scales.lm_scale
    return replace(result, lm=lm - (lead / lm_scale).to(lm) if lm_scale else lm)
