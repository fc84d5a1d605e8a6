"""The buffers of one utterance's search, and how they grow."""

import itertools
from typing import Any, NamedTuple

import numpy as np
import torch
import warp as wp
from torch import Tensor

from latgen import warp_bridge
from latgen.errors import InputError
from latgen.graph.graph import BUCKETS
from latgen.search.kernels import layout as at

# Rows at first, for each flag that a kernel can raise. Most utterances never need more.
FIRST_CAPACITIES = {
    at.HYPS_FULL: 1 << 18,
    at.LINKS_FULL: 1 << 19,
    at.COHYPS_FULL: 1 << 19,
    at.TABLE_FULL: 1 << 11,
    at.CANDIDATES_FULL: 1 << 12,
    at.CHOICES_FULL: 1 << 10,
    at.TRAILS_FULL: 1 << 12,
    at.NODES_FULL: 1 << 12,
    at.ARCS_FULL: 1 << 14,
    at.SPANS_FULL: 1 << 16,
}
_BUFFERS = {
    at.HYPS_FULL: ("hyps",),
    at.LINKS_FULL: ("links",),
    at.COHYPS_FULL: ("cohyps",),
    at.TABLE_FULL: ("touched",),
    at.CANDIDATES_FULL: ("candidates",),
    at.CHOICES_FULL: ("choices",),
    at.TRAILS_FULL: ("trails", "arc_starts"),
    at.NODES_FULL: ("nodes", "lattice_states"),
    at.ARCS_FULL: ("found_arcs", "lattice_arcs"),
    at.SPANS_FULL: ("found_spans", "lattice_spans"),
}
_versions = itertools.count()
_MOST_ROWS = 1 << 30
_SCALARS = {
    wp.uint8: torch.uint8,
    wp.int32: torch.int32,
    wp.int64: torch.int64,
    wp.uint64: torch.int64,
    wp.float32: torch.float32,
    wp.float64: torch.float64,
}


# On a CPU these are numpy arrays, whose calls cost a small part of what torch's do.
Table = Any


class Traced(NamedTuple):
    """One utterance's lattice, as int32 tables of `LatticeState`, `LatticeArc` and `Span`."""

    states: Table
    arcs: Table
    spans: Table
    fault: int
    is_partial: bool
    lattice_beam: float
    hypotheses: int


