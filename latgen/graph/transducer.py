"""A graph in the layout that the operations of `latgen.fsa` take, and back."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from latgen.fsa.fsa import FINAL_LABEL, Fsa, host, select_rows, through
from latgen.graph import graph as at
from latgen.graph.openfst import FlatFst


class Transducer(NamedTuple):
    """Labels are symbols, as in `Graph`. `outputs` and `scores` are [arcs]."""

    fsa: Fsa
    outputs: Tensor
    scores: Tensor

    def mapped(self, fsa: Fsa, arc_map: Tensor) -> "Transducer":
        return Transducer(fsa, through(self.outputs, arc_map), through(self.scores, arc_map))


def as_transducer(fst: FlatFst) -> Transducer:
    size, ending = len(fst.finals), np.flatnonzero(fst.finals > -np.inf)
    numbers = np.arange(size)
    numbers[[0, fst.start]] = fst.start, 0
    fsa, order = Fsa.from_arcs(
        torch.tensor([size + 1]),
        torch.from_numpy(numbers[np.r_[fst.sources, ending]]),
        torch.from_numpy(np.r_[numbers[fst.destinations], np.full(len(ending), size)]),
        torch.from_numpy(np.r_[fst.inputs, np.full(len(ending), FINAL_LABEL)]),
    )
    outputs = torch.from_numpy(np.r_[fst.outputs, 0 * ending]).int()
    scores = torch.from_numpy(np.r_[fst.scores, fst.finals[ending]]).float()
    return Transducer(fsa, outputs[order], scores[order])


def as_flat(transducer: Transducer) -> FlatFst:
    """Of a batch of one."""
    sources, destinations, inputs = host(transducer.fsa.arcs).T
    outputs, scores = host(transducer.outputs), host(transducer.scores.float())
    finals, ends = (
        np.full(transducer.fsa.num_states - 1, -np.inf, np.float32),
        inputs == FINAL_LABEL,
    )
    np.maximum.at(finals, sources[ends], scores[ends])
    return FlatFst(0, finals, *(x[~ends] for x in (sources, destinations, inputs, outputs, scores)))


def transducer_of(graph: at.Graph) -> Transducer:
    """On the CPU. Fallbacks are epsilons, and a phrase's later words follow it on epsilons."""
    states, arcs = host(graph.states), host(graph.arcs)
    weights, falling = (
        states.view(np.float32),
        np.flatnonzero(states[:, at.FALLBACK] != at.NO_STATE),
    )
    counts = np.diff(states[:, at.FIRST_ARC], append=len(arcs))
    whole = as_transducer(
        FlatFst(
            graph.start,
            weights[:, at.FINAL],
            np.r_[np.repeat(np.arange(len(states)), counts), falling],
            np.r_[arcs[:, at.DESTINATION], states[falling, at.FALLBACK]],
            np.r_[arcs[:, at.SYMBOL], 0 * falling],
            np.r_[arcs[:, at.WORD], 0 * falling],
            np.r_[arcs.view(np.float32)[:, at.SCORE], weights[falling, at.FALLBACK_SCORE]],
        )
    )
    if not graph.phrases:
        return whole
    splits, places = select_rows(graph.phrases[0], whole.outputs)
    return with_output_rows(whole.fsa, whole.scores, splits, graph.phrases[1][places])


def with_output_rows(fsa: Fsa, scores: Tensor, splits: Tensor, words: Tensor) -> Transducer:
    """Arcs with any number of words each -> chains whose first arc has the label and the score."""
    spread, arc_map, places = fsa.spread(splits, words)
    firsts = arc_map.masked_fill(places > 0, -1)
    inputs = through(fsa.labels.clamp(min=0), firsts)
    return Transducer(
        spread.relabelled(inputs), spread.labels.clamp(min=0), through(scores, firsts)
    )
