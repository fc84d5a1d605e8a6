"""Several batches as one: utterance after utterance, or system beside system."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from latgen.errors import InputError
from latgen.fsa.fsa import FINAL_LABEL, Fsa, rows_of, splits_of
from latgen.lattice.base import AnyLattice
from latgen.lattice.scales import Scales
from latgen.lattice.times import at_frame_rate
from latgen.lattice.written import with_same_forms
from latgen.lm import word_forms

_FINEST_FRAME = 0.001


def concatenate(parts: Sequence[AnyLattice]) -> AnyLattice:
    """The first one's scales and frame length hold for all. Times or alignments that any
    lacks, all lose."""
    if len(parts) == 1:
        return parts[0]
    parts = with_same_forms(_with_same_words(parts, fold_case=False))

    def joined(name: str) -> Tensor | None:
        values = [getattr(part, name) for part in parts]
        return None if any(x is None for x in values) else torch.cat(values)

    attributes = {
        name: torch.cat([part.attributes.get(name, x.new_zeros(part.num_arcs)) for part in parts])
        for name, x in {name: x for part in parts for name, x in part.attributes.items()}.items()
    }
    alignments = [part.alignment for part in parts if part.alignment]
    alignment = None
    if len(alignments) == len(parts):
        splits = splits_of(torch.cat([x.splits.diff() for x in alignments]))
        alignment = replace(
            alignments[0], splits=splits, spans=torch.cat([x.spans for x in alignments])
        )
    return replace(
        parts[0],
        fsa=Fsa.cat([part.fsa for part in parts]),
        acoustic=torch.cat([part.acoustic for part in parts]),
        lm=torch.cat([part.lm for part in parts]),
        ids=tuple(name for part in parts for name in part.ids),
        partial=tuple(flag for part in parts for flag in part.partial),
        frames=joined("frames"),
        state_frames=joined("state_frames"),
        alignment=alignment,
        attributes=attributes,
        metadata={x: part.metadata[x] for part in parts for x in part.ids if x in part.metadata},
    )


def _with_same_words(parts: Sequence[AnyLattice], fold_case: bool) -> Sequence[AnyLattice]:
    """With `fold_case`, a word takes an earlier batch's spelling if only its case differs."""
    if all(part.words is parts[0].words or part.words == parts[0].words for part in parts):
        return parts
    index, folded, relabelled = {parts[0].words[0]: 0}, dict[str, str](), []
    for part in parts:
        present, places = part.fsa.labels.unique(return_inverse=True)
        names = [
            part.words[label] if label > 0 else parts[0].words[0] for label in present.tolist()
        ]
        if fold_case:
            names = [x if x in index else folded.get(word_forms.fold_case(x), x) for x in names]
            folded = {word_forms.fold_case(name): name for name in names} | folded
        labels = present.new_tensor([index.setdefault(name, len(index)) for name in names])
        relabelled.append(part.fsa.relabelled(labels[places]))
    words = tuple(index)
    return [
        replace(part, fsa=fsa, words=words) for part, fsa in zip(parts, relabelled, strict=True)
    ]


def union(systems: Sequence[AnyLattice], weights: Sequence[float] | None) -> AnyLattice:
    weights = [1.0] * len(systems) if weights is None else weights
    if not systems or len(weights) != len(systems) or not all(0 < x < math.inf for x in weights):
        raise ValueError("union needs one or more systems, and a positive weight for each")
    if any(system.ids != systems[0].ids for system in systems):
        raise InputError("the systems' lattices must have the same IDs, in the same order")
    if len({system.word_boundary for system in systems}) > 1:
        raise InputError("lattices of words and lattices of tokens cannot be joined")
    count, size = len(systems), len(systems[0])
    flat = concatenate(_with_same_words([_scaled(x) for x in _with_same_frames(systems)], True))
    flat = flat[[system * size + i for i in range(size) for system in range(count)]]
    fsa, members = flat.fsa, torch.arange(len(flat), device=flat.device)
    shares = torch.tensor(weights, dtype=torch.float64, device=flat.device) / sum(weights)
    entry_scores = (shares.log().repeat(size) - flat.total_scores()).to(flat.lm.dtype)

    # Each utterance gains a start before its systems' states, and a final state after them.
    utterances = torch.div(members, count, rounding_mode="floor")
    sizes = fsa.state_splits[::count].diff() + 2
    bounds, shifts = splits_of(sizes).long(), 2 * utterances + 1
    entered = entry_scores.isfinite().nonzero()[:, 0]
    owners, is_final = fsa.owners, fsa.labels == FINAL_LABEL
    sources, destinations = (states + shifts[owners] for states in fsa.ends)
    destinations = torch.where(is_final, bounds[utterances[owners] + 1] - 1, destinations)
    joined, order = Fsa.from_arcs(
        sizes,
        torch.cat([sources, bounds[utterances[entered]]]),
        torch.cat([destinations, (fsa.state_splits[:-1] + shifts)[entered]]),
        torch.cat([fsa.labels, fsa.labels.new_zeros(len(entered))]),
    )

    def extended(values: Tensor) -> Tensor:
        return torch.cat([values, values.new_zeros(len(entered), *values.shape[1:])])[order]

    state_frames = None
    if flat.state_frames is not None:
        state_frames = flat.state_frames.new_zeros(joined.num_states)
        states = torch.arange(fsa.num_states, device=flat.device)
        state_frames[states + shifts[rows_of(fsa.state_splits)]] = flat.state_frames
        for first, end in zip(bounds[:-1].tolist(), bounds[1:].tolist(), strict=True):
            state_frames[end - 1] = state_frames[first:end].max()
    whole = replace(
        flat,
        fsa=joined,
        acoustic=extended(flat.acoustic),
        lm=torch.cat([flat.lm, entry_scores[entered]])[order],
        ids=systems[0].ids,
        partial=tuple(map(all, zip(*(system.partial for system in systems), strict=True))),
        frames=None if flat.frames is None else extended(flat.frames),
        state_frames=state_frames,
    )
    return whole.prune(math.inf)  # the systems' own final states lead nowhere now


def _scaled(lattice: AnyLattice) -> AnyLattice:
    """With its scales worked into the scores."""
    acoustic = lattice.acoustic.double() * lattice.scales.acoustic_scale
    lm = lattice.arc_scores() - acoustic
    plain = replace(lattice, alignment=None, attributes={}, written_forms=(), posterior_scale=None)
    return replace(plain, acoustic=acoustic, lm=lm, scales=Scales())


def _with_same_frames(systems: Sequence[AnyLattice]) -> Sequence[AnyLattice]:
    lengths = {system.frame_seconds for system in systems}
    if len(lengths) == 1:
        return systems
    if None in lengths or any(system.frames is None for system in systems):
        return [replace(x, frames=None, state_frames=None, frame_seconds=None) for x in systems]
    return [at_frame_rate(system, _FINEST_FRAME) for system in systems]
