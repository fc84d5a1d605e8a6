"""What the lanes traced, as one `Lattice`."""

import torch

from latgen.fsa.fsa import Fsa, splits_of
from latgen.graph.graph import Graph
from latgen.lattice.lattice import PRONUNCIATION, Alignment, Lattice
from latgen.search.kernels import layout as at
from latgen.search.lane import Traced, join_tables
from latgen.search.options import SearchOptions
from latgen.warp_bridge import column, fields

_ROUNDING = 1e-3


def assemble(
    graph: Graph,
    options: SearchOptions,
    names: list[str],
    parts: list[Traced],
    device: torch.device,
) -> Lattice:
    states = join_tables([part.states for part in parts], at.LatticeState, device)
    arcs = join_tables([part.arcs for part in parts], at.LatticeArc, device)
    spans = join_tables([part.spans for part in parts], at.Span, device)
    sizes = torch.tensor([len(part.states) for part in parts], dtype=torch.int32, device=device)
    field = dict(zip(fields(at.LatticeArc), arcs.unbind(1), strict=True))
    arc_splits = splits_of(states[:, column(at.LatticeState, "num_arcs")])
    tokens, rest = graph.tokens, field["pronunciation"].view(torch.float32)
    has_rest = (
        graph.lm and options.lattice_unit == "word" and len(rest) and rest.abs().max() > _ROUNDING
    )
    return Lattice(
        fsa=Fsa(splits_of(sizes), arc_splits, arcs[:, :3]),
        acoustic=field["acoustic"].view(torch.float32),
        lm=field["lm"].view(torch.float32),
        words=graph.words,
        word_boundary=graph.word_boundary,
        ids=tuple(names),
        partial=tuple(part.is_partial for part in parts),
        scales=options.scales,
        frames=arcs[:, column(at.LatticeArc, "start") :][:, :2],
        state_frames=states[:, column(at.LatticeState, "frame")],
        frame_seconds=options.frame_seconds,
        attributes={PRONUNCIATION: rest} if has_rest else {},
        alignment=Alignment(splits_of(field["num_spans"]), spans, tokens.names, tokens.blank),
    )
