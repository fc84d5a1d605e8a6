"""What every search has as a PyTorch module."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from latgen import defaults
from latgen.errors import InputError
from latgen.graph.graph import Graph
from latgen.graph.hotwords import Hotwords, as_phrases
from latgen.search.core.binding import BoundGraph, GraphBinder
from latgen.search.core.module import Module
from latgen.search.core.options import SearchOptions
from latgen.search.core.pool import Result, WorkerPool
from latgen.search.core.utterance import Worker


class GraphSearch(Module):
    """A graph, `SearchOptions` and a device. The graph is not part of the `state_dict`."""

    options: SearchOptions
    _anchor: Tensor
    _shuffle = 0  # not 0: the GPU's schedule on any device, with its threads' work shuffled

    def __init__(self, graph: Graph, *, threads: int | None = None, **options: Any) -> None:
        super().__init__()
        self.graph = graph
        if graph.vocabulary.unit == "phone":
            options = {"lattice_beam": defaults.PHONE_LATTICE_BEAM} | options
        options = graph.vocabulary.defaults._asdict() | options
        self.options = SearchOptions(**options)
        self.threads = threads
        # An empty buffer follows `.to()`; as buffers, the graph's tables would be broadcast by DDP.
        self.register_buffer("_anchor", torch.empty(0, device=graph.device), persistent=False)
        self._binder, self._pool = GraphBinder(), WorkerPool()

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "threads" and value is not None and value < 1:
            raise ValueError(f"threads must be at least 1, not {value}")
        if name == "options" and self.graph.has_topology and value.lattice_unit == "token":
            raise InputError("a graph with its own topology gives only word lattices")
        super().__setattr__(name, value)

    @property
    def device(self) -> torch.device:
        return self._anchor.device

    def extra_repr(self) -> str:
        return f"{self.graph}, {self.options}"

    def _adapt_parameters(self, params: Any) -> None:
        """Sets what a kind of search needs beyond the graph and the options."""

    def _bind(self, options: SearchOptions, hotwords: Hotwords | None = None) -> BoundGraph:
        bound = self._binder.bind(self.graph, options, self.device, as_phrases(hotwords))
        self._adapt_parameters(bound.params)
        return bound

    def _thread_count(self) -> int:
        return self.threads or torch.get_num_threads()

    def _is_serial(self) -> bool:
        return self.device.type == "cpu" and not self._shuffle

    def _share_out(
        self,
        frames: Sequence[int],
        bytes_per_frame: int,
        work: Callable[[Worker | None, list[int]], dict[int, Result]],
    ) -> list[Result]:
        """See `WorkerPool.share_out`."""
        return self._pool.share_out(
            frames,
            bytes_per_frame,
            work,
            threads=self._thread_count() if self._is_serial() else None,
            max_megabytes=self.options.max_megabytes,
        )


def shuffle_threads(search: GraphSearch, seed: int) -> None:
    """For checks: makes it run the GPU's schedule on any device, in an order that `seed` picks."""
    search._shuffle = seed


def shuffle_of(search: GraphSearch) -> int:
    return search._shuffle