class Lane:
    """Owns the tensors behind a `layout.Lane`, and is reused from utterance to utterance."""

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self.struct: Any = at.Lane()
        self.tensors: dict[str, Tensor] = {}
        self._tables: dict[str, Table] = {}
        self._frame_room = self._tokens = 0
        self.version = 0  # new with each reallocation, which outdates the device's copy
        self.capacities = dict.fromkeys(_BUFFERS, 0)
        self._allocate("counts", at.NUM_COUNTS)
        self._allocate("rooms", at.TOO_DENSE)
        self.counts = self._tables["counts"]
        for flag, rows in FIRST_CAPACITIES.items():
            self._resize(flag, rows)

    def load(self, emissions: Tensor, lattice_beam: int) -> None:
        """Take an utterance, [frames, tokens] of any float type, layout and device."""
        frames, tokens = emissions.shape
        self.begin(frames, tokens, lattice_beam)
        self._copy_in(emissions, 0)

    def extend(self, emissions: Tensor, first_frame: int) -> None:
        """Take more of the utterance, to be searched but not traced."""
        frames = first_frame + len(emissions)
        if frames + 2 > self._frame_room:
            before = dict(self.tensors)
            self._make_frame_room(frames + 2, self._tokens)
            for name, old in before.items():
                if self.tensors[name] is not old:
                    self.tensors[name][: len(old)] = old
        self._copy_in(emissions, first_frame)
        self.counts[at.FRAMES], self.counts[at.IS_PREPARED], self.counts[at.GOAL] = (
            frames,
            0,
            at.ADVANCE,
        )

    def _copy_in(self, emissions: Tensor, first_frame: int) -> None:
        first = first_frame * self._tokens
        rows = self._tables["emissions"][first : first + emissions.numel()].reshape(emissions.shape)
        torch.as_tensor(rows).copy_(emissions)

    def begin(self, frames: int, tokens: int, lattice_beam: int) -> None:
        if frames + 2 > self._frame_room or tokens != self._tokens:
            self._make_frame_room(frames + 2, tokens)
        self.counts[:] = 0
        # The rows that are kept for good.
        self.collected = dict.fromkeys(("hyps", "links", "cohyps", "steps"), 0)
        self.counts[at.FRAMES], self.counts[at.LATTICE_BEAM] = frames, lattice_beam

    def grow(self, flag: int) -> None:
        self._resize(flag, 2 * self.capacities[flag])

    def leave_room(self, flag: int, used: int, wanted: int) -> None:
        """The arena counts as full after little more than `wanted` new rows: the rest stays
        untouched."""
        end = used + max(wanted, FIRST_CAPACITIES[flag])
        if end > self.capacities[flag]:
            self._resize(flag, end + end // 2)
        self._tables["rooms"][flag] = end

    def result(self, counts: list[int]) -> Traced:
        def copied(name: str, counter: int) -> Table:
            rows = self._tables[name][: counts[counter]]
            return rows.clone() if isinstance(rows, Tensor) else rows.copy()

        return Traced(
            copied("lattice_states", at.NODES),
            copied("lattice_arcs", at.ARCS),
            copied("lattice_spans", at.SPANS),
            counts[at.FAULT],
            bool(counts[at.IS_PARTIAL]),
            counts[at.LATTICE_BEAM] / at.UNIT,
            counts[at.EXPANDED],
        )

    def _resize(self, flag: int, rows: int) -> None:
        for name in _BUFFERS[flag]:
            old = self.tensors.get(name)
            self._allocate(name, rows)
            if old is not None:
                self.tensors[name][: len(old)] = old
        if flag == at.TABLE_FULL:
            self._allocate("table", 4 * rows)
            self.tensors["table"].fill_(at.NONE)
            self._allocate("ranks", at.FIRST_SCRATCH_RANK + rows)
        self.capacities[flag] = self._tables["rooms"][flag] = rows

    def _make_frame_room(self, frames: int, tokens: int) -> None:
        widths = dict(emissions=tokens, token_scores=tokens, frames=1, steps=1, bases=1)
        widths |= dict.fromkeys(("costs", "reach", "linger"), BUCKETS)
        room = max(frames, min(frames + frames // 2, _MOST_ROWS // max(widths.values())))
        self._frame_room = 0  # in case this fails halfway
        for name, width in widths.items():
            self._allocate(name, room * width)
        self._frame_room, self._tokens = room, tokens

    def _allocate(self, name: str, rows: int) -> None:
        if rows > _MOST_ROWS:
            raise InputError("is too long for one search: cut it into parts, or narrow the beam")
        element: Any = warp_bridge.fields(at.Lane)[name].dtype
        shape = (rows,) if element in _SCALARS else (rows, warp_bridge.columns(element))
        tensor = torch.empty(shape, dtype=_SCALARS.get(element, torch.int32), device=self.device)
        self.tensors[name] = tensor
        self._tables[name] = tensor.numpy() if self.device.type == "cpu" else tensor
        setattr(self.struct, name, warp_bridge.view(tensor, element))
        self.version = next(_versions)


def join_tables(tables: list[Table], record: Any, device: torch.device) -> Tensor:
    """The tables of several `Traced`, end to end."""
    if not tables:
        return torch.empty(0, warp_bridge.columns(record), dtype=torch.int32, device=device)
    if isinstance(tables[0], Tensor):
        return torch.cat(tables)
    return torch.from_numpy(np.concatenate(tables))


def lane_array(lanes: list[Lane]) -> Any:
    """The lanes as kernels take them. It is out of date once any of them grows."""
    # Torch copies it, on the stream that the kernels run on; Warp would use a stream of its own.
    data = bytearray(b"".join(bytes(lane.struct.__ctype__()) for lane in lanes))
    return warp_bridge.view(torch.frombuffer(data, dtype=torch.uint8).to(lanes[0].device), at.Lane)
