"""A graph in the layout that the operations of `latgen.fsa` take, and back."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from latgen.fsa.fsa import FINAL_LABEL, Fsa, select_rows, through, to_numpy
from latgen.graph.layout import GraphTables
from latgen.graph.openfst import FlatFst
from latgen.graph.tables import flat_fst_of


class LabelledFsa(NamedTuple):
    """An FST as an `Fsa` of its input symbols, with `outputs` and `scores` [arcs] beside it."""

    fsa: Fsa
    outputs: Tensor
    scores: Tensor

    def mapped(self, fsa: Fsa, arc_map: Tensor) -> "LabelledFsa":
        return LabelledFsa(fsa, through(self.outputs, arc_map), through(self.scores, arc_map))


def as_labelled_fsa(fst: FlatFst) -> LabelledFsa:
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
    return LabelledFsa(fsa, outputs[order], scores[order])


def as_flat(labelled: LabelledFsa) -> FlatFst:
    """Of a batch of one."""
    sources, destinations, inputs = to_numpy(labelled.fsa.arcs).T
    outputs, scores = to_numpy(labelled.outputs), to_numpy(labelled.scores.float())
    finals, ends = (
        np.full(labelled.fsa.num_states - 1, -np.inf, np.float32),
        inputs == FINAL_LABEL,
    )
    np.maximum.at(finals, sources[ends], scores[ends])
    return FlatFst(0, finals, *(x[~ends] for x in (sources, destinations, inputs, outputs, scores)))


def labelled_fsa_of(graph: GraphTables) -> LabelledFsa:
    """On the CPU. Fallbacks are epsilons, and a phrase's later words follow it on epsilons."""
    whole = as_labelled_fsa(flat_fst_of(graph))
    if not graph._phrases:
        return whole
    splits, places = select_rows(graph._phrases[0], whole.outputs)
    return with_output_rows(whole.fsa, whole.scores, splits, graph._phrases[1][places])


def with_output_rows(fsa: Fsa, scores: Tensor, splits: Tensor, words: Tensor) -> LabelledFsa:
    """Arcs with any number of words each -> chains whose first arc has the label and the score."""
    spread, arc_map, places = fsa.spread(splits, words)
    firsts = arc_map.masked_fill(places > 0, -1)
    inputs = through(fsa.labels.clamp(min=0), firsts)
    return LabelledFsa(
        spread.relabelled(inputs), spread.labels.clamp(min=0), through(scores, firsts)
    )
