"""Rescores lattices with a language model, within a memory budget."""

import logging
import math
import threading
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from latgen.errors import InputError
from latgen.fsa.distances import arc_losses
from latgen.fsa.pruning import within_beam
from latgen.graph.grammar import Grammar
from latgen.lattice.combining import concatenate
from latgen.lattice.lattice import Lattice
from latgen.lm import NGram, Scorer
from latgen.lm.borrowing import borrowed, words_at_once
from latgen.lm.ngram import SENTENCE_END
from latgen.rescore import results
from latgen.rescore.arc_scorer import ArcScorer, check_coverage
from latgen.rescore.options import RescoreOptions
from latgen.rescore.push_forward import PushForward
from latgen.search.core.module import Module

_log = logging.getLogger(__name__)
_remembering = threading.Lock()

_LM_SHARE = 0.4  # of the budget
_ROW_BYTES = 300  # an arrival's or an arc's, with its history in the LM and its part of the result
_USUAL_HYPOTHESES = 16  # a state's, when there is no lower limit to plan by
_CONTEXT_WORDS = 64
_RECORDINGS_KEPT = 1024  # whose last words are remembered between calls
_BUILDERS = {
    "push-forward": results.best_path,
    "replacement": results.replacement,
    "traceback": results.traceback,
}


