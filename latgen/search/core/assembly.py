"""Joins what the kernels wrote for each utterance into one `Lattice`."""

import logging
from dataclasses import replace

import torch

from latgen.fsa.fsa import Fsa, select_rows, splits_of
from latgen.graph import Graph
from latgen.graph.hotwords import LEAST_SCORE
from latgen.lattice.base import PRONUNCIATION, SPELLING, UNKNOWN_FLOOR, Alignment
from latgen.lattice.lattice import Lattice
from latgen.lattice.phrases import spread_words
from latgen.native.warp_bridge import column, fields
from latgen.search.core.binding import BoundGraph
from latgen.search.core.fixed_point import UNIT, fixed_beam
from latgen.search.core.options import scales_of
from latgen.search.core.records import LatticeArc, LatticeState, Span
from latgen.search.core.utterance import RawLattice, join_tables
from latgen.search.core.written_words import with_written_words

_log = logging.getLogger(__name__)

_ROUNDING = 1e-3


def assemble(bound: BoundGraph, ids: list[str], parts: list[RawLattice]) -> Lattice:
    """The arcs keep the graph's labels; `with_plain_words` makes words of them."""
    graph, options, device = bound.graph, bound.options, bound.graph.device
    for name, part in zip(ids, parts, strict=True):
        if part.lattice_beam * UNIT < fixed_beam(options.lattice_beam):
            _log.warning(
                f"utterance {name}: its lattice was too dense, so its lattice beam was"
                f" narrowed to {part.lattice_beam:.2g}"
            )
    states = join_tables([part.states for part in parts], LatticeState, device)
    arcs = join_tables([part.arcs for part in parts], LatticeArc, device)
    spans = join_tables([part.spans for part in parts], Span, device)
    sizes = torch.tensor([len(part.states) for part in parts], dtype=torch.int32, device=device)
    arc_splits = splits_of(states[:, column(LatticeState, "num_arcs")])
    field = dict(zip(fields(LatticeArc), arcs.unbind(1), strict=True))
    pronunciation = field["pronunciation"].view(torch.float32)
    has_pronunciations = (
        graph.lm
        and options.lattice_unit == "word"
        and len(pronunciation)
        and pronunciation.abs().max() > _ROUNDING
    )
    start = column(LatticeArc, "start")
    return Lattice(
        fsa=Fsa(splits_of(sizes), arc_splits, arcs[:, :3]),
        acoustic=field["acoustic"].view(torch.float32),
        lm=field["lm"].view(torch.float32),
        words=graph.words,
        word_boundary=graph.vocabulary.word_boundary,
        ids=tuple(ids),
        partial=tuple(part.is_partial for part in parts),
        scales=scales_of(options),
        frames=arcs[:, start : start + 2],
        state_frames=states[:, column(LatticeState, "frame")],
        frame_seconds=options.frame_seconds,
        attributes={PRONUNCIATION: pronunciation} if has_pronunciations else {},
        alignment=Alignment(
            splits_of(field["num_spans"]), spans, graph.tokens.names, graph.tokens.blank
        ),
    )


def with_plain_words(lattice: Lattice, bound: BoundGraph) -> Lattice:
    """Resolves the labels that are no ordinary word of the LM: hotwords, phrases and `<unk>`."""
    graph = bound.graph
    if graph.lm and bound.first_new_word < len(graph.words) and PRONUNCIATION in lattice.attributes:
        # A new word's boost outlasts rescoring; the score that took the place of the LM's does not.
        is_new = lattice.fsa.labels >= bound.first_new_word
        lm_part = (LEAST_SCORE - graph.lm.unigrams[graph.lm.unknown_id]) * is_new
        boosts = lattice.attributes[PRONUNCIATION] - lm_part
        lattice = replace(lattice, attributes={PRONUNCIATION: boosts})
    lattice = _with_spellings_apart(lattice, graph)
    if graph._phrases:
        splits, labels = (x.to(lattice.device) for x in graph._phrases)
        splits, places = select_rows(splits, lattice.fsa.labels.clamp(min=0))
        lattice = spread_words(lattice, splits, labels[places])
    if bound.options.lattice_unit == "token" and not graph.vocabulary.joins_labels:
        return lattice  # a word's arc has only one of its tokens
    return with_written_words(lattice, graph.vocabulary)


def _with_spellings_apart(lattice: Lattice, graph: Graph) -> Lattice:
    """What it cost to spell an unknown word is no pronunciation's score: it stands for the LM's."""
    vocabulary = graph.vocabulary
    scores, unknown = lattice.attributes.get(PRONUNCIATION), vocabulary.unknown_label
    if scores is None or unknown is None or vocabulary.joins_labels:
        return lattice
    is_unknown = lattice.fsa.labels == unknown
    parts = {
        PRONUNCIATION: scores.masked_fill(is_unknown, 0),
        SPELLING: (scores - vocabulary.unknown_lift).masked_fill(~is_unknown, 0),
    }
    if graph.lm and vocabulary.unknown_lift:
        floor = float(graph.lm.unigrams[graph.lm.unknown_id]) + vocabulary.unknown_lift
        parts[UNKNOWN_FLOOR] = floor * is_unknown.to(scores)
    return replace(lattice, attributes={**lattice.attributes, **parts})
