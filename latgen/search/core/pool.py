"""Shares a batch out among CPU threads, or among the turns that a GPU's memory allows."""

from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import torch

from latgen import progress
from latgen.search.core.capacities import groups_within, split_by_size
from latgen.search.core.utterance import Worker

Result = TypeVar("Result")

_GROUP_BYTES = 8e6  # of the scores that one CPU thread takes at a time
_GROUPS_PER_THREAD = 4  # at least, so that threads finish together


class WorkerPool:
    """Keeps idle workers from call to call. Threads may share it."""

    def __init__(self) -> None:
        self._idle: deque[Worker] = deque()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(self), ()  # a copy starts afresh

    def share_out(
        self,
        frames: Sequence[int],
        bytes_per_frame: int,
        work: Callable[[Worker | None, list[int]], dict[int, Result]],
        *,
        threads: int | None,
        max_megabytes: float,
    ) -> list[Result]:
        """Has `work` search all utterances, a group of their indexes at a time.

        With a number of `threads`, it also gets a `Worker`, and is to search the group in turn.
        Without, it is to search the group at once, as a GPU does.
        """
        if threads is None:
            groups = deque(groups_within(max_megabytes * 1e6, frames, bytes_per_frame))
        else:
            most = min(_GROUP_BYTES, max_megabytes * 1e6) / bytes_per_frame
            if threads > 1:
                most = min(most, sum(frames) / (threads * _GROUPS_PER_THREAD))
            groups = deque(split_by_size([count + 1 for count in frames], most))
        results: dict[int, Result] = {}
        all_frames = max(sum(frames), 1)

        def serve() -> None:
            worker = (_take(self._idle) or Worker()) if threads else None
            # Buffers outlive the call, so they must not be inference tensors.
            with torch.inference_mode(False), torch.no_grad():
                while group := _take(groups):
                    results.update(work(worker, group))
                    progress.advance(sum(frames[i] for i in group) / all_frames)
            if worker:
                self._idle.append(worker)

        with ThreadPoolExecutor(threads or 1) as executor:
            others = [executor.submit(serve) for _ in range(min(threads or 1, len(groups)) - 1)]
            try:
                serve()
            finally:
                groups.clear()  # after Ctrl-C, the others stop too
            for other in others:
                other.result()
        return [results[i] for i in range(len(frames))]


def _take(queue: deque[Any]) -> Any:
    """The first item or None, safely while other threads take too."""
    try:
        return queue.popleft()
    except IndexError:
        return None
