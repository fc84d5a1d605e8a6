"""The search's settings."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import torch
import warp as wp
from torch import Tensor

from latgen import defaults, warp_bridge
from latgen.graph.graph import BUCKETS, FIRST_ARC, ROLE_BITS, SCORE, SYMBOL, Graph
from latgen.lattice.scales import Scales
from latgen.lm.ngram import SENTENCE_END, NGram
from latgen.search.kernels import layout as at
from latgen.search.kernels.rows import FAR

# A lattice beam this wide is a way of asking for everything.
_UNPRUNED_LATTICE_BEAM = 100.0
_LARGEST_COUNT = 2**31 - 1

# The lesser limits follow the beam, so that it alone trades speed for accuracy. Tuned on dev.
_BLANK_BEAM = 0.55  # a blank this far above every other token is sure
_COHYP_BEAM = 0.8
_COHYPS_PER_BEAM = 2.4
_GRAINS_PER_BEAM = 100

MOST_ROWS = 1 << 18  # 16 MB; the narrower states have none


@dataclass(frozen=True)
class SearchOptions:
    """Beams are in natural logs, after scaling. `math.inf` turns one off.

    beam: how far below a frame's best a hypothesis may be. Wider is slower and more accurate.
    max_active: the most hypotheses extended per frame. It bounds the time that poor scores take.
    lattice_beam: how far below the best path a lattice's paths may be. 0 keeps the best path
        alone. Wider makes larger lattices; it never changes the best path.
    acoustic_scale, lm_scale, word_penalty: a path's score is
        acoustic_scale * acoustic + lm_scale * lm - word_penalty * words.
    frame_seconds: the length of a frame, which lattices carry to give times in seconds.
    full_lattices: keep every start frame of a word, not just the best after each history.
        Slower and larger. A lattice beam of 100 or more implies it.
    lattice_unit: "token" gives the token-to-word lattice: one arc per token, each word on one of
        its tokens' arcs.
    cohypotheses: False makes a hypothesis of every LM state, as plain on-the-fly composition
        does. Slower; it is there to be compared with.
    look_ahead: False prunes without the coming frames, as a stream must. Slower.
    """

    beam: float = defaults.BEAM
    max_active: int = defaults.MAX_ACTIVE
    lattice_beam: float = defaults.LATTICE_BEAM
    acoustic_scale: float = 1.0
    lm_scale: float = 1.0
    word_penalty: float = 0.0
    frame_seconds: float | None = None
    full_lattices: bool = False
    lattice_unit: Literal["word", "token"] = "word"
    cohypotheses: bool = True
    look_ahead: bool = True

    def __post_init__(self) -> None:
        rules = {
            "beam": (self.beam > 0, "positive"),
            "max_active": (self.max_active >= 1, "at least 1"),
            "lattice_beam": (self.lattice_beam >= 0, "0 or more"),
            "acoustic_scale": (0 < self.acoustic_scale < math.inf, "positive"),
            "lm_scale": (0 <= self.lm_scale < math.inf, "0 or more"),
            "word_penalty": (math.isfinite(self.word_penalty), "finite"),
            "frame_seconds": (self.frame_seconds is None or self.frame_seconds > 0, "positive"),
            "lattice_unit": (self.lattice_unit in ("word", "token"), "'word' or 'token'"),
        }
        for name, (holds, rule) in rules.items():
            if not holds:
                raise ValueError(f"{name} must be {rule}, not {getattr(self, name)!r}")

    @property
    def scales(self) -> Scales:
        return Scales(self.acoustic_scale, self.lm_scale, self.word_penalty)


def fixed_beam(beam: float) -> int:
    return int(min(beam, at.WIDEST_BEAM) * at.UNIT)


def bind(graph: Graph, options: SearchOptions) -> Any:
    """The `layout.Model` of a graph, on the graph's device."""
    beam = min(options.beam, at.WIDEST_BEAM)
    model = at.Model()
    model.states = warp_bridge.view(graph.states, at.State)
    model.arcs = warp_bridge.view(graph.arcs, at.Arc)
    lm = graph.lm or NGram.indifferent(graph.words, graph.device)
    model.lm = lm.tables()
    model.lm_words = len(lm.words)
    model.unknown = lm.unknown if graph.lm else 0
    model.start, model.sentence_end = graph.start, graph.words.index(SENTENCE_END)
    model.num_tokens, model.quiet = len(graph.tokens.names), graph.tokens.blank
    model.blank = at.NONE if graph.has_topology else graph.tokens.blank
    model.acoustic_scale, model.lm_scale = options.acoustic_scale, options.lm_scale
    model.word_penalty = options.word_penalty
    model.beam = fixed_beam(beam)
    model.grain = max(model.beam // _GRAINS_PER_BEAM, at.UNIT // 10)
    model.grains_per_unit = 1 / model.grain
    costs = _arc_costs(graph, options.lm_scale * at.UNIT / model.grain)
    model.arc_costs, model.states_with_rows = warp_bridge.view(costs, wp.uint8), len(costs)
    model.max_active = int(min(options.max_active, _LARGEST_COUNT))
    model.blank_beam = _BLANK_BEAM * beam
    model.cohyp_beam = fixed_beam(_COHYP_BEAM * beam)
    model.max_cohyps = math.ceil(_COHYPS_PER_BEAM * beam)
    if not options.cohypotheses:
        model.lm_state_stride = len(graph.states) * model.num_tokens | 1
    model.token_arcs = options.lattice_unit == "token"
    model.history_in_state = model.token_arcs or graph.lm is None
    model.full_lattices = options.full_lattices or options.lattice_beam >= _UNPRUNED_LATTICE_BEAM
    model.looks_ahead = options.look_ahead
    return model


def _arc_costs(graph: Graph, scale: float) -> Tensor:
    """uint8 [states, buckets], for the first states."""
    firsts = torch.cat(
        [graph.states[: MOST_ROWS + 1, FIRST_ARC], graph.states.new_tensor([len(graph.arcs)])]
    )
    counts = firsts.diff()[: min(MOST_ROWS, len(graph.states))].long()
    arcs = graph.arcs[: int(counts.sum())]
    cells = torch.repeat_interleave(counts) * BUCKETS + (arcs[:, SYMBOL] >> ROLE_BITS) % BUCKETS
    costs = (
        (arcs.view(torch.float32)[:, SCORE] * -scale).nan_to_num(0).clamp(0, FAR).to(torch.uint8)
    )
    return (
        costs.new_full((len(counts) * BUCKETS,), FAR)
        .scatter_reduce(0, cells, costs, "amin")
        .view(-1, BUCKETS)
    )
