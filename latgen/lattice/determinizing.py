"""Lattices with no epsilons, and with one path for each word sequence."""

import logging
from dataclasses import replace

import torch

from latgen.fsa import determinization
from latgen.fsa.epsilons import remove_epsilon
from latgen.fsa.fsa import Fsa, rows_of, sum_rows
from latgen.lattice.base import AnyLattice
from latgen.lattice.times import rising_frames

_log = logging.getLogger(__name__)


def without_epsilons(lattice: AnyLattice) -> AnyLattice:
    """Each word's arc takes in the best run of epsilons before it, and keeps its own `frames`."""
    if lattice.fsa.labels.all():
        return lattice
    fsa, splits, arcs = remove_epsilon(lattice.fsa, lattice.arc_scores())
    firsts, lasts = arcs[splits[:-1].long()], arcs[splits[1:].long() - 1]
    alignment = lattice.alignment and lattice.alignment.select(arcs)
    return replace(
        lattice.mapped(fsa, _state_map(fsa, lattice.fsa, firsts, lasts), lasts),
        acoustic=sum_rows(lattice.acoustic[arcs].double(), splits),
        lm=sum_rows(lattice.lm[arcs].double(), splits),
        alignment=alignment and replace(alignment, splits=alignment.splits[splits.long()]),
    )


def _state_map(new: Fsa, old: Fsa, firsts: torch.Tensor, lasts: torch.Tensor) -> torch.Tensor:
    state_map = torch.zeros_like(rows_of(new.state_splits))
    state_map[new.ends[0]], state_map[new.ends[1]] = old.ends[0][firsts], old.ends[1][lasts]
    return state_map


def determinize(lattice: AnyLattice, beam: float, max_megabytes: float) -> AnyLattice:
    plain = without_epsilons(replace(lattice, alignment=None).prune(beam))
    parts = torch.stack([plain.arc_scores(), plain.acoustic.double(), plain.lm.double()], 1)
    found = determinization.determinize(plain.fsa, parts, beam, max_megabytes * 1e6)
    for name, afforded in zip(lattice.ids, found.beams, strict=True):
        if afforded < beam:
            _log.warning(
                f"utterance {name}: determinizing it takes over {max_megabytes:g} MB,"
                f" so the beam was narrowed to {afforded:.3g}"
            )
    mapped = plain.mapped(found.fsa, found.state_map, found.arc_map)
    acoustic, lm = (found.scores[:, part].to(lattice.acoustic.dtype) for part in (1, 2))
    state_frames = mapped.state_frames
    if state_frames is not None:
        state_frames = rising_frames(found.fsa, state_frames)
    return replace(mapped, acoustic=acoustic, lm=lm, state_frames=state_frames)
