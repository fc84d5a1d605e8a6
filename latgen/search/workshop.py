"""Shares a batch out among drivers: one per CPU thread, or one for a whole GPU."""

import logging
import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch
from torch import Tensor

from latgen.errors import InputError
from latgen.graph.graph import Graph
from latgen.search.driver import Driver, ParallelDriver, SerialDriver
from latgen.search.emissions import bad_frame, check_shape
from latgen.search.kernels.layout import PROBABILITIES
from latgen.search.lane import Traced
from latgen.search.options import SearchOptions, bind, fixed_beam

_log = logging.getLogger(__name__)

Outcome = Traced | InputError


class Workshop:
    """What outlives a call: the graph bound to its device, and idle drivers with their buffers."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._placed: tuple[Graph, Graph] | None = None  # as given, and on the device
        self._bound: tuple[Graph, SearchOptions, Any] | None = None
        self._idle: deque[Driver] = deque()
        self._has_noted_probabilities = False

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(self), ()  # a copy of a decoder starts afresh

    def search(
        self,
        graph: Graph,
        options: SearchOptions,
        device: torch.device,
        utterances: list[Tensor],
        threads: int,
    ) -> list[Outcome]:
        model = self.bind(graph, options, device)
        lattice_beam = fixed_beam(options.lattice_beam)

        def work(driver: Driver, group: list[int]) -> dict[int, Outcome]:
            return self._search_group(
                driver, model, {i: utterances[i] for i in group}, lattice_beam
            )

        return self.share_out([x.numel() for x in utterances], device, threads, make_driver, work)

    def share_out(
        self,
        sizes: list[int],
        device: torch.device,
        threads: int,
        make: Callable[[torch.device], Driver],
        work: Callable[[Driver, list[int]], dict[int, Outcome]],
    ) -> list[Outcome]:
        """`work` searches a group of the utterances, with an idle driver or one from `make`."""
        outcomes: dict[int, Outcome] = {}
        # Longest first, so that threads finish together.
        order = sorted(range(len(sizes)), key=lambda i: -sizes[i])
        groups = deque([[i] for i in order] if searches_singly(device) else [order])

        def serve() -> None:
            driver = _take(self._idle) or make(device)
            # Buffers outlive the call, so they must not be inference tensors.
            with torch.inference_mode(False), torch.no_grad():
                while group := _take(groups):
                    outcomes.update(work(driver, group))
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

    def bind(self, graph: Graph, options: SearchOptions, device: torch.device) -> Any:
        with self._lock:
            if not self._placed or self._placed[0] is not graph or self._placed[1].device != device:
                self._placed = graph, graph.to(device)
                self._idle.clear()
            placed = self._placed[1]
            if not self._bound or self._bound[:2] != (placed, options):
                self._bound = placed, options, bind(placed, options)
            return self._bound[2]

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
        if logs and not self._has_noted_probabilities:
            self._has_noted_probabilities = True
            _log.warning("the emissions are probabilities, not logs; their logs are used")
        return (
            outcomes | self._search_group(driver, model, logs, lattice_beam) if logs else outcomes
        )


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
