"""The scalars of one utterance's search. They live in arrays, so that threads can share them."""

from enum import IntEnum, auto

NONE = -1  # in place of any index


class Counter(IntEnum):
    """Indexes into `DecoderState.counts`. Scores are in fixed point."""

    # The input.
    FRAMES = 0  # frames given so far
    PLANNED_FRAMES = auto()  # how many of them have been made into steps
    IS_PREPARED = auto()  # 1 once all of them have
    FAULT = auto()  # 0, or what the search found wrong with its input
    UTTERANCE = auto()  # which of the batch this is, where the batch shares tables
    FOLLOWS = auto()  # 1 if it shares its buffers with the utterance before, and waits for that

    # Progress.
    GOAL = auto()  # a `Goal`
    IS_DONE = auto()  # 1 once the goal is reached
    STEPS = auto()  # steps planned
    STEP = auto()  # steps done
    FIRST_NEW_STEP = auto()  # the first step of the frames that came last
    IS_OPEN = auto()  # 1 while a step is under way
    FULL = auto()  # 0, or the `Buffer` that overflowed
    ACTIVE = auto()  # hypotheses before the next step, where the host needs to know
    LAG = auto()  # how many steps before the last still have active hypotheses
    EXPANDED = auto()  # hypotheses extended in all steps, for statistics

    # Rows in use in the buffers that last the whole utterance.
    HYPS = auto()
    LINKS = auto()
    COHYPS = auto()

    # The step that is under way.
    CANDIDATES = auto()  # rows in use
    DESTINATIONS = auto()  # rows in use
    LINKS_AT_OPEN = auto()  # what `LINKS` goes back to if the step is undone
    COHYPS_AT_OPEN = auto()  # likewise
    BEST_HYP = auto()  # the best hypothesis before the step
    NEXT_BEST_HYP = auto()  # and after it
    BEAM = auto()  # wider than usual if `min_active` needs that
    CUTOFF = auto()  # the least priority that a link needs
    SHIFT = auto()  # the best priority, which the step takes out of every score to keep them small

    # Traceback.
    LATTICE_BEAM = auto()  # a score; narrowed if the lattice is too dense
    NODES = auto()  # the lattice's states so far
    ARCS = auto()  # its arcs
    SPANS = auto()  # the tokens on them
    WORK = auto()  # comparisons so far
    IS_PARTIAL = auto()  # 1 if no hypothesis was in a final state
    STABLE_FRAME = auto()  # the frame up to which all hypotheses share one best path
    UNTRACED_STEPS = auto()  # not 0 while a traceback that has paused waits to go on
    TRACED_NODES = auto()  # the nodes that it has numbered


class Goal(IntEnum):
    FINISH = 0  # take all steps, and trace the lattice
    ADVANCE = auto()  # only take the steps
    PEEK = auto()  # trace the best path so far, without ending the utterance


class Buffer(IntEnum):
    """Indexes into `DecoderState.capacities`, and the values of `Counter.FULL`."""

    STEPS = 1
    HYPS = auto()
    LINKS = auto()
    COHYPS = auto()
    HASH_TABLE = auto()
    CANDIDATES = auto()
    BACKPOINTERS = auto()
    TRACES = auto()
    NODES = auto()
    ARCS = auto()
    SPANS = auto()
    WORK = auto()  # no buffer: traceback gave up, since the lattice is too dense


class Rank(IntEnum):
    """Indexes into `DecoderState.ranks`."""

    BEST = 0  # of the step's links so far
    LEAST_ACTIVE = auto()  # of the worst hypothesis that `max_active` admits
    FIRST_SCRATCH = auto()  # from here on, room to select that one
