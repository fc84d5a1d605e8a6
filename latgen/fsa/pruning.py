"""Keeps the arcs of the paths that are near the best."""

import torch
from torch import Tensor

from latgen.fsa import distances, k2_bridge
from latgen.fsa.fsa import Fsa

_ROUNDING = 1e-7  # so that an arc exactly at the beam stays, with the rest of its path
_LARGEST_FOR_K2 = 1e4  # it holds scores in float32, which blurs larger ones


def prune(fsa: Fsa, scores: Tensor, beam: float | Tensor) -> tuple[Fsa, Tensor, Tensor]:
    """Top-sorted automata with only the arcs that lie on a path within `beam` of the best, and
    the map of their states and of their arcs. `beam` may differ by automaton, as [batch]."""
    if not (torch.as_tensor(beam) >= 0).all():
        raise ValueError(f"the beam must be 0 or more, not {beam}")
    suits_k2 = k2_bridge.takes(fsa) and fsa.is_top_sorted
    if suits_k2 and scores.detach().abs().max() < _LARGEST_FOR_K2:
        losses = k2_bridge.arc_losses(fsa, scores)
    else:
        losses = distances.arc_losses(fsa, scores)
    limits = beam[fsa.owners] if isinstance(beam, Tensor) else beam
    return fsa.keep((losses <= limits + _ROUNDING) & (losses < torch.inf))
