"""Times for lattices whose arcs have only lengths, and other frame rates."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from latgen.fsa.distances import arc_posteriors, expected_sums, shortest_distance
from latgen.fsa.fsa import Fsa, rows_of
from latgen.lattice.base import AnyLattice


def frames_from_lengths(fsa: Fsa, lengths: Tensor) -> Tensor:
    """Each arc's number of frames [arcs] -> each state's frame, by the longest way there."""
    return shortest_distance(fsa, lengths).clamp(min=0).int()


def rising_frames(fsa: Fsa, state_frames: Tensor) -> Tensor:
    """Each state's frame [states], raised to that of any state before it."""
    sources, destinations = fsa.ends
    while (state_frames[sources] > state_frames[destinations]).any():
        state_frames = state_frames.scatter_reduce(0, destinations, state_frames[sources], "amax")
    return state_frames


def timed_by_states(lattice: AnyLattice, state_frames: Tensor) -> AnyLattice:
    """Each word lasts from its arc's source to its destination."""
    frames = torch.stack([state_frames[states] for states in lattice.fsa.ends], 1)
    return replace(lattice, state_frames=state_frames, frames=frames)


def at_frame_rate(lattice: AnyLattice, frame_seconds: float) -> AnyLattice:
    """The lattice must have times and a frame length. Its alignment is lost."""
    assert lattice.frame_seconds and lattice.frames is not None and lattice.state_frames is not None
    frames, state_frames = (
        (x.double() * (lattice.frame_seconds / frame_seconds)).round().int()
        for x in (lattice.frames, lattice.state_frames)
    )
    return replace(
        lattice,
        frames=frames,
        state_frames=state_frames,
        frame_seconds=frame_seconds,
        alignment=None,
    )


def approximate_locations(fsa: Fsa) -> Tensor:
    """In place of times (Hakkani-Tür and Riccardi 2003): the mean number of words on the paths to
    each state, over that on the paths through it. From 0 to 1, float64 [states]."""
    is_word = fsa.labels > 0
    before, after = expected_sums(fsa, arc_posteriors(fsa, torch.zeros_like(is_word)), is_word)
    locations = before / (before + after).clamp(min=1e-9)
    locations[fsa.state_splits[1:][fsa.state_splits.diff() > 0].long() - 1] = 1
    return locations


def within_segments(lattice: AnyLattice, delays: Tensor, lengths: Tensor) -> AnyLattice:
    """Each utterance begins `delays` [batch] frames into a segment of `lengths` [batch] frames.

    The lattices must have times and no alignment, and each must have some state.
    """
    assert lattice.frames is not None and lattice.state_frames is not None
    fsa = lattice.fsa
    state_frames = lattice.state_frames + delays[rows_of(fsa.state_splits, fsa.num_states)]
    state_frames[fsa.state_splits[:-1].long()] = 0
    state_frames[fsa.state_splits[1:].long() - 1] = lengths
    frames = lattice.frames + delays[fsa.owners, None]
    return replace(lattice, frames=frames, state_frames=state_frames)


def within_speech(lattice: AnyLattice, speech: Sequence[Sequence[tuple[int, int]]]) -> AnyLattice:
    """`speech` has each utterance's first and end frames between its pauses. A word that reaches
    into a pause is cut back to the stretch that it overlaps most."""
    assert lattice.frames is not None
    most = max(map(len, speech), default=0) + 1
    padded = [[*own, *[(0, 0)] * (most - len(own))] for own in speech]
    stretches = lattice.frames.new_tensor(padded)[lattice.fsa.owners]
    firsts = stretches[..., 0].maximum(lattice.frames[:, :1])
    ends = stretches[..., 1].minimum(lattice.frames[:, 1:])
    overlaps, best = (ends - firsts).max(1, keepdim=True)
    cut = torch.cat([firsts.gather(1, best), ends.gather(1, best)], 1)
    return replace(lattice, frames=torch.where(overlaps > 0, cut, lattice.frames))
