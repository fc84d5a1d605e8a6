"""Runs the search's kernels and the model's networks in turn, for a whole batch at a time.

A CPU gives the networks exactly the rows that are needed. A GPU would have to wait to learn how
many those are, so it pads them to the most that `max_active` allows, and looks in now and then.
Networks that run through the host make it wait in any case, so they get no padding.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, count
from typing import Any

import numpy as np
import torch
import warp as wp
from torch import Tensor

from latgen.native import warp_bridge
from latgen.search.core.binding import BoundGraph
from latgen.search.core.counters import Buffer, Counter
from latgen.search.core.driver import drive
from latgen.search.core.grid import BLOCK_WIDTH, Grid
from latgen.search.core.on_device import OnDevice
from latgen.search.core.trace_kernel import launch_traceback
from latgen.search.core.utterance import Utterances
from latgen.search.transducer import kernels
from latgen.search.transducer.contexts import START_KEY, ContextTable, Rows, start_rows
from latgen.search.transducer.networks import Networks
from latgen.search.transducer.tables import Active, Tables, Tally

_BLANK_BEAM = 0.45  # times the beam: the log odds at which a blank is sure. Tuned on dev.
_ROUNDS_PER_WAIT = 16
_MOST_PADDED_ROWS = 128  # for each utterance; beyond that, waiting costs less than padding
_ROW_COLUMN = 2  # of `HypContext.row`, after the two halves of its key
_LISTS = ("request_frames", "request_rows", "new_rows", "new_parents")


@dataclass
class Part:
    """Some utterances of a batch, or one stream."""

    utterances: Utterances
    carried: Rows | None = None  # a stream's active contexts, between two calls


def new_part(bound: BoundGraph, frames: Sequence[int], networks: Networks) -> Part:
    """Utterances with buffers for so many frames."""
    steps = np.array(frames) * (1 if networks.max_symbols == 1 else 2) + 1
    return Part(Utterances(steps, Active, {"contexts": 2}, bound.options, bound.graph.device))


def trace(bound: BoundGraph, utterances: Utterances) -> None:
    """Finishes the goal of utterances that have no steps left, or no frames at all."""

    def launch(there: OnDevice) -> None:
        launch_traceback(bound.params, there, bound.graph.device)

    drive(bound.params, [utterances], launch)


class Rounds:
    """Searches new `frames`, each [frames, width], which go to the `parts`' utterances in order.

    `shuffle` is not 0 for the GPU's schedule on any device.
    """

    def __init__(
        self,
        bound: BoundGraph,
        networks: Networks,
        parts: Sequence[Part],
        frames: Sequence[Tensor],
        shuffle: int,
    ) -> None:
        self._bound, self._networks, self._parts = bound, networks, parts
        self._device = device = bound.graph.device
        self._batches = [part.utterances for part in parts]
        self._in_blocks = device.type != "cpu" or bool(shuffle)
        self._grid = Grid()
        self._grid.shuffle = shuffle
        # Row 0 is a frame of zeros, which gives the internal LM.
        self._frames = torch.cat([frames[0].new_zeros(1, frames[0].shape[1]), *frames]).to(device)
        self._tables = self._make_tables([len(x) for x in frames])
        carried = [part.carried for part in parts if part.carried is not None]
        start = start_rows(networks, self._frames[:1])
        self._contexts = ContextTable(self._tables, start, carried)
        self._used_rows = kernels.START_ROW + 1
        for part in parts:
            if part.carried is not None:
                rows = self._active_rows(part.utterances)
                first, self._used_rows = self._used_rows, self._used_rows + len(rows)
                rows.copy_(torch.arange(first, self._used_rows, device=device))

    def run(self) -> None:
        self._reserve_active()
        drive(self._bound.params, self._batches, self._launch, self._reserve_active)

    def carry_over(self) -> None:
        """Gives each stream the contexts that it will need with its next frames."""
        for part in self._parts:
            part.carried = self._contexts.select(self._active_rows(part.utterances).long())

    def _make_tables(self, lengths: list[int]) -> Any:
        """Also tells the utterances of their new frames."""
        networks, tables = self._networks, Tables()
        tables.blank, tables.max_symbols = networks.blank, networks.max_symbols
        odds = _BLANK_BEAM * self._bound.options.beam
        tables.sure_blank = -math.log1p(math.exp(-odds)) if odds < math.inf else math.inf
        tables.context_size = networks.context_size or 1
        tables.is_recurrent = networks.context_size is None
        tables.num_durations = len(networks.durations)
        members = [counts for batch in self._batches for counts in batch.counts]
        first_frames = []
        for counts, length, first in zip(members, lengths, accumulate([1, *lengths]), strict=False):
            first_frames.append(first - int(counts[Counter.FRAMES]))
            counts[Counter.FRAMES] += length
        integers = [*first_frames, *networks.durations]
        there = torch.tensor(integers, dtype=torch.int32, device=self._device)
        tables.first_frames = warp_bridge.view(there[: len(members)], wp.int32)
        tables.durations = warp_bridge.view(there[len(members) :], wp.int32)
        return tables

    @staticmethod
    def _active_rows(stream: Utterances) -> Tensor:
        """A view of the `row` of each active hypothesis's context."""
        step, active = stream.counts[0, [Counter.STEP, Counter.ACTIVE]].tolist()
        return stream.scores.tensor("contexts", 0)[step & 1 :: 2][:active, _ROW_COLUMN]

    def _reserve_active(self) -> None:
        """A step has no more hypotheses than `max_active`, or than its hash table holds."""
        self._most_rows = 0
        for batch in self._batches:
            limits = batch.capacities[:, Buffer.HASH_TABLE].clip(max=self._bound.params.max_active)
            for member, limit in enumerate(limits.tolist()):
                batch.scores.reserve("contexts", member, 2 * limit)
            self._most_rows += int(limits.sum())

    def _launch(self, there: OnDevice) -> None:
        """Runs rounds until no frame is left or a buffer is full, and then traces what is done."""
        device, most = self._device, self._most_rows
        may_pad = self._in_blocks and not self._networks.run_through_host
        is_padded = may_pad and most <= _MOST_PADDED_ROWS * there.count
        rounds_per_wait = _ROUNDS_PER_WAIT if is_padded else 1
        asked = torch.zeros(len(Tally) + len(_LISTS) * most, dtype=torch.int64, device=device)
        tallies, *lists = asked.split([len(Tally), *[most] * len(_LISTS)])
        columns = self._networks.num_tokens + len(self._networks.durations)
        scores = torch.empty(most, columns, device=device)
        self._tables.scores = warp_bridge.view(scores, wp.float32)
        for name, tensor in zip(("tallies", *_LISTS), (tallies, *lists), strict=True):
            setattr(self._tables, name, warp_bridge.view(tensor, wp.int64))

        stream = warp_bridge.current_stream(device)
        self._contexts.reserve(self._used_rows, (rounds_per_wait + 1) * most)
        request, advance = self._prepare(there)
        for round_ in count():
            request.launch(stream=stream)
            requests, new, is_over = most, most, False
            if round_ % rounds_per_wait == 0:
                requests, new, stalled, self._used_rows = torch.cat(
                    [tallies, self._contexts.count]
                ).tolist()
                is_over = bool(stalled) or not requests
                if self._contexts.reserve(self._used_rows, rounds_per_wait * most):
                    request, advance = self._prepare(there)
            self._ask_model(lists, 0 if is_over else requests, new, scores)
            if is_over:
                break
            (asked if is_padded else tallies).zero_()
            advance.launch(stream=stream)
        launch_traceback(self._bound.params, there, device)

    def _prepare(self, there: OnDevice) -> list[Any]:
        width = BLOCK_WIDTH if self._in_blocks else 1
        arguments = [self._bound.params, self._tables, there.decoders, there.scores, self._grid]
        return [
            warp_bridge.prepare(
                kernel, (there.count, width), arguments, self._device, has_barriers=self._in_blocks
            )
            for kernel in (kernels.request, kernels.advance)
        ]

    def _ask_model(self, lists: list[Tensor], requests: int, new: int, scores: Tensor) -> None:
        """One call of the predictor for the `new` contexts, and one of the joiner, which serves the
        `requests` and gives the new contexts' internal LM."""
        networks, contexts = self._networks, self._contexts
        request_frames, request_rows = (x[:requests] for x in lists[:2])
        new_rows, new_parents = (x[:new] for x in lists[2:])
        if new:
            contexts.compute(networks, new_rows, new_parents)
        frames, rows = request_frames, request_rows
        if new and networks.ilm_scale:
            frames = torch.cat([frames, frames.new_zeros(new)])
            rows = torch.cat([rows, new_rows])
        if not len(rows):
            return
        predicted = contexts.rows.predicted.index_select(0, rows)
        logits = networks.join(self._frames.index_select(0, frames), predicted)
        answer = networks.log_probs(logits[:requests])
        if self._bound.options.beam < math.inf:
            self._wait_for_speech(answer, request_rows)
        if networks.ilm_scale:
            table = contexts.rows.internal_lm
            if new:
                table.index_copy_(0, new_rows, networks.internal_lm(logits[requests:]))
            answer -= table.index_select(0, request_rows)
        scores[:requests] = answer

    def _wait_for_speech(self, log_probs: Tensor, rows: Tensor) -> None:
        """Before the first token, a blank counts as sure wherever it is the likeliest choice.
        Models expect speech there, so a beam would else find a word in silence."""
        blank, tokens = (
            log_probs[:, self._networks.blank],
            log_probs[:, : self._networks.num_tokens],
        )
        is_first = self._contexts.rows.keys.index_select(0, rows) == START_KEY
        blank.masked_fill_(is_first & (blank >= tokens.amax(1)), 0)
