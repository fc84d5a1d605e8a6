"""Launches a search's kernels until all utterances are done, and enlarges buffers that fill."""

import logging
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from latgen.search.core.counters import Buffer, Counter
from latgen.search.core.fixed_point import UNIT
from latgen.search.core.garbage import ARENAS, collect_garbage
from latgen.search.core.on_device import OnDevice
from latgen.search.core.utterance import Utterances

_log = logging.getLogger(__name__)

_NARROWEST_LATTICE_BEAM = UNIT // 4
_GROWTH = 4  # of a buffer that is no arena
_MARGIN = 1.5  # over what an arena would need at its rate so far
_PATIENCE_SECONDS = 10.0
_CRAWLING_HYPS = 500  # a step; the default beam keeps some dozens


def drive(
    params: Any,
    batches: Sequence[Utterances],
    launch: Callable[[OnDevice], object],
    after_resizing: Callable[[], object] = lambda: None,
) -> None:
    """Takes each utterance to its `Goal`. A kernel that finds a buffer full undoes its step and
    stops, and on a GPU one also stops after a while. So `launch` is called until all are done."""
    progress = _Progress()
    while True:
        on_device = OnDevice(batches)
        launch(on_device)
        on_device.read_back()
        if all(batch.counts[:, Counter.IS_DONE].all() for batch in batches):
            return
        for batch in batches:
            for member in np.flatnonzero(batch.counts[:, Counter.FULL]).tolist():
                progress.note(batch.counts[member])
                _make_space(params, batch, member)
        after_resizing()


def _make_space(params: Any, batch: Utterances, member: int) -> None:
    counts, capacities = batch.counts[member], batch.capacities[member]
    full, step = Buffer(counts[Counter.FULL]), int(counts[Counter.STEP])
    counts[Counter.FULL] = 0
    if full == Buffer.WORK:
        halved = counts[Counter.LATTICE_BEAM] // 2
        counts[Counter.LATTICE_BEAM] = halved if halved >= _NARROWEST_LATTICE_BEAM else 0
    elif full not in ARENAS:
        batch.resize(member, full, _GROWTH * int(capacities[full]))
    elif capacities[full] < batch.limits[member, full] and member not in batch.old_rows:
        # All arenas at once, and for the whole utterance, so that a GPU is seldom stopped.
        factor = _MARGIN * max(counts[Counter.STEPS], counts[Counter.FRAMES]) / max(step, 1)
        for buffer, arena in ARENAS.items():
            wanted = factor * counts[arena.counter]
            if buffer == full:
                wanted = max(wanted, 2 * capacities[buffer])
            wanted = int(min(wanted, batch.limits[member, buffer]))
            if wanted > capacities[buffer]:
                batch.resize(member, buffer, wanted)
    elif step >= batch.old_rows.get(member, {"steps": 1})["steps"]:
        collect_garbage(params, batch, member)
    else:  # one step needs more than there is
        kept = batch.old_rows.get(member, {}).get(ARENAS[full].name, 0)
        batch.resize(member, full, 2 * int(capacities[full]) - kept)


class _Progress:
    """Tells of a search that crawls. Such a search fills its buffers often."""

    def __init__(self) -> None:
        self._last_note, self._has_warned = time.monotonic(), False

    def note(self, counts: np.ndarray) -> None:
        hyps = counts[Counter.EXPANDED] / max(counts[Counter.STEP], 1)
        if time.monotonic() - self._last_note < _PATIENCE_SECONDS or hyps < _CRAWLING_HYPS:
            return
        self._last_note = time.monotonic()
        steps = max(counts[Counter.STEPS], counts[Counter.STEP], 1)
        done = f"{counts[Counter.STEP] / steps:.0%} through an utterance"
        if self._has_warned:
            _log.info(f"still searching: {done}")
        else:
            self._has_warned = True
            _log.warning(
                f"the search is slow, with {hyps:,.0f} hypotheses a frame ({done});"
                " lower --beam, or --max-active"
            )
