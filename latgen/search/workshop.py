"""Shares a batch out among drivers: one per CPU thread, or one for a whole GPU."""

import logging
import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor

from latgen.errors import InputError
from latgen.graph.graph import Graph
from latgen.graph.hotwords import Grafted, Phrases, graft
from latgen.graph.pronouncing import Pronouncer
from latgen.search.driver import Driver, ParallelDriver, SerialDriver
from latgen.search.emissions import bad_frame, check_shape
from latgen.search.kernels.layout import PROBABILITIES
from latgen.search.lane import Lane, Traced
from latgen.search.options import SearchOptions, bind

_log = logging.getLogger(__name__)

Outcome = Traced | InputError
Result = TypeVar("Result")
_REMEMBERED = 4  # lists of hotwords, and settings


class Workshop:
    """What outlives a call: the graph bound to its device, and idle drivers with their buffers."""

    def __init__(self) -> None:
        self.shuffle = 0  # not 0: the GPU's schedule on any device, with its work shuffled
        self._lock = threading.Lock()
        self._placed: tuple[Graph, Graph] | None = None  # as given, and on the device
        self._grafts: dict[Phrases, Grafted] = {}
        self._models: dict[tuple[Phrases, SearchOptions], Any] = {}
        self._idle: deque[Driver] = deque()
        self._has_noted_probabilities = False

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(self), ()  # a copy of a decoder starts afresh

    def bind(
        self,
        graph: Graph,
        options: SearchOptions,
        device: torch.device,
        phrases: Phrases = (),
        letters: Path | None = None,
    ) -> tuple[Grafted, Any]:
        """The graph on the device with its hotwords, and its `layout.Model`."""
        with self._lock, torch.inference_mode(False):
            if self._placed and self._placed[1].device != device:
                self._placed = None
                self._idle.clear()
            if not self._placed or self._placed[0] is not graph:
                self._placed = graph, graph if graph.device == device else graph.to(device)
                self._grafts, self._models = {}, {}
            placed = self._placed[1]
            grafted = _remembered(
                self._grafts,
                phrases,
                lambda: (
                    graft(placed, phrases, Pronouncer(graph.tokens, None, letters))
                    if phrases
                    else Grafted(placed, len(graph.words))
                ),
            )
            return grafted, _remembered(
                self._models, (phrases, options), lambda: bind(grafted.graph, options)
            )

    def search(
        self,
        model: Any,
        lattice_beam: int,
        device: torch.device,
        utterances: list[Tensor],
        threads: int,
    ) -> list[Outcome]:
        def work(driver: Driver, group: list[int]) -> dict[int, Outcome]:
            return self._search_group(
                driver, model, {i: utterances[i] for i in group}, lattice_beam
            )

        return self.share_out(
            [x.numel() for x in utterances], device, threads, self._make_driver, work
        )

    def resume(self, lanes: list[tuple[Any, Lane]], threads: int) -> list[list[int]]:
        """As `Driver.resume`, for lanes that each have their own model."""

        def work(driver: Driver, group: list[int]) -> dict[int, list[int]]:
            by_model: dict[int, list[int]] = {}
            for i in group:
                by_model.setdefault(id(lanes[i][0]), []).append(i)
            counts: dict[int, list[int]] = {}
            for own in by_model.values():
                counts.update(
                    zip(
                        own,
                        driver.resume(lanes[own[0]][0], [lanes[i][1] for i in own]),
                        strict=True,
                    )
                )
            return counts

        return self.share_out(
            [0] * len(lanes), lanes[0][1].device, threads, self._make_driver, work
        )

    def share_out(
        self,
        sizes: list[int],
        device: torch.device,
        threads: int,
        make: Callable[[torch.device], Driver],
        work: Callable[[Driver, list[int]], dict[int, Result]],
    ) -> list[Result]:
        """`work` searches a group of the utterances, with an idle driver or one from `make`."""
        outcomes: dict[int, Result] = {}
        # Longest first, so that threads finish together.
        order = sorted(range(len(sizes)), key=lambda i: -sizes[i])
        groups = deque(
            [[i] for i in order] if searches_singly(device) and not self.shuffle else [order]
        )

        def serve() -> None:
            driver = _take(self._idle) or make(device)
            # Buffers outlive the call, so they must not be inference tensors.
            with torch.inference_mode(False), torch.no_grad():
                while group := _take(groups):
                    outcomes.update(work(driver, group))
            if device.type == "cuda":  # the next call may write to them from another stream
                torch.cuda.current_stream(device).synchronize()
            self._idle.append(driver)

        with ThreadPoolExecutor(threads) as pool:
            helpers = [pool.submit(serve) for _ in range(min(threads, len(groups)) - 1)]
            try:
                serve()
            finally:
                groups.clear()  # after Ctrl-C, the others stop too
            for helper in helpers:
                helper.result()
        return [outcomes[i] for i in range(len(sizes))]

    def note_probabilities(self) -> None:
        if not self._has_noted_probabilities:
            self._has_noted_probabilities = True
            _log.warning("the emissions are probabilities, not logs; their logs are used")

    def _make_driver(self, device: torch.device) -> Driver:
        return ParallelDriver(device, shuffle=self.shuffle) if self.shuffle else make_driver(device)

    def _search_group(
        self, driver: Driver, model: Any, group: dict[int, Tensor], lattice_beam: int
    ) -> dict[int, Outcome]:
        outcomes: dict[int, Outcome] = {}
        usable: dict[int, Tensor] = {}
        for i, emissions in group.items():
            try:
                usable[i] = check_shape(emissions, model.num_tokens)
            except InputError as error:
                outcomes[i] = error
        try:
            results = driver.run(model, list(usable.values()), lattice_beam)
        except InputError as error:
            return outcomes | dict.fromkeys(usable, error)
        logs = {}
        for (i, emissions), traced in zip(usable.items(), results, strict=True):
            if traced.fault == PROBABILITIES:
                logs[i] = emissions.float().log()
            else:
                outcomes[i] = bad_frame(emissions, traced.fault - 1) if traced.fault else traced
        if logs:
            self.note_probabilities()
        return (
            outcomes | self._search_group(driver, model, logs, lattice_beam) if logs else outcomes
        )


def _remembered(memory: dict[Any, Result], key: Any, make: Callable[[], Result]) -> Result:
    memory[key] = memory.pop(key) if key in memory else make()
    if len(memory) > _REMEMBERED:
        del memory[next(iter(memory))]
    return memory[key]


def _take(queue: deque[Any]) -> Any:
    """The first item or None, safely while other threads take too."""
    try:
        return queue.popleft()
    except IndexError:
        return None


def searches_singly(device: torch.device) -> bool:
    return device.type == "cpu"


def make_driver(device: torch.device) -> Driver:
    return SerialDriver(device) if searches_singly(device) else ParallelDriver(device)
