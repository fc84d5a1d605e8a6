"""The graph, the LM and the options, as kernels take them."""

import math
from typing import TYPE_CHECKING, Any

import torch
import warp as wp
from torch import Tensor

from latgen.graph.graph import Graph
from latgen.graph.layout import BUCKETS, FIRST_ARC, ROLE_BITS, SCORE, SYMBOL
from latgen.lm.kernels import NGramTables
from latgen.lm.ngram import SENTENCE_END, flat_ngram, kernel_tables
from latgen.native import warp_bridge
from latgen.native.byte_rows import MAX_COST, Rows
from latgen.native.contiguous import as_contiguous
from latgen.search.core.fixed_point import UNIT, WIDEST_BEAM, fixed_beam, larger
from latgen.search.core.graph_view import Arc, State
from latgen.search.core.options import SearchOptions

# A lattice beam this wide is a way of asking for everything.
_UNPRUNED_LATTICE_BEAM = 100.0
_LARGEST_COUNT = 2**31 - 1

# These limits are multiples of the beam, so that it alone trades speed for accuracy. Tuned on dev.
_COHYP_BEAM = 0.8
_COHYPS_PER_BEAM = 2.4
_QUANTA_PER_BEAM = 100

_MIN_ACTIVE, _SMALL_GRAPH_STATES = 200, 10_000  # the first is as in Kaldi

MOST_ROWS = 1 << 18  # of arc costs, 16 MB; graphs list their widest states first


@wp.struct
class Parameters:
    """What all utterances of a search share. Scores are in fixed point."""

    states: wp.array[State]  # the graph's
    arcs: wp.array[Arc]  # the graph's
    arc_costs: Rows  # in quanta, by state: the scaled cost of each bucket's best arc
    states_with_rows: int  # the states after these have no row in `arc_costs`
    start: int  # the graph's start state
    lm: NGramTables  # all zeros if the graph holds the LM's scores itself
    sentence_end: int  # the label of </s>
    lm_words: int  # labels from here on are hotwords, which the LM scores as `unknown`
    unknown: int  # the label of <unk>
    num_tokens: int  # columns of the model's scores
    acoustic_scale: float  # a factor
    lm_scale: float  # a factor, also on the graph's weights
    word_penalty: float  # natural log, taken off for each word
    beam: int  # a score
    max_active: int  # hypotheses extended in a step
    min_active: int  # hypotheses that the beam must leave
    sums_alignments: bool  # see `summing`
    cohyp_beam: int  # a score: how far below its hypothesis a co-hypothesis may be
    max_cohyps: int  # in one hypothesis
    quantum: int  # the score that 1 stands for in a row of costs
    quanta_per_unit: float  # 1 / quantum
    lm_state_stride: wp.int64  # not 0 for plain composition: each LM state is a hypothesis
    # Traceback.
    full_lattices: bool  # keep every start of a word, not only the best after each history
    history_in_state: bool  # the graph state, not just the LM state, tells histories apart
    token_arcs: bool  # a lattice arc for each token, not for each word
    completes_words: bool  # an utterance that ends mid-word gets the word's likeliest rest
    unaligned_token: int  # the blank, which alignments leave out, or NONE
    links_carry_tokens: bool  # a link then says what it reads, and may skip steps


if TYPE_CHECKING:
    ParamsRef = Parameters
else:
    ParamsRef = wp.ref[Parameters]


@wp.func(inline=True)
def contiguous_params(params: Parameters) -> Parameters:
    """The same parameters, with their arrays quicker to index."""
    params.states = as_contiguous(params.states)
    params.arcs = as_contiguous(params.arcs)
    params.arc_costs = as_contiguous(params.arc_costs)
    params.lm.contexts = as_contiguous(params.lm.contexts)
    params.lm.successors = as_contiguous(params.lm.successors)
    return params


@wp.func
def to_quanta(params: ParamsRef, score: float) -> int:
    """A score as a cost in a row. It is rounded down, so that no path looks worse than it is."""
    cost = larger(score * -params.quanta_per_unit, 0.0)
    return int(wp.where(cost < float(MAX_COST), cost, float(MAX_COST)))


@wp.func
def lm_word(params: ParamsRef, label: int) -> int:
    return wp.where(label < params.lm_words, label, params.unknown)


def make_parameters(graph: Graph, options: SearchOptions) -> Any:
    """The `Parameters` of a graph, on the graph's device."""
    params, beam = Parameters(), min(options.beam, WIDEST_BEAM)
    params.states = warp_bridge.view(graph._states, State)
    params.arcs = warp_bridge.view(graph._arcs, Arc)
    params.start = graph._start
    params.num_tokens = len(graph.tokens.names)

    lm = graph.lm or flat_ngram(graph.words, graph.device)
    params.lm = kernel_tables(lm)
    params.lm_words = len(lm.words)
    params.unknown = lm.unknown_id if graph.lm else 0
    params.sentence_end = graph.words.index(SENTENCE_END)

    params.acoustic_scale = options.acoustic_scale
    params.lm_scale = options.lm_scale
    params.word_penalty = options.word_penalty
    params.beam = fixed_beam(beam)
    params.max_active = int(min(options.max_active, _LARGEST_COUNT))
    params.min_active = min(_min_active(graph, options), params.max_active)
    params.sums_alignments = bool(options.sum_alignments)
    params.cohyp_beam = fixed_beam(_COHYP_BEAM * beam)
    params.max_cohyps = math.ceil(_COHYPS_PER_BEAM * beam)
    if not options.cohypotheses:
        params.lm_state_stride = len(graph._states) * params.num_tokens | 1

    params.quantum = max(params.beam // _QUANTA_PER_BEAM, UNIT // 10)
    params.quanta_per_unit = 1 / params.quantum
    costs = _arc_costs(graph, options.lm_scale * UNIT / params.quantum)
    params.arc_costs = warp_bridge.view(costs, wp.uint8)
    params.states_with_rows = len(costs)

    params.full_lattices = options.full_lattices or options.lattice_beam >= _UNPRUNED_LATTICE_BEAM
    params.token_arcs = options.lattice_unit == "token"
    params.history_in_state = params.token_arcs or graph.lm is None
    params.completes_words = not graph.has_topology
    params.unaligned_token = graph.tokens.blank
    return params


def _min_active(graph: Graph, options: SearchOptions) -> int:
    if options.min_active is not None:
        return options.min_active
    return _MIN_ACTIVE if graph.lm is None and len(graph._states) <= _SMALL_GRAPH_STATES else 0


def _arc_costs(graph: Graph, scale: float) -> Tensor:
    """uint8 [states, buckets], for the first `MOST_ROWS` states."""
    states = graph._states
    firsts = torch.cat([states[: MOST_ROWS + 1, FIRST_ARC], states.new_tensor([len(graph._arcs)])])
    arcs_per_state = firsts.diff()[: min(MOST_ROWS, len(states))].long()
    arcs = graph._arcs[: int(arcs_per_state.sum())]
    buckets = (arcs[:, SYMBOL] >> ROLE_BITS) % BUCKETS
    cells = torch.repeat_interleave(arcs_per_state) * BUCKETS + buckets
    scores = arcs.view(torch.float32)[:, SCORE]
    costs = (scores * -scale).nan_to_num(0).clamp(0, MAX_COST).to(torch.uint8)
    rows = costs.new_full((len(arcs_per_state) * BUCKETS,), MAX_COST)
    return rows.scatter_reduce(0, cells, costs, "amin").view(-1, BUCKETS)
