"""The best paths of each lattice that have distinct words."""

from collections import defaultdict

from latgen.fsa.fsa import sum_rows
from latgen.fsa.nbest import n_best_paths
from latgen.lattice.base import AnyLattice
from latgen.lattice.paths import Paths

_MOST_SPELLINGS = 64  # of one text in tokens, on average, before the list is left short


def n_best(lattice: AnyLattice, size: int) -> Paths[AnyLattice]:
    if size < 1:
        raise ValueError(f"size must be at least 1, not {size}")
    scores, asked = lattice.arc_scores(), size
    while True:
        splits, arcs, owners = n_best_paths(lattice.fsa, scores, min(asked, 2**31))
        paths = Paths(lattice, splits, arcs, sum_rows(scores[arcs], splits), owners)
        if lattice.word_boundary is None:
            return paths
        # Different tokens can join into the same words.
        firsts: dict[int, dict[str, int]] = defaultdict(dict)
        for i, (owner, text) in enumerate(zip(owners.tolist(), paths.texts, strict=True)):
            firsts[owner].setdefault(text, i)
        counts = owners.bincount().tolist()
        is_enough = all(len(texts) >= size or counts[i] < asked for i, texts in firsts.items())
        if is_enough or asked >= _MOST_SPELLINGS * size:
            return paths[[i for texts in firsts.values() for i in list(texts.values())[:size]]]
        asked *= 4
