"""The structure of a batch of automata. Scores and other arc attributes live beside it."""

from dataclasses import dataclass

import torch
from torch import Tensor

FINAL_LABEL = -1


def splits_of(sizes: Tensor) -> Tensor:
    """Row sizes [n] -> int32 [n + 1], where row i spans `splits[i]:splits[i + 1]`."""
    splits = sizes.new_zeros(len(sizes) + 1, dtype=torch.int32)
    torch.cumsum(sizes, 0, dtype=torch.int32, out=splits[1:])
    return splits


def rows_of(splits: Tensor) -> Tensor:
    """Splits [n + 1] -> each element's row, int64 [elements]."""
    return torch.repeat_interleave(splits.diff().long())


def select_rows(splits: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
    """The splits of the chosen rows, and the index of each of their elements."""
    chosen = splits_of(splits[rows + 1] - splits[rows])
    owners = rows_of(chosen)
    shifts = (splits[rows] - chosen[:-1]).long()
    return chosen, torch.arange(len(owners), device=splits.device) + shifts[owners]


@dataclass(frozen=True, eq=False)
class Fsa:
    """`state_splits` [batch + 1] gives each automaton's states, and `arc_splits` [states + 1]
    each state's arcs. `arcs` [arcs, 3] holds (source, destination, label). All are int32.

    States count from 0 within each automaton, and every arc leads to a higher one. State 0 is the
    start. The last state is the only final one, and just the arcs into it have the label -1.
    Label 0 is epsilon. An automaton with no path may have no states.
    """

    state_splits: Tensor
    arc_splits: Tensor
    arcs: Tensor

    def __len__(self) -> int:
        return len(self.state_splits) - 1

    @property
    def labels(self) -> Tensor:
        return self.arcs[:, 2]

    def to(self, device: torch.device | str) -> "Fsa":
        return Fsa(self.state_splits.to(device), self.arc_splits.to(device), self.arcs.to(device))

    def select(self, members: Tensor) -> tuple["Fsa", Tensor, Tensor]:
        """The automata at int64 indexes [n], with the map of their states and of their arcs."""
        state_splits, state_map = select_rows(self.state_splits, members)
        arc_splits, arc_map = select_rows(self.arc_splits, state_map)
        return Fsa(state_splits, arc_splits, self.arcs[arc_map]), state_map, arc_map

    def check(self) -> None:
        """Raise ValueError unless the layout is as described, which kernels rely on."""
        if self.arcs.dtype != torch.int32 or self.arcs.shape[1:] != (3,):
            raise ValueError("arcs must be int32 [arcs, 3]")
        check_splits("arc splits", self.arc_splits, len(self.arcs))
        check_splits("state splits", self.state_splits, len(self.arc_splits) - 1)
        states = rows_of(self.arc_splits)
        members = rows_of(self.state_splits)[states]
        sources, destinations, labels = self.arcs.unbind(1)
        finals = self.state_splits.diff()[members] - 1
        if (sources != states - self.state_splits[members]).any():
            raise ValueError("arcs are not sorted by their source")
        if ((destinations <= sources) | (destinations > finals)).any():
            raise ValueError("an arc does not lead to a later state of its automaton")
        if ((labels < FINAL_LABEL) | ((labels == FINAL_LABEL) != (destinations == finals))).any():
            raise ValueError("the label -1 must mark exactly the arcs into the last state")


def check_splits(name: str, splits: Tensor, total: int) -> None:
    is_vector = splits.dtype == torch.int32 and splits.dim() == 1 and len(splits) > 0
    if not is_vector or splits[0] != 0 or splits[-1] != total or (splits[1:] < splits[:-1]).any():
        raise ValueError(f"{name} must be int32 and rise from 0 to {total}")
