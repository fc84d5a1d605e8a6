"""Confusion networks by clustering (Mangu, Brill and Stolcke 2000), plainly, as the pivot's
peer."""

from collections.abc import Mapping
from functools import cache

import kaldialign
import numpy as np

import latgen

_LEAST_POSTERIOR = 1e-3  # the paper prunes first, too

Slot = list[tuple[str, float]]


@cache
def _likeness(a: tuple, b: tuple) -> float:
    return 1 - kaldialign.edit_distance(a, b)["total"] / (len(a) + len(b))


def cluster(lattice: latgen.Lattice, scale: float, spellings: Mapping[str, tuple]) -> list[Slot]:
    """One lattice's slots in order, each with its words and their posteriors, likeliest first."""
    arcs, posteriors = lattice.fsa.arcs.numpy(), lattice.arc_posteriors(scale).numpy()
    reaches = np.eye(lattice.fsa.num_states, dtype=bool)
    for source, destination, _ in arcs[::-1]:
        reaches[source] |= reaches[destination]
    kept = (arcs[:, 2] > 0) & (posteriors >= _LEAST_POSTERIOR)
    arcs, posteriors, frames = arcs[kept], posteriors[kept], lattice.frames.numpy()[kept]
    if not len(arcs):
        return []
    # Classes start as the arcs with one word, start and end.
    classes, owners = np.unique(np.column_stack([frames, arcs[:, 2]]), axis=0, return_inverse=True)
    members = np.eye(len(classes), dtype=np.float32)[owners.ravel()]
    before = members.T @ reaches[arcs[:, 1]][:, arcs[:, 0]] @ members > 0
    for middle in range(len(before)):
        before |= np.outer(before[:, middle], before[middle])
    shares, (starts, ends, labels) = posteriors @ members, classes.T
    groups, texts = {i: [i] for i in range(len(classes))}, [lattice.words[x] for x in labels]
    is_alive = np.ones(len(classes), bool)

    def merge_while_possible(similarities: np.ndarray, is_mean: bool) -> None:
        while True:
            is_free = (
                ~(before | before.T)
                & np.outer(is_alive, is_alive)
                & ~np.eye(len(before), dtype=bool)
            )
            a, b = divmod(int(np.where(is_free, similarities, -1).argmax()), len(before))
            if not is_free[a, b] or (similarities[a, b] <= 0 and not is_mean):
                return
            sizes = len(groups[a]), len(groups[b])
            row = (
                np.average(similarities[[a, b]], 0, sizes)
                if is_mean
                else similarities[[a, b]].max(0)
            )
            similarities[a], similarities[:, a] = row, row
            earlier, later = before[:, a] | before[:, b], before[a] | before[b]
            before[:, a], before[a] = earlier, later
            before[np.ix_(earlier, later)] = True
            groups[a] += groups.pop(b)
            is_alive[b] = False

    overlaps = (np.minimum.outer(ends, ends) - np.maximum.outer(starts, starts)).clip(0)
    overlaps = overlaps / np.add.outer(ends - starts, ends - starts).clip(1)
    merge_while_possible(
        overlaps * np.outer(shares, shares) * np.equal.outer(labels, labels), False
    )
    totals, likenesses = np.zeros(len(classes)), np.zeros_like(overlaps)
    for a, own in groups.items():
        totals[a] = shares[own].sum()
        for b in groups:
            if not (before[a, b] or before[b, a]):
                likenesses[a, b] = _likeness(spellings[texts[a]], spellings[texts[b]])
    merge_while_possible(likenesses * np.outer(totals, totals), True)
    slots = []
    for leader in sorted(groups, key=lambda x: before[is_alive, x].sum()):
        words = {"": 1 - shares[groups[leader]].sum()}
        for i in groups[leader]:
            words[texts[i]] = words.get(texts[i], 0) + shares[i]
        slots.append(sorted(words.items(), key=lambda x: -x[1]))
    return slots
