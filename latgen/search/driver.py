"""Launches the kernels in one schedule or the other, and makes room when they ask for it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import torch

from latgen import warp_bridge
from latgen.search.garbage import ARENAS, collect_garbage
from latgen.search.kernels import layout as at
from latgen.search.kernels import parallel, serial
from latgen.search.lane import Lane, Traced, lane_array

_NARROWEST_LATTICE_BEAM = at.UNIT // 4


class Driver(ABC):
    """Searches one group of utterances at a time, each in its own lane. Not for two threads."""

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self._spare_lanes: list[Lane] = []
        self._lanes: list[Lane] = []
        self._model: Any = None
        self._bound_to: tuple[Any, list[int]] | None = None
        self._arguments: list[Any] = []
        self._launches: dict[Any, Any] = {}

    def run(self, model: Any, utterances: Sequence[Any], lattice_beam: int) -> list[Traced]:
        """Emissions, each [frames, tokens] -> their lattices."""
        if not utterances:
            return []
        while len(self._spare_lanes) < len(utterances):
            self._spare_lanes.append(Lane(self.device))
        self._model, lanes = model, self._spare_lanes[: len(utterances)]
        for lane, emissions in zip(lanes, utterances, strict=True):
            self._load(lane, emissions, lattice_beam)
        counts = self.resume(model, lanes)
        return [lane.result(own) for lane, own in zip(lanes, counts, strict=True)]

    def resume(self, model: Any, lanes: list[Lane]) -> list[list[int]]:
        """Take each lane to its goal. Returns their counts."""
        self._model, self._lanes = model, lanes
        collected_at = [0] * len(lanes)
        self._begin()
        while True:
            counts = self._advance()
            if not any(count[at.FULL] for count in counts):
                return counts
            for i, (lane, count) in enumerate(zip(self._lanes, counts, strict=True)):
                if not count[at.FULL] or count[at.IS_OPEN]:
                    continue
                if count[at.FULL] == at.TOO_DENSE:
                    halved = count[at.LATTICE_BEAM] // 2
                    lane.counts[at.LATTICE_BEAM] = halved * (halved >= _NARROWEST_LATTICE_BEAM)
                elif count[at.FULL] in ARENAS and count[at.STEP] > collected_at[i]:
                    collect_garbage(lane)
                    collected_at[i] = count[at.STEP]
                elif count[at.FULL] in ARENAS:  # one step needs more than there is
                    room = int(lane.tensors["rooms"][count[at.FULL]])
                    lane.leave_room(
                        count[at.FULL], room, room - lane.collected[ARENAS[count[at.FULL]][0]]
                    )
                else:
                    lane.grow(count[at.FULL])
                lane.counts[at.FULL] = 0

    def _load(self, lane: Lane, utterance: Any, lattice_beam: int) -> None:
        lane.load(utterance, lattice_beam)

    def _begin(self) -> None:  # noqa: B027
        """Launch what has to run once per group."""

    @abstractmethod
    def _advance(self) -> list[list[int]]:
        """Run until all lattices are written or a buffer is full. Returns each lane's counts."""

    def _shared(self) -> list[Any]:
        """The kernels' arguments before the lanes."""
        return [self._model]

    def _launch(self, *kernels: Any, grid: Any = None, times: int = 1) -> None:
        """Run the kernels in turn: over the grid if they take one, else with a thread per lane."""
        versions = [lane.version for lane in self._lanes]
        if (
            self._bound_to is None
            or self._bound_to[0] is not self._model
            or self._bound_to[1] != versions
        ):
            self._bound_to, self._launches = (self._model, versions), {}
            self._arguments = [*self._shared(), lane_array(self._lanes)]
        for kernel in kernels:
            if kernel not in self._launches:
                threads: int | tuple[int, int] = len(versions)
                arguments = self._arguments
                if "grid" in kernel.arg_indices:
                    threads, arguments = (len(versions), grid.width), [*arguments, grid]
                self._launches[kernel] = warp_bridge.prepare(
                    kernel, threads, arguments, self.device
                )
        stream = warp_bridge.current_stream(self.device)
        for _ in range(times):
            for kernel in kernels:
                self._launches[kernel].launch(stream=stream)


class SerialDriver(Driver):
    """One thread per utterance, which is the faster way on a CPU."""

    def _advance(self) -> list[list[int]]:
        self._launch(serial.decode)
        return [lane.counts.tolist() for lane in self._lanes]


class ParallelDriver(Driver):
    """`width` threads per utterance. `shuffle` reorders their work, to show that it may be."""

    STEPS_PER_CHECK = 64

    def __init__(self, device: torch.device, width: int = 512, shuffle: int = 0) -> None:
        super().__init__(device)
        self._grid = parallel.Grid()
        self._grid.width, self._grid.shuffle = width, shuffle

    def _begin(self) -> None:
        kernels = parallel.survey, parallel.plan, parallel.score
        ahead = (parallel.reach,) if self._model.looks_ahead else ()
        self._launch(*kernels, *ahead, grid=self._grid)

    def _advance(self) -> list[list[int]]:
        kernels = (
            parallel.turn_step,
            parallel.expand_hyps,
            parallel.take_candidates,
            parallel.merge_slots,
        )
        while True:
            self._launch(*kernels, grid=self._grid, times=self.STEPS_PER_CHECK)
            counts = self._read_counts()
            if any(count[at.FULL] for count in counts):
                return counts
            if all(count[at.STEP] == count[at.STEPS] for count in counts):
                self._launch(parallel.trace_lattice)
                return self._read_counts()

    def _read_counts(self) -> list[list[int]]:
        """Where the host waits for the device."""
        return torch.stack([lane.tensors["counts"] for lane in self._lanes]).tolist()
