"""Shares a batch out among drivers: one per CPU thread, or one for a whole GPU."""

import logging
import threading
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch
from torch import Tensor

from latgen.errors import InputError
from latgen.graph.graph import Graph
from latgen.search.driver import Driver, ParallelDriver, SerialDriver
from latgen.search.emissions import check_emissions
from latgen.search.lane import Traced
from latgen.search.options import SearchOptions, bind, fixed_beam

_log = logging.getLogger(__name__)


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
    ) -> list[Traced | InputError]:
        model = self._bind(graph, options, device)
        outcomes: dict[int, Traced | InputError] = {}
        # Longest first, so that threads finish together.
        order = sorted(range(len(utterances)), key=lambda i: -utterances[i].numel())
        groups = deque([[i] for i in order] if searches_singly(device) else [order])

        def work() -> None:
            driver = _take(self._idle) or make_driver(device)
            with torch.inference_mode(False), torch.no_grad():
                while group := _take(groups):
                    checked = {i: self._check(utterances[i], model.num_tokens) for i in group}
                    good = {i: x for i, x in checked.items() if isinstance(x, Tensor)}
                    outcomes.update({i: x for i, x in checked.items() if isinstance(x, InputError)})
                    try:
                        traced = driver.run(
                            model, [*good.values()], fixed_beam(options.lattice_beam)
                        )
                        outcomes.update(zip(good, traced, strict=True))
                    except InputError as error:
                        outcomes.update(dict.fromkeys(good, error))
                        driver = make_driver(device)
            self._idle.append(driver)

        with ThreadPoolExecutor(threads) as pool:
            helpers = [pool.submit(work) for _ in range(min(threads, len(groups)) - 1)]
            try:
                work()
            finally:
                groups.clear()  # after Ctrl-C, the others stop too
            for helper in helpers:
                helper.result()
        return [outcomes[i] for i in range(len(utterances))]

    def _bind(self, graph: Graph, options: SearchOptions, device: torch.device) -> Any:
        with self._lock:
            if not self._placed or self._placed[0] is not graph or self._placed[1].device != device:
                self._placed = graph, graph.to(device)
                self._idle.clear()
            placed = self._placed[1]
            if not self._bound or self._bound[:2] != (placed, options):
                self._bound = placed, options, bind(placed, options)
            return self._bound[2]

    def _check(self, emissions: Tensor, num_tokens: int) -> Tensor | InputError:
        try:
            scores, were_probabilities = check_emissions(emissions, num_tokens)
        except InputError as error:
            return error
        if were_probabilities and not self._has_noted_probabilities:
            self._has_noted_probabilities = True
            _log.warning("the emissions are probabilities, not logs; their logs are used")
        return scores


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
