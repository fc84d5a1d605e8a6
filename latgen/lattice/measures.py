"""How large lattices are."""

from typing import NamedTuple

from latgen.fsa.distances import total_scores
from latgen.fsa.fsa import sum_rows
from latgen.lattice.lattice import Lattice


class Size(NamedTuple):
    """Density is `word_arcs` per word spoken. Depth, the mean number of arcs that cross a frame,
    is `arc_frames` over `frames`; both are 0 without times."""

    states: int
    arcs: int
    word_arcs: int
    frames: int
    arc_frames: int
    log_paths: float


def sizes_of(lattice: Lattice) -> list[Size]:
    fsa, times = lattice.fsa, lattice.state_frames
    states, is_word = fsa.state_splits.diff(), (fsa.labels > 0).long()
    frames = arc_frames = 0 * states
    if times is not None and len(times):
        frames = times[fsa.state_splits[1:].long() - 1] * (states > 0)
        arc_frames = sum_rows((times[fsa.ends[1]] - times[fsa.ends[0]]).long(), fsa.member_splits)
    columns = states, fsa.member_splits.diff(), sum_rows(is_word, fsa.member_splits)
    rest = frames, arc_frames, total_scores(fsa, 0 * is_word)
    return [Size(*row) for row in zip(*(x.tolist() for x in (*columns, *rest)), strict=True)]
