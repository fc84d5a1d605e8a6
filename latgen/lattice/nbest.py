"""The best paths of a lattice that have distinct words."""

import heapq
import math
from itertools import count
from typing import Any

import torch

from latgen.fsa.fsa import splits_of
from latgen.lattice.lattice import Lattice
from latgen.lattice.paths import Paths


def n_best(lattice: Lattice, size: int) -> list[Paths]:
    """Up to `size` paths of a batch of one lattice, best first. A* with exact estimates."""
    arcs, scores = lattice.fsa.arcs.tolist(), lattice.arc_scores().tolist()
    splits = lattice.fsa.arc_splits.tolist()
    final = len(splits) - 2
    to_end = [-math.inf] * final + [0.0]
    for (source, destination, _), score in zip(reversed(arcs), reversed(scores), strict=True):
        to_end[source] = max(to_end[source], score + to_end[destination])

    found: dict[str, Paths] = {}
    histories: dict[tuple[int, int], int] = {}
    expanded: set[tuple[int, int]] = set()
    # Among equals the newest comes first, or a lattice full of ties would be searched in breadth.
    ages = count(step=-1)
    queue: list[tuple[float, int, int, int, Any]] = [(0.0, 0, 0, 0, None)] if arcs else []
    while queue and len(found) < size:
        loss, _, state, history, trail = heapq.heappop(queue)
        if (state, history) in expanded:
            continue
        expanded.add((state, history))
        if state == final:
            path = _path(lattice, trail, to_end[0] - loss)
            found.setdefault(path.texts[0], path)
        for arc in range(splits[state], splits[state + 1]):
            _, destination, label = arcs[arc]
            if to_end[destination] > -math.inf:
                longer = (
                    histories.setdefault((history, label), len(histories) + 1)
                    if label > 0
                    else history
                )
                lost = to_end[state] - (scores[arc] + to_end[destination])
                heapq.heappush(queue, (loss + lost, next(ages), destination, longer, (arc, trail)))
    return list(found.values())


def _path(lattice: Lattice, trail: Any, score: float) -> Paths:
    arcs = []
    while trail:
        arc, trail = trail
        arcs.append(arc)
    chosen = torch.tensor(arcs[::-1], device=lattice.device)
    scores = torch.tensor([score], dtype=torch.float64, device=lattice.device)
    return Paths(lattice, splits_of(chosen.new_tensor([len(arcs)])), chosen, scores)
