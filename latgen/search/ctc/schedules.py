"""Launches the CTC search's kernels in the CPU's schedule or in the GPU's."""

from collections.abc import Sequence
from typing import Any

from latgen.native import warp_bridge
from latgen.search.core import watchdog
from latgen.search.core.counters import Counter
from latgen.search.core.driver import drive
from latgen.search.core.grid import BLOCK_WIDTH, Grid
from latgen.search.core.on_device import OnDevice
from latgen.search.core.trace_kernel import launch_traceback
from latgen.search.core.utterance import Utterances
from latgen.search.ctc import parallel, serial


def search_serially(params: Any, batches: Sequence[Utterances]) -> None:
    """One thread takes the utterances in turn, which is the faster way on a CPU."""

    def launch(there: OnDevice) -> None:
        arguments = [params, there.decoders, there.scores]
        warp_bridge.launch(serial.decode, there.count, arguments, batches[0].device)

    drive(params, batches, launch)


def search_in_blocks(params: Any, batches: Sequence[Utterances], shuffle: int = 0) -> None:
    """A block of threads for each utterance. `shuffle` reorders their work, to show that it may."""
    device, grid = batches[0].device, Grid()
    grid.shuffle = shuffle

    def launch(there: OnDevice) -> None:
        if any(map(_has_steps_left, batches)):
            rounds = watchdog.allowance(watchdog.SEARCH_ROUNDS, there.count, device)
            arguments = [params, there.decoders, there.scores, grid, rounds]
            threads = there.count, BLOCK_WIDTH
            warp_bridge.launch(parallel.search, threads, arguments, device, has_barriers=True)
        launch_traceback(params, there, device)

    drive(params, batches, launch)


def _has_steps_left(batch: Utterances) -> bool:
    counts = batch.counts.T
    is_behind = (counts[Counter.IS_PREPARED] == 0) | (counts[Counter.STEP] < counts[Counter.STEPS])
    return bool(is_behind.any())
