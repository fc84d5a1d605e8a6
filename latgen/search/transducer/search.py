"""Searches a batch of encoder outputs. `latgen.TransducerDecoder` adds streams."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from latgen import defaults
from latgen.errors import InputError, OnError, report
from latgen.graph.graph import Graph
from latgen.graph.hotwords import Hotwords
from latgen.lattice.lattice import Lattice
from latgen.lm.transducer_parts import adapt_joiner, adapt_predictor
from latgen.search.core.assembly import assemble, with_plain_words
from latgen.search.core.batches import name_utterances, split_batch
from latgen.search.core.binding import BoundGraph
from latgen.search.core.counters import NONE
from latgen.search.core.graph_search import GraphSearch
from latgen.search.core.utterance import RawLattice, Worker
from latgen.search.transducer.frames import check_frames, find_bad_frames
from latgen.search.transducer.networks import Networks
from latgen.search.transducer.rounds import Rounds, new_part, trace
from latgen.search.transducer.weights import default_weights

_BYTES_PER_FRAME = 16_000  # about, for the frame and the few contexts that it adds
_RECURRENT_MAX_SYMBOLS = 10
_MOST_SYMBOLS = 1000


class TransducerSearch(GraphSearch):
    def __init__(
        self,
        graph: Graph,
        predictor: Callable[..., Any],
        joiner: Callable[[Tensor, Tensor], Tensor],
        *,
        context_size: int | None = None,
        start_context: Sequence[int] | None = None,
        durations: Sequence[int] = (),
        max_symbols: int | None = None,
        ilm_scale: float | None = None,
        **options: Any,
    ) -> None:
        if graph.has_topology:
            raise InputError("a transducer needs a graph of tokens, with no topology of its own")
        weights = default_weights(graph)
        usual: dict[str, Any] = dict(
            beam=defaults.TRANSDUCER_BEAM,
            max_active=defaults.TRANSDUCER_MAX_ACTIVE,
            lattice_beam=defaults.LATTICE_BEAM,
            lm_scale=weights.lm_scale,
            word_penalty=weights.word_penalty,
            sum_alignments=True,
        )
        super().__init__(graph, **usual | options)
        self.predictor, self.joiner = adapt_predictor(predictor), adapt_joiner(joiner)
        self.ilm_scale = weights.ilm_scale if ilm_scale is None else ilm_scale
        if max_symbols is None:
            max_symbols = 1 if context_size else _RECURRENT_MAX_SYMBOLS
        if start_context is None:
            start_context = [graph.tokens.blank] * (context_size or 1)
        rules = {
            "context_size must be at least 1": context_size is None or context_size >= 1,
            "start_context must have context_size tokens, or 1 if that is None": (
                len(start_context) == (context_size or 1)
            ),
            "durations must not be negative": min(durations, default=0) >= 0,
            f"max_symbols must be from 1 to {_MOST_SYMBOLS}": 1 <= max_symbols <= _MOST_SYMBOLS,
            "ilm_scale must be from 0 to 10": 0 <= self.ilm_scale <= 10,
        }
        for rule, holds in rules.items():
            if not holds:
                raise ValueError(rule)
        self._context_size, self._start_context = context_size, tuple(start_context)
        self._durations, self._max_symbols = tuple(durations), max_symbols

    @torch.no_grad()
    def forward(
        self,
        encoded: Tensor | Sequence[Tensor],
        lengths: Tensor | Sequence[int] | None = None,
        *,
        ids: Sequence[str] | None = None,
        hotwords: Hotwords | None = None,
        on_error: OnError = None,
    ) -> Lattice:
        """The encoder's output [batch, frames, width], or a list of [frames, width] -> one lattice
        for each utterance. The other arguments are as for the `Decoder`."""
        utterances = split_batch(encoded, lengths, "the encoder's output", "width")
        names, bound = name_utterances(ids, len(utterances)), self._bind(self.options, hotwords)
        done = self._usable(utterances, names, on_error)
        usable = [utterances[i] for i in done]

        def work(worker: Worker | None, group: list[int]) -> dict[int, RawLattice]:
            found = self._search_group(bound, [usable[i] for i in group])
            return dict(zip(group, found, strict=True))

        # Even a CPU takes a group at once, so that the networks get large batches.
        parts = self._pool.share_out(
            [len(frames) for frames in usable],
            _BYTES_PER_FRAME,
            work,
            threads=None,
            max_megabytes=self.options.max_megabytes,
        )
        return with_plain_words(assemble(bound, [names[i] for i in done], parts), bound)

    def _usable(self, utterances: list[Tensor], names: list[str], on_error: OnError) -> list[int]:
        """The indexes of the sound utterances. The others' errors are reported."""
        causes: dict[int, str] = {}
        shaped: dict[int, Tensor] = {}
        width = None
        for i, frames in enumerate(utterances):
            try:
                if frames.numel():
                    check_frames(frames, width)
                    shaped[i], width = frames, frames.shape[1]
            except InputError as error:
                causes[i] = error.cause
        for i, bad in zip(shaped, find_bad_frames(list(shaped.values())), strict=True):
            if bad is not None:
                causes[i] = f"has NaN or infinity at frame {bad}"
        for i in sorted(causes):
            report(InputError(f"utterance {names[i]} {causes[i]}"), on_error)
        return [i for i in range(len(utterances)) if i not in causes]

    def _search_group(self, bound: BoundGraph, group: list[Tensor]) -> list[RawLattice]:
        networks = self._networks()
        filled = [frames for frames in group if frames.numel()]
        part = new_part(bound, [len(frames) for frames in group], networks)
        if filled:
            group = [frames if frames.numel() else filled[0][:0] for frames in group]
            Rounds(bound, networks, [part], group, self._shuffle).run()
        else:
            trace(bound, part.utterances)
        return part.utterances.results()

    def _adapt_parameters(self, params: Any) -> None:
        params.links_carry_tokens, params.unaligned_token = True, NONE

    def _networks(self) -> Networks:
        return Networks(
            predictor=self.predictor,
            joiner=self.joiner,
            num_tokens=len(self.graph.tokens.names),
            blank=self.graph.tokens.blank,
            context_size=self._context_size,
            start_context=self._start_context,
            durations=self._durations,
            max_symbols=self._max_symbols,
            ilm_scale=self.ilm_scale,
        )
