"""Lays an FST out in the tables that `Graph` documents."""

import numpy as np
import torch
from torch import Tensor

from latgen.fsa.fsa import to_numpy
from latgen.graph import layout
from latgen.graph.openfst import FlatFst


def search_tables(fst: FlatFst) -> tuple[int, Tensor, Tensor]:
    """The start state, states and arcs. Inputs are symbols, or 0 on a state's one fallback."""
    fst = _widest_first(fst)
    return fst.start, *laid_out(fst)


def laid_out(fst: FlatFst) -> tuple[Tensor, Tensor]:
    states = np.zeros((len(fst.finals), layout.STATE_COLUMNS), np.int32)
    states.view(np.float32)[:, layout.FINAL] = fst.finals
    states[:, layout.FALLBACK] = layout.NO_STATE
    falls = fst.inputs == 0
    states[fst.sources[falls], layout.FALLBACK] = fst.destinations[falls]
    states.view(np.float32)[fst.sources[falls], layout.FALLBACK_SCORE] = fst.scores[falls]

    buckets = (fst.inputs >> layout.ROLE_BITS) % layout.BUCKETS
    chained = np.lexsort((-fst.scores, buckets, fst.sources))
    chained = chained[~falls[chained]]
    sources, buckets = fst.sources[chained], buckets[chained]
    follows = (np.diff(sources, prepend=-1) == 0) & (np.diff(buckets, prepend=-1) == 0)
    rows = np.argsort(np.lexsort((follows, sources)))  # in each state, the chains' heads first
    arcs = np.empty((len(rows), layout.ARC_COLUMNS), np.int32)
    arcs[rows, layout.SYMBOL], arcs[rows, layout.WORD] = fst.inputs[chained], fst.outputs[chained]
    arcs[rows, layout.DESTINATION] = fst.destinations[chained]
    arcs.view(np.float32)[rows, layout.SCORE] = fst.scores[chained]
    arcs[rows, layout.NEXT_ARC] = np.roll(np.where(follows, rows, layout.NO_ARC), -1)

    counts = np.bincount(sources, minlength=len(states))
    states[:, layout.FIRST_ARC] = counts.cumsum() - counts
    masks = states.view(np.uint64)[:, 0]
    np.bitwise_or.at(masks, sources, np.uint64(1) << buckets.astype(np.uint64))
    return torch.from_numpy(states), torch.from_numpy(arcs)


def flat_fst_of(graph: layout.GraphTables) -> FlatFst:
    """The reverse of `search_tables`, on the CPU."""
    states, arcs = to_numpy(graph._states), to_numpy(graph._arcs)
    counts = np.diff(states[:, layout.FIRST_ARC], append=len(arcs))
    falling = np.flatnonzero(states[:, layout.FALLBACK] != layout.NO_STATE)
    state_scores, epsilons = states.view(np.float32), np.zeros(len(falling), np.int32)
    return FlatFst(
        graph._start,
        state_scores[:, layout.FINAL],
        np.r_[np.repeat(np.arange(len(states)), counts), falling],
        np.r_[arcs[:, layout.DESTINATION], states[falling, layout.FALLBACK]],
        np.r_[arcs[:, layout.SYMBOL], epsilons],
        np.r_[arcs[:, layout.WORD], epsilons],
        np.r_[arcs.view(np.float32)[:, layout.SCORE], state_scores[falling, layout.FALLBACK_SCORE]],
    )


def _widest_first(fst: FlatFst) -> FlatFst:
    """Renumber the states so that the busiest lie together in the processor's cache."""
    order = np.argsort(-np.bincount(fst.sources, minlength=len(fst.finals)), kind="stable")
    numbers = np.argsort(order).astype(np.int32)
    sources, destinations = numbers[fst.sources], numbers[fst.destinations]
    return FlatFst(int(numbers[fst.start]), fst.finals[order], sources, destinations, *fst[4:])
