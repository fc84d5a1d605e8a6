"""Searches a batch of emissions. `latgen.Decoder` adds streams, alignment and rescoring."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from latgen.errors import InputError, report
from latgen.graph.graph import Graph
from latgen.graph.hotwords import Hotwords
from latgen.lattice.lattice import Lattice
from latgen.search.core.assembly import assemble, with_plain_words
from latgen.search.core.batches import name_utterances, split_batch
from latgen.search.core.binding import BoundGraph
from latgen.search.core.graph_search import GraphSearch
from latgen.search.core.utterance import RawLattice, Utterances, Worker
from latgen.search.ctc.blank_column import BlankColumn
from latgen.search.ctc.emissions import bad_frame, check_shape
from latgen.search.ctc.gradients import with_gradients
from latgen.search.ctc.greedy_check import GreedyCheck
from latgen.search.ctc.schedules import search_in_blocks, search_serially
from latgen.search.ctc.scores import PROBABILITIES, bytes_per_frame, load_emissions

_log = logging.getLogger(__name__)

Outcome = RawLattice | InputError


class CtcSearch(GraphSearch):
    _has_noted_probabilities = False

    def __init__(self, graph: Graph, *, threads: int | None = None, **options: Any) -> None:
        super().__init__(graph, threads=threads, **options)
        self._blank_column, self._greedy_check = BlankColumn(), GreedyCheck()

    def forward(
        self,
        log_probs: Tensor | Sequence[Tensor],
        lengths: Tensor | Sequence[int] | None = None,
        *,
        ids: Sequence[str] | None = None,
        hotwords: Hotwords | None = None,
        on_error: Callable[[InputError], object] | None = None,
    ) -> Lattice:
        """[batch, frames, tokens], or a list of [frames, tokens] -> one lattice per utterance.

        `lengths` [batch] says how many frames of each count. `ids` name the utterances, by
        default "0", "1" and so on. A bad utterance raises `InputError`; with `on_error`, the error
        goes there and the utterance is left out of the result. If the scores require gradients, the
        lattice's acoustic scores carry them. `hotwords` are phrases to favour, or a mapping of
        phrases to weights, which are added to the LM's score of each of their words.
        """
        utterances = [self._fit(scores) for scores in split_batch(log_probs, lengths)]
        names = name_utterances(ids, len(utterances))
        options = self.options
        if torch.is_grad_enabled() and any(scores.requires_grad for scores in utterances):
            options = replace(options, sum_alignments=False)  # a gradient follows one alignment
        bound = self._bind(options, hotwords)
        done: list[int] = []
        parts: list[RawLattice] = []
        for i, outcome in enumerate(self._search(bound, utterances)):
            if isinstance(outcome, RawLattice):
                done.append(i)
                parts.append(outcome)
            else:
                report(InputError(f"utterance {names[i]} {outcome.cause}"), on_error)
        lattice = assemble(bound, [names[i] for i in done], parts)
        self._greedy_check.look_at(bound.graph, [utterances[i] for i in done], lattice)
        if any(utterances[i].requires_grad for i in done):
            lattice = with_gradients(lattice, [utterances[i] for i in done])
        return with_plain_words(lattice, bound)

    def _fit(self, scores: Tensor) -> Tensor:
        """The scores with their columns in the tokens' order, if a guessed blank was wrong."""
        return self._blank_column.fit(self.graph.tokens, scores)

    def _search(self, bound: BoundGraph, utterances: list[Tensor]) -> list[Outcome]:
        num_tokens = len(bound.graph.tokens.names)
        outcomes: dict[int, Outcome] = {}
        usable: dict[int, Tensor] = {}
        for i, emissions in enumerate(utterances):
            try:
                usable[i] = check_shape(emissions, num_tokens)
            except InputError as error:
                outcomes[i] = error
        batch = list(usable.values())

        def work(worker: Worker | None, group: list[int]) -> dict[int, Outcome]:
            found = self._search_group(bound, [batch[i] for i in group], worker)
            return dict(zip(group, found, strict=True))

        found = self._share_out([x.shape[0] for x in batch], bytes_per_frame(num_tokens), work)
        outcomes.update(zip(usable, found, strict=True))
        return [outcomes[i] for i in range(len(utterances))]

    def _search_group(
        self, bound: BoundGraph, group: list[Tensor], worker: Worker | None
    ) -> list[Outcome]:
        try:
            utterances = load_emissions(bound, group, worker)
            self._drive(bound, [utterances])
        except InputError as error:  # one of them is too long
            if len(group) == 1:
                return [error]
            return [self._search_group(bound, [emissions], worker)[0] for emissions in group]
        outcomes: list[Outcome] = []
        logs = {}
        for i, (emissions, result) in enumerate(zip(group, utterances.results(), strict=True)):
            if result.fault == PROBABILITIES:
                logs[i] = emissions.float().log()
            outcomes.append(bad_frame(emissions, result.fault - 1) if result.fault > 0 else result)
        if logs:
            self._note_probabilities()
            again = self._search_group(bound, list(logs.values()), worker)
            for i, outcome in zip(logs, again, strict=True):
                outcomes[i] = outcome
        return outcomes

    def _drive(self, bound: BoundGraph, batches: list[Utterances]) -> None:
        if self._is_serial():
            search_serially(bound.params, batches)
        else:
            search_in_blocks(bound.params, batches, self._shuffle)

    def _note_probabilities(self) -> None:
        if not self._has_noted_probabilities:
            self._has_noted_probabilities = True
            _log.warning("the emissions are probabilities, not logs; their logs are used")


def quiet_columns(search: CtcSearch, scores: Tensor) -> list[int]:
    """The columns of the blank and the separators in a model's own scores [frames, columns]."""
    tokens = search.graph.tokens
    quiet = [tokens.blank, *tokens.separators]
    columns = search._blank_column.columns(tokens, scores)
    return [columns[token] for token in quiet] if columns else quiet
