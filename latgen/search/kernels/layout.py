"""The records and buffers that the search works on.

Paths' scores are fixed-point integers with all scales applied. Integer sums do not depend on their
order, so neither do the results. Tables that are only scanned hold floats in the same unit.
"""

from typing import TYPE_CHECKING

import warp as wp

from latgen.graph.graph import (
    ARC_COLUMNS,
    BUCKETS,
    ROLE_BITS,
    STATE_COLUMNS,
)
from latgen.lm.kernels import NGramTables
from latgen.search.kernels.rows import FAR, Rows

UNIT = 65536  # fixed-point units per natural log
# These bounds keep every sum within 32 bits.
WIDEST_BEAM = 900
WORST_TOKEN = -1000.0 * UNIT  # what -inf becomes: beyond any beam, yet a last resort
LARGEST_WEIGHT = 2000.0 * UNIT
NEVER = -32000.0 * UNIT
LOWEST = -16000 * UNIT
# What a tie costs the path that loses it, so that float32 rounding cannot reverse the decision.
TIE = 4

NONE = -1
FAILS = 1  # in place of a look-ahead, which is never positive
STATE_BYTES, ARC_BYTES = 4 * STATE_COLUMNS, 4 * ARC_COLUMNS
STAYS = 0  # the role of a blank or a repeat, beside the roles of the graph's arcs

# Indexes into `Lane.counts`.
(
    FRAMES,
    IS_PREPARED,
    FAULT,  # 0, PROBABILITIES, or 1 + the first frame with NaN or with no finite best score
    STEPS,
    STEP,  # steps done
    IS_OPEN,
    FULL,  # 0, or the buffer that overflowed
    HYPS,
    LINKS,
    COHYPS,
    TOUCHED,
    CANDIDATES,
    LINKS_AT_OPEN,
    COHYPS_AT_OPEN,
    BEST_HYP,
    NEXT_BEST_HYP,
    CUTOFF,
    SHIFT,  # the best priority, which the step takes out of every score to keep scores small
    EXPANDED,  # hypotheses that have entered a step, for statistics
    LATTICE_BEAM,
    NODES,
    ARCS,
    SPANS,
    WORK,
    IS_PARTIAL,
    MEMBER,  # in a search of lattices: which of the batch this is
    LAG,  # and how many steps before the last still have active hypotheses
    PLANNED,  # frames that have been made into steps
    FIRST_NEW_STEP,
    GOAL,
    SETTLED,  # the frame up to which all hypotheses share one path
    NUM_COUNTS,
) = range(32)
PROBABILITIES = -1

# Values of `counts[GOAL]`: the whole lattice, only the steps, or the best path so far.
FINISH, ADVANCE, PEEK = range(3)

# Indexes into `Lane.ranks`.
BEST_RANK, LEAST_RANK, FIRST_SCRATCH_RANK = range(3)

# Values of `counts[FULL]`.
(
    HYPS_FULL,
    LINKS_FULL,
    COHYPS_FULL,
    TABLE_FULL,
    CANDIDATES_FULL,
    CHOICES_FULL,
    TRAILS_FULL,
    NODES_FULL,
    ARCS_FULL,
    SPANS_FULL,
    TOO_DENSE,
) = range(1, 12)


@wp.struct
class State:
    buckets: wp.uint64
    first_arc: int
    final: float
    fallback: int
    fallback_score: float


@wp.struct
class Arc:
    symbol: int
    destination: int
    word: int
    score: float
    next: int


@wp.struct
class Model:
    """The graph and the options, which all lanes share."""

    states: wp.array[State]
    arcs: wp.array[Arc]
    arc_costs: Rows  # of the best arc in each bucket, for the first and widest `states_with_rows`
    states_with_rows: int
    lm: NGramTables
    start: int
    num_tokens: int
    blank: int  # NONE if the graph has its own topology: every frame then takes an arc
    quiet: int  # the token that alignments leave out, or NONE
    sentence_end: int
    lm_words: int  # labels from here on are hotwords, which the LM scores as `unknown`
    unknown: int
    acoustic_scale: float
    lm_scale: float
    word_penalty: float
    beam: int
    grain: int  # the unit of rows
    grains_per_unit: float
    blank_beam: float
    cohyp_beam: int
    max_active: int
    max_cohyps: int
    lm_state_stride: wp.int64  # not 0 for plain composition: an LM state makes its own hypothesis
    history_in_state: bool  # the graph state, not just the LM state, tells histories apart
    full_lattices: bool
    looks_ahead: bool
    token_arcs: bool
    # The input is a lattice. A link may then come from any earlier step, and a step's frame is a
    # state of that lattice.
    reads_lattice: bool


@wp.struct
class Frame:
    peak: float
    normalized_peak: float
    best_token: float  # as in `Step`
    is_distribution: int  # its scores are probabilities, not logs


@wp.struct
class Step:
    """One frame, or a run of sure blanks. Its hypotheses are those about to read it."""

    frame: int
    best_token: float  # the best score of any token but blank; NEVER for sure blanks
    first_hyp: int
    first_node: int
    end_reach: float  # the score of reading only blanks from here to the end


@wp.struct
class Hyp:
    """A graph state and the token last read. Its co-hypotheses are sorted best first."""

    state: int
    token: int
    score: int
    priority: int  # the score plus the look-ahead: what pruning compares
    key: int
    first_cohyp: int
    num_cohyps: int
    link: int


@wp.struct
class Cohyp:
    lm_state: int
    offset: int  # from its owner's score; never positive
    lm_score: float  # on a link with a word: the LM's score less the unigram's


