"""Ragged batches of automata in k2's layout, and operations on them that return arc maps."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from latgen.fsa.distances import arc_posteriors, best_paths, shortest_distance, total_scores
from latgen.fsa.engine import engine_name
from latgen.fsa.fsa import Fsa
from latgen.fsa.k2_bridge import from_k2, to_k2
from latgen.fsa.pruning import prune

if TYPE_CHECKING:
    from latgen.fsa.dense import intersect_dense
    from latgen.fsa.epsilons import remove_epsilon
    from latgen.fsa.intersection import compose, intersect
    from latgen.fsa.ordering import CycleError, connect, top_sort

__all__ = [
    "CycleError",
    "Fsa",
    "arc_posteriors",
    "best_paths",
    "compose",
    "connect",
    "engine_name",
    "from_k2",
    "intersect",
    "intersect_dense",
    "prune",
    "remove_epsilon",
    "shortest_distance",
    "to_k2",
    "top_sort",
    "total_scores",
]

# These need numba, which is slow to import.
_HOMES = {
    "CycleError": "ordering",
    "compose": "intersection",
    "connect": "ordering",
    "intersect": "intersection",
    "intersect_dense": "dense",
    "remove_epsilon": "epsilons",
    "top_sort": "ordering",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'latgen.fsa' has no attribute {name!r}")
    return getattr(import_module(f"latgen.fsa.{_HOMES[name]}"), name)
