"""Times words by where the decoder attended while it wrote them."""

import numpy as np
import torch
from torch import Tensor

from latgen.fsa.fsa import Fsa
from latgen.lattice import Lattice
from latgen.lattice.times import timed_by_states
from latgen.search.attention.lattices import LinkedLattice
from latgen.search.attention.links import Links
from latgen.search.attention.warping import token_bounds

_UNKNOWN = -1


def with_times(
    linked: LinkedLattice, links: Links, attention: Tensor, lengths: Tensor, has_letters: Tensor
) -> Lattice:
    """`lengths` [utterances] are their frames of audio, and `has_letters` is by token.

    Each best path is aligned as a whole. Any other word starts where its first token attended
    most, as far as the best path's words around it allow.
    """
    lattice, fsa = linked.lattice, linked.lattice.fsa
    starts = torch.full((len(links.parent) + len(lattice),), _UNKNOWN)
    best = lattice.best_path()
    for utterance, last_arc in enumerate(best.arcs[best.splits[1:].long() - 1].tolist()):
        path = links.path_to(int(linked.arc_links[last_arc]))
        rows = attention[links.attention_row[path], : int(lengths[utterance])]
        _time_words(links, path, rows, has_letters[links.token[path]], starts)
    starts[: len(lattice)], starts[len(links.parent) :] = 0, lengths
    known = starts[linked.state_links]

    state_links = linked.state_links.clamp(max=len(links.parent) - 1)
    peaks = attention[links.attention_row[state_links]].float().argmax(1)
    state_frames = _between_known(fsa, known, peaks)

    return timed_by_states(lattice, state_frames.int())


def _time_words(
    links: Links, path: Tensor, attention: Tensor, has_letters: Tensor, starts: Tensor
) -> None:
    """For each state on the path, sets when the next word starts, or the last one ends."""
    spoken = path[has_letters]
    if not len(spoken):
        return
    origins = links.origin[spoken]
    is_first = np.diff(origins.numpy(), prepend=_UNKNOWN) != 0
    # A mark is not spoken, but the token after the last word shows where that ends.
    is_aligned = has_letters.clone()
    is_aligned[int(has_letters.nonzero()[-1]) + 1 :][:1] = True
    bounds = torch.from_numpy(token_bounds(attention[is_aligned].float().numpy()))
    starts[origins[is_first]] = bounds[: len(spoken)][is_first]
    if links.is_end[path[-1]]:
        starts[path[-1]] = bounds[len(spoken)]


def _between_known(fsa: Fsa, known: Tensor, guesses: Tensor) -> Tensor:
    """Each state's frame: the `known` one, or else a guess that keeps the states in order."""
    sources, destinations = fsa.ends
    is_known = known != _UNKNOWN
    frames = torch.where(is_known, known, guesses)
    for tails, heads, bound in ((sources, destinations, "amax"), (destinations, sources, "amin")):
        while True:
            bounded = frames.scatter_reduce(0, heads, frames[tails], bound)
            bounded = torch.where(is_known, known, bounded)
            if bounded.equal(frames):
                break
            frames = bounded
    return frames
