"""Merges hypotheses that end in the same few words, so that each takes one place in the beam.

Two paths may reach the same words with different numbers of tokens, as "Well, then" and "Well then"
do. So a candidate meets those of its own step, and also the last few steps of the beam.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from latgen.search.attention.hashes import combine

NO_LINK = -1
_STEPS_BACK = 4


class Trail(NamedTuple):
    """What each hypothesis was at every step so far: [utterances, hypotheses, steps]."""

    contexts: Tensor
    keys: Tensor
    totals: Tensor
    links: Tensor  # `NO_LINK` where no word ended, since only there can another path join


class Candidates(NamedTuple):
    """Each tensor is [utterances, candidates], in the order of their priority."""

    contexts: Tensor
    totals: Tensor  # -inf in an empty place
    links: Tensor
    parents: Tensor  # places in the beam
    closes: Tensor
    is_end: Tensor


class Merges(NamedTuple):
    """For each candidate."""

    keys: Tensor
    winners: Tensor  # the link that goes on for it: its own, a better one, or `NO_LINK`
    replaced: Tensor  # the link of an earlier step that it has beaten, or `NO_LINK`


def without_merging(candidates: Candidates) -> Merges:
    winners = candidates.links.masked_fill(candidates.totals == -math.inf, NO_LINK)
    return Merges(candidates.contexts, winners, torch.full_like(winners, NO_LINK))


def merge(candidates: Candidates, trail: Trail, is_alive: Tensor) -> Merges:
    """`trail` is the beam's, and `is_alive` [utterances, hypotheses] says which places count."""
    rows = torch.arange(len(is_alive), device=is_alive.device)[:, None]
    keys = _keys(candidates, trail.contexts[rows, candidates.parents])
    recent_links = trail.links[..., -_STEPS_BACK:].masked_fill(~is_alive[..., None], NO_LINK)
    recent_totals = trail.totals[..., -_STEPS_BACK:].masked_fill(recent_links == NO_LINK, -math.inf)
    recent_keys = trail.keys[..., -_STEPS_BACK:]

    # 1. Meet the earlier steps. A better path ends all that descend from the one that it beats.
    rival_totals, places = _best_match(keys, recent_keys.flatten(1), recent_totals.flatten(1))
    rivals = recent_links.flatten(1).gather(1, places)
    has_rival = rival_totals > -math.inf
    is_better = candidates.totals > rival_totals
    replaced = rivals.masked_fill(~(has_rival & is_better), NO_LINK)
    is_outdated = _descends_from(recent_links, replaced).gather(1, candidates.parents)
    is_outdated[:, 0] = False  # so that the beam is never left empty
    totals = candidates.totals.masked_fill(is_outdated, -math.inf)

    # 2. Meet the same step.
    best_totals, places = _best_match(keys, keys, totals)
    winners = candidates.links.gather(1, places)
    winners = torch.where(has_rival & (rival_totals >= best_totals), rivals, winners)
    return Merges(keys, winners.masked_fill(totals == -math.inf, NO_LINK), replaced)


def _keys(candidates: Candidates, own_contexts: Tensor) -> Tensor:
    """Words that are said twice are two places in the speech, so a key counts the repeats."""
    repeats = (own_contexts == candidates.contexts[..., None]).sum(2)
    keys = combine(candidates.contexts, repeats)
    return torch.where(candidates.is_end, candidates.links, keys)  # an end merges with nothing


def _best_match(keys: Tensor, other_keys: Tensor, other_totals: Tensor) -> tuple[Tensor, Tensor]:
    """For each key, the best total among the others that have it, and where that is."""
    differs = keys[:, :, None] != other_keys[:, None, :]
    best = other_totals[:, None, :].masked_fill(differs, -math.inf).max(2)
    return best.values, best.indices


def _descends_from(recent_links: Tensor, links: Tensor) -> Tensor:
    """Which hypotheses have passed any of the `links`: bool [utterances, hypotheses]."""
    has_passed = (recent_links[..., None] == links[:, None, None, :]).any(3)
    return (has_passed & (recent_links != NO_LINK)).any(2)