@wp.struct
class Link:
    """One way into a hypothesis. Its i-th co-hypothesis continues the i-th of its source."""

    source: int
    next: int
    score: int
    first_cohyp: int
    num_cohyps: int
    word: int
    role: int  # above its role's bits, one more than the arc of an input lattice that it reads
    graph_score: float


@wp.struct
class Candidate:
    """An arc that a hypothesis may take, if the look-ahead and the LM agree."""

    source: int
    arc: int
    score: int
    graph_score: float
    look_ahead: int


@wp.struct
class Touched:
    """A slot of the table that this step filled: a hypothesis to be."""

    slot: int
    state: int
    token: int
    look_ahead: int


@wp.struct
class Choice:
    """A way back from a co-hypothesis, and how much worse than the best it is."""

    slack: int
    key: int
    label: int
    index: int
    target: int  # a link; at the utterance's end, a hypothesis


@wp.struct
class Trail:
    """A co-hypothesis reached while tracing one lattice arc back from its end."""

    hyp: int
    index: int
    step: int
    slack: int
    word: int
    lm_score: float
    graph_score: float  # the part of that which is on the graph's arcs
    later: int  # the trail one step on
    token: int  # read on the way there
    role: int
    # Of trails with the same word and histories, only the best is kept.
    graph_history: int
    lm_history: int
    token_history: int


@wp.struct
class Node:
    """A lattice state: a co-hypothesis at a boundary between words."""

    hyp: int
    index: int
    step: int
    slack: int  # of the best complete path through it
    next: int
    order: int  # counted from the lattice's end
    num_arcs: int


@wp.struct
class LatticeArc:
    source: int
    destination: int
    label: int
    start: int
    end: int
    first_span: int
    num_spans: int
    acoustic: float
    lm: float
    pronunciation: float


@wp.struct
class LatticeState:
    frame: int
    num_arcs: int
    next_arc: int


@wp.struct
class Span:
    token: int
    start: int
    end: int


@wp.struct
class Lane:
    """All the memory of one utterance's search."""

    counts: wp.array[int]
    rooms: wp.array[int]  # each buffer's rows, by the flag that says it is full
    ranks: wp.array[wp.int64]
    emissions: wp.array[float]  # [frames, tokens]
    frames: wp.array[Frame]
    steps: wp.array[Step]
    bases: wp.array[wp.float64]  # [steps + 1]: the true score that a hypothesis's 0 stands for
    token_scores: wp.array[float]  # [steps + 2, tokens], from each step's best
    # A row for each of steps + 2: the cost of each bucket's best token, and see `fill_reach`.
    costs: Rows
    reach: Rows
    linger: Rows
    hyps: wp.array[Hyp]
    links: wp.array[Link]
    cohyps: wp.array[Cohyp]
    table: wp.array[wp.int64]  # [slots, 2]: a key and the last link to it, or NONE
    touched: wp.array[Touched]  # [slots / 2]
    candidates: wp.array[Candidate]
    choices: wp.array[Choice]
    trails: wp.array[Trail]
    arc_starts: wp.array[Trail]
    nodes: wp.array[Node]
    found_arcs: wp.array[LatticeArc]
    found_spans: wp.array[Span]
    lattice_states: wp.array[LatticeState]
    lattice_arcs: wp.array[LatticeArc]
    lattice_spans: wp.array[Span]


# Functions take these by reference: copies would be optimized away, but that takes half a minute.
if TYPE_CHECKING:
    ModelRef = Model
    LaneRef = Lane
else:
    ModelRef, LaneRef = wp.ref[Model], wp.ref[Lane]


@wp.func
def larger(a: float, b: float) -> float:
    """One instruction, where `wp.max` takes several to provide for NaN."""
    return wp.where(a > b, a, b)


@wp.func
def fixed(score: float, scale: float) -> int:
    scaled = larger(score * (scale * float(UNIT)), -LARGEST_WEIGHT)
    return int(wp.where(scaled < LARGEST_WEIGHT, scaled, LARGEST_WEIGHT))


@wp.func
def cost_of(model: ModelRef, score: float) -> int:
    """In grains, as a row holds it."""
    cost = larger(score * -model.grains_per_unit, 0.0)
    return int(wp.where(cost < float(FAR), cost, float(FAR)))


@wp.func_native("""
#ifdef __CUDA_ARCH__
return __popcll(bits);
#else
return __builtin_popcountll(bits);
#endif
""")
def count_bits(bits: wp.uint64) -> int: ...


@wp.func
def head_arc(state: State, buckets: wp.uint64) -> int:
    """The best arc of the lowest of `buckets`, all of which the state has."""
    return state.first_arc + count_bits(state.buckets & ~buckets & (buckets - wp.uint64(1)))


@wp.func
def bucket_of(arc: Arc) -> int:
    return (arc.symbol >> ROLE_BITS) & (BUCKETS - 1)


@wp.func
def bucket_bit(token: int) -> wp.uint64:
    return wp.uint64(1) << wp.uint64(token & (BUCKETS - 1))


@wp.func
def lm_word(model: ModelRef, label: int) -> int:
    return wp.where(label < model.lm_words, label, model.unknown)


@wp.func
def without_lowest(buckets: wp.uint64) -> wp.uint64:
    return buckets & (buckets - wp.uint64(1))


@wp.func
def is_final(state: State) -> bool:
    return state.final > -1.0e30


@wp.func
def rank(priority: int, key: int) -> wp.int64:
    """Orders hypotheses by priority, and ties by a key that no schedule changes."""
    return (wp.int64(priority) << wp.int64(32)) | wp.int64(wp.uint32(key))
