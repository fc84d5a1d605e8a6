"""Lattices to and from `k2.Fsa`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from latgen.errors import InputError
from latgen.fsa import k2_bridge
from latgen.fsa.fsa import FINAL_LABEL
from latgen.fsa.ordering import CycleError, top_sort
from latgen.lattice.added_scores import with_added_scores
from latgen.lattice.base import AnyLattice, LatticeBase
from latgen.lattice.phrases import spread_words
from latgen.lattice.scales import Scales
from latgen.lattice.times import frames_from_lengths, timed_by_states


def to_k2(lattice: LatticeBase) -> Any:
    converted = k2_bridge.to_k2(lattice.fsa, lattice.arc_scores())
    converted.acoustic, converted.lm = lattice.acoustic.float(), lattice.lm.float()
    converted.scales, converted.frame_seconds = lattice.scales, lattice.frame_seconds
    if lattice.frames is not None and lattice.state_frames is not None:
        converted.start_frame, converted.end_frame = lattice.frames.T.contiguous()
        converted.destination_frame = lattice.state_frames[lattice.fsa.ends[1]]
    return converted


def from_k2(
    kind: type[AnyLattice], converted: Any, words: tuple[str, ...], ids: Sequence[str] | None
) -> AnyLattice:
    fsa, scores = k2_bridge.from_k2(converted)
    names = tuple(map(str, range(len(fsa))) if ids is None else ids)
    if len(names) != len(fsa):
        raise ValueError(f"{len(names)} ids for {len(fsa)} lattices")
    has_frames = hasattr(converted, "aux_labels")
    if hasattr(converted, "acoustic") and hasattr(converted, "lm"):
        scales, acoustic, lm = (
            getattr(converted, "scales", Scales()),
            converted.acoustic,
            converted.lm,
        )
    else:
        lm = getattr(converted, "lm_scores", torch.zeros_like(scores))
        scales, acoustic = Scales(), scores - lm
    lattice = kind(
        fsa=fsa,
        acoustic=acoustic,
        lm=lm,
        words=words,
        ids=names,
        partial=(False,) * len(fsa),
        scales=scales,
        frame_seconds=getattr(converted, "frame_seconds", None),
    )
    if hasattr(converted, "acoustic"):
        lattice = _with_own_attributes(lattice, converted)
    try:
        ordered, state_map, arc_map = top_sort(fsa)
    except CycleError as error:
        raise InputError(f"it is not a lattice: {error}") from None
    lattice = lattice.mapped(ordered, state_map, arc_map)
    if has_frames:
        lattice = timed_by_states(
            lattice, frames_from_lengths(ordered, ordered.labels != FINAL_LABEL)
        )
        lattice = spread_words(lattice, *k2_bridge.output_rows(converted.aux_labels, arc_map))
    if (lattice.fsa.labels >= len(words)).any():
        raise InputError(
            f"it has the label {lattice.fsa.labels.max()}, but only {len(words)} words"
        )
    return lattice


def _with_own_attributes(lattice: AnyLattice, converted: Any) -> AnyLattice:
    """What k2's operations added to the scores, such as another LM, is kept in `lm`."""
    added: Tensor = converted.scores - lattice.arc_scores().float()
    lattice = with_added_scores(lattice, added)
    if not hasattr(converted, "destination_frame"):
        return lattice
    state_frames = converted.start_frame.new_zeros(lattice.fsa.num_states)
    state_frames[lattice.fsa.ends[1]] = converted.destination_frame
    frames = torch.stack([converted.start_frame, converted.end_frame], 1)
    return replace(lattice, frames=frames, state_frames=state_frames)
