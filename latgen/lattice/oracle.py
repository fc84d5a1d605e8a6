"""The path of a lattice that is closest to a reference."""

import re
from collections.abc import Callable, Sequence
from itertools import pairwise

import numba
import numpy as np
import torch
from torch import Tensor

from latgen.fsa.fsa import Fsa, splits_of

_NO_LABEL = -2
_UNREACHED = 2**30
_DELETION = -1


def oracle_paths(
    fsa: Fsa,
    scores: Tensor,
    words: Sequence[str],
    references: Sequence[str],
    fold: Callable[[str], str],
) -> tuple[Tensor, Tensor, Tensor]:
    """Returns what `best_paths` does. Words match if `fold` makes them equal.

    Memory is states times reference words, for one lattice at a time.
    """
    arcs, arc_scores = fsa.arcs.cpu().numpy().copy(), scores.detach().cpu().numpy()
    present, positions = np.unique(arcs[:, 2], return_inverse=True)
    labels: dict[str, int] = {}
    folded = [labels.setdefault(fold(words[i]), i) if i > 0 else i for i in present.tolist()]
    arcs[:, 2] = np.array(folded, np.int32)[positions]
    arc_splits = fsa.arc_splits.cpu().numpy()
    paths, totals = [np.zeros(0, np.int64)], []
    for (first, end), text in zip(pairwise(fsa.state_splits.tolist()), references, strict=True):
        spoken = re.findall(r"\S+", text, re.ASCII)
        reference = np.array([labels.get(fold(word), _NO_LABEL) for word in spoken], np.int32)
        path = np.zeros(0, np.int64)
        if end > first:
            path = _closest_path(arc_splits[first : end + 1], arcs, arc_scores, reference)
        paths.append(path)
        totals.append(arc_scores[path].sum() if len(path) else -np.inf)
    lengths = torch.tensor([len(path) for path in paths[1:]], dtype=torch.int32)
    return (
        splits_of(lengths).to(scores.device),
        torch.from_numpy(np.concatenate(paths)).to(scores.device),
        torch.tensor(totals, dtype=torch.float64, device=scores.device),
    )


@numba.njit(cache=True, nogil=True)
def _closest_path(
    arc_splits: np.ndarray, arcs: np.ndarray, scores: np.ndarray, reference: np.ndarray
) -> np.ndarray:
    """Edit distance over (state, reference words used), with the path's score breaking ties."""
    shape = (len(arc_splits) - 1, len(reference) + 1)
    errors, totals = np.full(shape, _UNREACHED, np.int32), np.zeros(shape)
    last_arcs, advanced = np.zeros(shape, np.int32), np.zeros(shape, np.int8)

    def relax(state: int, used: int, count: int, total: float, arc: int, step: int) -> None:
        if count < errors[state, used] or (
            count == errors[state, used] and total > totals[state, used]
        ):
            errors[state, used], totals[state, used] = count, total
            last_arcs[state, used], advanced[state, used] = arc, step

    errors[0, 0] = 0
    for state in range(shape[0]):
        if errors[state, 0] == _UNREACHED:
            continue
        for used in range(1, shape[1]):
            relax(state, used, errors[state, used - 1] + 1, totals[state, used - 1], _DELETION, 1)
        for arc in range(arc_splits[state], arc_splits[state + 1]):
            destination, label = arcs[arc, 1], arcs[arc, 2]
            for used in range(shape[1]):
                count, total = errors[state, used], totals[state, used] + scores[arc]
                relax(destination, used, count + (label > 0), total, arc, 0)
                if label > 0 and used < len(reference):
                    relax(destination, used + 1, count + (label != reference[used]), total, arc, 1)

    path, length = np.empty(shape[0], np.int64), 0
    state, used = shape[0] - 1, shape[1] - 1
    while state > 0 and errors[state, used] != _UNREACHED:
        arc = last_arcs[state, used]
        used -= advanced[state, used]
        if arc != _DELETION:
            path[length], length, state = arc, length + 1, arcs[arc, 0]
    return path[:length][::-1].copy()