class Rescorer(Module):
    """Gives lattices the scores of `lm`. Keywords are the fields of `RescoreOptions`.

    An n-gram or a grammar by default takes the place of the lattices' own LM, exactly. Any other
    model is mixed with it, in a traceback lattice. Words match whatever their letter case.
    It runs where the lattices are. `name` stands for the LM in messages. Threads may share it.
    """

    def __init__(self, lm: Scorer | Grammar, *, name: str = "the LM", **options: Any) -> None:
        super().__init__()
        is_finite = isinstance(lm, NGram | Grammar)
        usual: dict[str, Any] = {"method": "exact", "weight": 1.0} if is_finite else {}
        self.lm, self._name, self._is_checked = lm, name, False
        self.options: RescoreOptions = RescoreOptions(**usual | options)
        self._heard: dict[str, list[str]] = {}
        self._placed: tuple[torch.device, Scorer] | None = None

    def __setattr__(self, name: str, value: Any) -> None:
        if (
            name == "options"
            and value.method == "exact"
            and not isinstance(self.lm, NGram | Grammar)
        ):
            raise InputError(f"{self._name} is no n-gram, so it cannot be applied exactly")
        if name == "lm" and hasattr(self, "lm"):  # the options' defaults were chosen for the first
            raise AttributeError("a Rescorer keeps its lm; make another one")
        super().__setattr__(name, value)

    @property
    def evaluations(self) -> int:
        """How many probabilities the LM has computed, if it counts them."""
        return getattr(self._placed[1], "evaluations", 0) if self._placed else 0

    def extra_repr(self) -> str:
        return f"{self._name}, {self.options}"

    @torch.no_grad()
    def forward(self, lattice: Lattice, recordings: Sequence[str] | None = None) -> Lattice:
        """With each utterance's recording named, the LM reads the recording's last 64 words first.
        Those come from this call and from earlier ones, so utterances must be given in order. It
        remembers the last call's recordings, and earlier ones up to 1,024 in all."""
        if not lattice.num_arcs:
            return lattice
        if isinstance(self.lm, Grammar):
            from latgen.rescore.exact import rescore_with_grammar  # numba is slow to import

            return rescore_with_grammar(lattice, self.lm, self.options)
        placed = self._placed  # another thread may be on another device
        if not placed or placed[0] != lattice.device:
            self._placed = placed = lattice.device, self.lm.to(lattice.device)
        lm = placed[1]
        if not self._is_checked:
            with borrowed(lm, self._lm_bytes) as own:
                check_coverage(lattice, own, self._name)
            self._is_checked = True
        if recordings is None or isinstance(lm, NGram):
            return self._rescore(lattice, lm, None)
        if len(recordings) != len(lattice):
            raise ValueError(f"{len(recordings)} recordings for {len(lattice)} lattices")
        queues: dict[str, list[int]] = {}
        for member, recording in enumerate(recordings):
            queues.setdefault(recording, []).append(member)
        with _remembering:
            heard = {name: self._heard.get(name, []) for name in queues}
        parts, order = [], list[int]()
        for turn in range(max(map(len, queues.values()))):
            members = {name: queue[turn] for name, queue in queues.items() if turn < len(queue)}
            contexts = [heard[name] for name in members]
            parts.append(self._rescore(lattice[list(members.values())], lm, contexts))
            for name, context, text in zip(
                members, contexts, parts[-1].best_path().texts, strict=True
            ):
                heard[name] = [*context, *text.split(), SENTENCE_END][-_CONTEXT_WORDS:]
            order += members.values()
        self._remember(heard)
        return concatenate(parts)[sorted(range(len(order)), key=order.__getitem__)]

    def _remember(self, heard: dict[str, list[str]]) -> None:
        with _remembering:
            earlier = [item for item in self._heard.items() if item[0] not in heard]
            forgotten = max(len(earlier) + len(heard) - _RECORDINGS_KEPT, 0)
            self._heard = dict(earlier[forgotten:]) | heard

    @property
    def _lm_bytes(self) -> float:
        return _LM_SHARE * self.options.max_megabytes * 1e6

    def _rescore(self, lattice: Lattice, lm: Scorer, contexts: list[list[str]] | None) -> Lattice:
        rows = max(int((1 - _LM_SHARE) * self.options.max_megabytes * 1e6 / _ROW_BYTES), 1)
        lattice, parts = self._thinned(lattice, rows), []
        with borrowed(lm, self._lm_bytes) as own:
            most_words = words_at_once(own)
        for first, end in self._groups(lattice, rows, most_words, contexts):
            group = lattice if end - first == len(lattice) else lattice[first:end]
            with borrowed(lm, self._lm_bytes) as own:
                scorer = ArcScorer(group, own, self.options)
                starts = scorer.start(contexts and contexts[first:end])
                parts.append(self._rescore_group(scorer, starts, rows))
        return concatenate(parts)

    def _rescore_group(self, scorer: ArcScorer, starts: Tensor, rows: int) -> Lattice:
        lattice, options = scorer.lattice, self.options
        if not lattice.num_arcs:
            return lattice
        if options.method == "exact":
            return self._exactly(lattice, scorer.lm, rows)
        if options.method == "nbest":
            from latgen.rescore.nbest import rescore_n_best

            size = min(options.paths, max(rows // max(int(lattice.best_path().splits[-1]), 1), 1))
            if size < options.paths:
                self._warn(lattice.ids[0], f"only its {size:,} best paths are rescored")
            return rescore_n_best(scorer, starts, size)
        most = max(rows // lattice.num_arcs, 1)
        trace = PushForward(scorer, most).run(starts)
        for member in trace.is_capped.nonzero()[:, 0].tolist():
            self._warn(lattice.ids[member], f"a state keeps at most {most:,} hypotheses")
        return _BUILDERS[options.method](lattice, trace)

    def _exactly(self, lattice: Lattice, lm: Any, rows: int) -> Lattice:
        from latgen.rescore.exact import rescore_exactly

        while (done := rescore_exactly(lattice, lm, self.options, rows)) is None:
            if len(lattice) > 1:
                halves = lattice[: len(lattice) // 2], lattice[len(lattice) // 2 :]
                return concatenate([self._exactly(half, lm, rows) for half in halves])
            thinner = self._thinned(lattice, lattice.num_arcs // 2)
            lattice, rows = thinner, rows if thinner.num_arcs < lattice.num_arcs else 2 * rows
        return done

    def _groups(
        self, lattice: Lattice, rows: int, most_words: float, contexts: list[list[str]] | None
    ) -> Iterator[tuple[int, int]]:
        """Runs of utterances that fit the budget together, and the LM's pool."""
        options, words = self.options, [0] * len(lattice)
        if options.method == "nbest" or math.isfinite(most_words):
            words = lattice.best_path().splits.diff().tolist()
        if options.method == "nbest":
            sizes = words = [options.paths * length for length in words]
        else:
            each = min(options.max_hypotheses or _USUAL_HYPOTHESES, 64)
            sizes = (each * lattice.fsa.member_splits.diff().long()).tolist()
        first = used_rows = used_words = 0
        for member, size in enumerate(sizes):
            length = words[member] + (len(contexts[member]) if contexts else 0)
            if used_rows and (used_rows + size > rows or used_words + length > most_words):
                yield first, member
                first, used_rows, used_words = member, 0, 0
            used_rows += size
            used_words += length
        yield first, len(lattice)

    def _thinned(self, lattice: Lattice, most_arcs: int) -> Lattice:
        """With no dead ends, and with about `most_arcs` at most in each, or else its best path."""
        scores = lattice.arc_scores()
        bounds = lattice.fsa.member_splits.tolist()
        beams = torch.full((len(lattice),), torch.inf, dtype=torch.float64, device=lattice.device)
        if dense := [i for i in range(len(lattice)) if bounds[i + 1] - bounds[i] > most_arcs]:
            losses = arc_losses(lattice.fsa, scores)
            for member in dense:
                ranked = losses[bounds[member] : bounds[member + 1]].sort()[0]
                beams[member] = beam = max(float(ranked[most_arcs]) - 1e-6, 0.0)
                self._warn(lattice.ids[member], f"it is first pruned to a beam of {beam:.3g}")
        is_kept = within_beam(lattice.fsa, scores, beams)
        return lattice if is_kept.all() else lattice.mapped(*lattice.fsa.keep(is_kept))

    def _warn(self, name: str, remedy: str) -> None:
        _log.warning(
            f"utterance {name} is too dense for {self.options.max_megabytes:g} MB, so {remedy}"
        )
