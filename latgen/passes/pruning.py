"""Where k2 is the engine, it has the last word on which of a first pass's arcs are in the beam."""

from latgen.fsa.engine import engine_name
from latgen.lattice import Lattice

_SLACK = 0.01  # the search's fixed-point scores round otherwise than the lattice's floats


def pruned_by_engine(lattice: Lattice, lattice_beam: float) -> Lattice:
    """latgen's own engine has nothing to do, since its traceback prunes to the same beam."""
    if not lattice_beam or engine_name(lattice.device) != "k2":
        return lattice
    return lattice.prune(lattice_beam + _SLACK)
