"""Pairs up several systems' lattices by their IDs."""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import zip_longest

from latgen.errors import examples
from latgen.lattice import Lattice

_log = logging.getLogger(__name__)


def joined_systems(
    systems: Sequence[Iterable[Lattice]],
    weights: Sequence[float],
    prepare: Callable[[Lattice], Lattice] = lambda lattice: lattice,
) -> Iterator[Lattice]:
    """Each utterance's union. Files in the same order stream; what is out of order waits in memory.
    An utterance that some systems lack comes last, with the lattices that it has."""
    waiting: dict[str, dict[int, Lattice]] = {}

    def union(name: str) -> Lattice:
        own = sorted(waiting.pop(name).items())
        return Lattice.union([x for _, x in own], [weights[system] for system, _ in own])

    singles = [
        (batch[i] for batch in map(prepare, system) for i in range(len(batch)))
        for system in systems
    ]
    for lattices in zip_longest(*singles):
        for system, lattice in enumerate(lattices):
            if lattice is not None:
                name = lattice.ids[0]
                waiting.setdefault(name, {})[system] = replace(lattice, alignment=None)
                if len(waiting[name]) == len(systems):
                    yield union(name)
    if waiting:
        _log.warning(f"{len(waiting):,} utterances are not in every system ({examples(waiting)})")
    yield from map(union, list(waiting))
