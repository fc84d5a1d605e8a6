"""The search's settings."""

import math
from dataclasses import dataclass
from typing import Any, Literal

from latgen import defaults, warp_bridge
from latgen.graph.graph import BUCKETS, Graph
from latgen.lattice.scales import Scales
from latgen.lm.ngram import SENTENCE_END, NGram
from latgen.search.kernels import layout as at

# A lattice beam this wide is a way of asking for everything.
_UNPRUNED_LATTICE_BEAM = 100.0
_LARGEST_COUNT = 2**31 - 1

# The lesser limits follow the beam, so that it alone trades speed for accuracy. Tuned on dev.
_BLANK_BEAM = 0.55  # a blank this far above every other token is sure
_COHYP_BEAM = 0.7
_WORD_MARGIN = 0.1
_COHYPS_PER_BEAM = 1.3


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
    model.lm = (graph.lm or NGram.indifferent(graph.words, graph.device)).tables()
    model.start, model.sentence_end = graph.start, graph.words.index(SENTENCE_END)
    model.num_tokens, model.quiet = len(graph.tokens.names), graph.tokens.blank
    model.blank = at.NONE if graph.has_topology else graph.tokens.blank
    model.acoustic_scale, model.lm_scale = options.acoustic_scale, options.lm_scale
    model.word_penalty = options.word_penalty
    model.beam = fixed_beam(beam)
    model.level_scale = -at.LEVELS / (beam * at.UNIT)
    model.num_buckets = min(model.num_tokens, BUCKETS)
    model.max_active = int(min(options.max_active, _LARGEST_COUNT))
    model.blank_beam = _BLANK_BEAM * beam
    model.cohyp_beam = fixed_beam(_COHYP_BEAM * beam)
    model.word_margin = fixed_beam(_WORD_MARGIN * beam if graph.lm else 0)
    model.max_cohyps = math.ceil(_COHYPS_PER_BEAM * beam)
    if not options.cohypotheses:
        model.lm_state_stride = len(graph.states) * model.num_tokens | 1
    model.token_arcs = options.lattice_unit == "token"
    model.history_in_state = model.token_arcs or graph.lm is None
    model.full_lattices = options.full_lattices or options.lattice_beam >= _UNPRUNED_LATTICE_BEAM
    return model
