"""The search as a PyTorch module."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from latgen import defaults
from latgen.errors import InputError
from latgen.fsa.fsa import select_rows
from latgen.graph.graph import Graph
from latgen.graph.hotwords import LEAST_SCORE, Grafted, Hotwords, as_phrases
from latgen.lattice.lattice import PRONUNCIATION, Lattice
from latgen.lattice.phrases import spread_words
from latgen.search.assembly import assemble
from latgen.search.gradients import with_gradients
from latgen.search.kernels import layout as at
from latgen.search.lane import Traced
from latgen.search.options import SearchOptions, fixed_beam
from latgen.search.streams import Stream, advance
from latgen.search.unknown_words import spell_unknown_words
from latgen.search.workshop import Workshop

_log = logging.getLogger(__name__)


class GraphSearch(nn.Module):
    """A graph, `SearchOptions` and a device. The graph is not part of the `state_dict`."""

    _anchor: Tensor

    def __init__(self, graph: Graph, *, threads: int | None = None, **options: Any) -> None:
        super().__init__()
        if threads is not None and threads < 1:
            raise ValueError(f"threads must be at least 1, not {threads}")
        self.graph = graph
        if graph.holds_phones:
            options = {"lattice_beam": defaults.PHONE_LATTICE_BEAM} | options
        self.options = SearchOptions(**options)
        if graph.spells_unknown and self.options.lattice_unit == "token":
            raise InputError("a graph that spells out unknown words gives only word lattices")
        if graph.has_topology and self.options.lattice_unit == "token":
            raise InputError("a graph with its own topology gives only word lattices")
        self.threads = threads
        # An empty buffer follows `.to()`; as buffers, the graph's tables would be broadcast by DDP.
        self.register_buffer("_anchor", torch.empty(0, device=graph.device), persistent=False)
        self._workshop = Workshop()

    @property
    def device(self) -> torch.device:
        return self._anchor.device

    def extra_repr(self) -> str:
        return f"{self.graph}, {self.options}"


class Decoder(GraphSearch):
    """Decodes an acoustic model's scores into lattices. Keywords are the fields of `SearchOptions`.

    It runs on the device that `.to()` gave it, wherever its input is. On a CPU, `threads`
    utterances are searched at once; the default is `torch.get_num_threads()`.
    """

    _letters: Path | None = None  # a bundle's own letter-to-sound model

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
        utterances = split_batch(log_probs, lengths)
        names = [str(i) for i in range(len(utterances))] if ids is None else list(ids)
        if len(names) != len(utterances):
            raise ValueError(f"{len(names)} ids for {len(utterances)} utterances")
        threads = self.threads or torch.get_num_threads()
        grafted, model = self._bind(self.options, hotwords)
        outcomes = self._workshop.search(
            model, fixed_beam(self.options.lattice_beam), self.device, utterances, threads
        )
        done: list[tuple[str, Traced]] = []
        for name, outcome in zip(names, outcomes, strict=True):
            if isinstance(outcome, InputError):
                error = InputError(f"utterance {name} {outcome.cause}")
                if on_error is None:
                    raise error
                on_error(error)
                continue
            done.append((name, outcome))
        searched = [
            x
            for x, outcome in zip(utterances, outcomes, strict=True)
            if isinstance(outcome, Traced)
        ]
        return self._assemble(grafted, [name for name, _ in done], [x for _, x in done], searched)

    def stream(
        self,
        *,
        id: str = "0",
        hotwords: Hotwords | None = None,
        endpoint_seconds: float = defaults.ENDPOINT_SECONDS,
        max_seconds: float = defaults.UTTERANCE_SECONDS,
    ) -> Stream:
        """Open a stream of emissions. Its results are those of `look_ahead=False`, for any
        chunking."""
        options = replace(self.options, look_ahead=False)
        return Stream(self, id, *self._bind(options, hotwords), endpoint_seconds, max_seconds)

    def advance(self, streams: Sequence[Stream]) -> None:
        """Search all that these streams have been fed, as one batch."""
        advance(self, list(streams), self.threads or torch.get_num_threads())

    def _bind(self, options: SearchOptions, hotwords: Hotwords | None) -> tuple[Grafted, Any]:
        return self._workshop.bind(
            self.graph, options, self.device, as_phrases(hotwords), self._letters
        )

    def _assemble(
        self,
        grafted: Grafted,
        names: list[str],
        parts: list[Traced],
        searched: Sequence[Tensor] = (),
    ) -> Lattice:
        for name, part in zip(names, parts, strict=True):
            if part.lattice_beam * at.UNIT < fixed_beam(self.options.lattice_beam):
                _log.warning(
                    f"utterance {name}: its lattice was too dense, so its lattice beam was"
                    f" narrowed to {part.lattice_beam:.2g}"
                )
        graph = grafted.graph
        lattice = assemble(graph, self.options, names, parts, self.device)
        if any(x.requires_grad for x in searched):
            lattice = with_gradients(lattice, list(searched))
        if (
            graph.lm
            and grafted.new_words < len(graph.words)
            and PRONUNCIATION in lattice.attributes
        ):
            # A new word's boost outlasts rescoring; the score that stood in for the LM's does not.
            stand_in = (LEAST_SCORE - graph.lm.unigrams[graph.lm.unknown]) * (
                lattice.fsa.labels >= grafted.new_words
            )
            lattice = replace(
                lattice, attributes={PRONUNCIATION: lattice.attributes[PRONUNCIATION] - stand_in}
            )
        if graph.phrases:
            splits, labels = (x.to(self.device) for x in graph.phrases)
            splits, places = select_rows(splits, lattice.fsa.labels.clamp(min=0))
            lattice = spread_words(lattice, splits, labels[places])
        return spell_unknown_words(lattice, graph) if graph.spells_unknown else lattice

    def align(
        self,
        log_probs: Tensor | Sequence[Tensor],
        lengths: Tensor | Sequence[int] | None,
        texts: Sequence[str],
        *,
        ids: Sequence[str] | None = None,
        on_error: Callable[[InputError], object] | None = None,
    ) -> Lattice:
        """Forced alignment: as `forward`, but each lattice has one path, which spells its text."""
        from latgen.search.constrained import align  # numba is slow to import

        return align(self, split_batch(log_probs, lengths), texts, ids, on_error)

    def rescore(
        self,
        lattice: Lattice,
        log_probs: Tensor | Sequence[Tensor],
        lengths: Tensor | Sequence[int] | None = None,
        *,
        on_error: Callable[[InputError], object] | None = None,
    ) -> Lattice:
        """As `forward`, but only among a first pass's word sequences, with their LM scores."""
        from latgen.search.acoustic_rescoring import rescore_acoustics

        return rescore_acoustics(self, lattice, split_batch(log_probs, lengths), on_error)


def split_batch(
    log_probs: Tensor | Sequence[Tensor], lengths: Tensor | Sequence[int] | None
) -> list[Tensor]:
    if getattr(log_probs, "ndim", 3) != 3:
        shape = list(torch.as_tensor(log_probs).shape)
        raise InputError(f"log_probs must be [batch, frames, tokens], not {shape}")
    utterances = [torch.as_tensor(emissions) for emissions in log_probs]
    if lengths is None:
        return utterances
    counts = torch.as_tensor(lengths).reshape(-1)
    if len(counts) != len(utterances):
        raise InputError(f"{len(counts)} lengths for {len(utterances)} utterances")
    if len(counts) and counts.is_floating_point():
        raise InputError("lengths must be integers: counts of frames, not fractions")
    for i, count in enumerate(counts.tolist()):
        if not 0 <= count <= len(utterances[i]):
            raise InputError(f"lengths[{i}] is {count}, but there are {len(utterances[i])} frames")
        utterances[i] = utterances[i][:count]
    return utterances
