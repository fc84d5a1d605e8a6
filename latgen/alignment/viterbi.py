"""The cheapest path through a text's states, within a band.

Before each word, and after the last, is a junction with two states: a pause, and a filler that
takes any speech. Then come the word's spellings, each a row of tokens with a blank between every
two. A path may skip from one junction to any later one, at a cost that depends only on the two
ends, so a long unspoken passage costs no more than a short one.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numba
import numpy as np

from latgen.alignment.frames import ANY_TOKEN, FILLER, QUIET, STEPS_PER_NAT

# In nats: for each end of a skip, and for entering a filler. Most slips are whole sentences.
GAP_COST, SENTENCE_GAP_COST = 14.0, 4.0

# A state's flags.
IS_TOKEN, IS_FIRST, IS_LAST, MAY_OMIT_BLANK = 1, 2, 4, 8
_JUNCTION_STATES = 2
# A backpointer is how many states the path moved on, or else this.
_FROM_JUNCTION = 3
_NEVER = 1 << 60


class States(NamedTuple):
    columns: np.ndarray  # [states]: the column of the frames' costs that each reads
    flags: np.ndarray  # [states]
    words: np.ndarray  # [states]: the word that each belongs to or comes before
    splits: np.ndarray  # [words + 2]: where each junction's states begin, and the last ones end
    gap_costs: np.ndarray  # [words + 1]


def build_states(
    spellings: Sequence[Sequence[Sequence[int]]], begins_sentence: Sequence[bool]
) -> States:
    """`spellings` are each word's, in columns of the costs. An empty one matches any speech."""
    columns: list[int] = []
    flags: list[int] = []
    splits = [0]
    for own in spellings:
        columns += [QUIET, FILLER]
        flags += [0, 0]
        rows = [(row, QUIET) for row in own if row]
        if not all(own):
            rows += [((ANY_TOKEN,), FILLER), ((ANY_TOKEN, ANY_TOKEN), FILLER)]
        for row, between in rows:
            columns.append(row[0])
            flags.append(IS_TOKEN | IS_FIRST)
            for before, column in zip(row, row[1:], strict=False):
                columns += [between, column]
                flags += [0, IS_TOKEN | MAY_OMIT_BLANK * (column != before)]
            flags[-1] |= IS_LAST
        splits.append(len(columns))
    splits.append(len(columns) + _JUNCTION_STATES)
    gap_costs = np.where([*begins_sentence, True], SENTENCE_GAP_COST, GAP_COST)
    return States(
        columns=np.array([*columns, QUIET, FILLER], np.int32),
        flags=np.array([*flags, 0, 0], np.uint8),
        words=np.repeat(np.arange(len(splits) - 1), np.diff(splits)),
        splits=np.array(splits, np.int64),
        gap_costs=(gap_costs * STEPS_PER_NAT).round().astype(np.int64),
    )


def best_path(
    states: States, costs: np.ndarray, firsts: np.ndarray, lasts: np.ndarray
) -> tuple[np.ndarray, int]:
    """Each frame's state, and the path's cost. `firsts` and `lasts` [frames] are the band."""
    end = len(states.gap_costs) - 1
    # One more row holds the step from the last frame to the text's end.
    firsts, lasts = np.r_[firsts, end], np.r_[lasts, end]
    move_rows = np.r_[0, np.cumsum(states.splits[lasts + 1] - states.splits[firsts])]
    source_rows = np.r_[0, np.cumsum(lasts + 1 - firsts)]
    moves = np.zeros(move_rows[-1], np.uint8)
    sources = np.zeros(source_rows[-1], np.int32)
    # With these, a state's or a junction's number indexes its frame's row.
    move_offsets, source_offsets = move_rows[:-1] - states.splits[firsts], source_rows[:-1] - firsts
    cost = _forward(states, costs, firsts, lasts, moves, move_offsets, sources, source_offsets)
    return _trace_back(states.words, moves, move_offsets, sources, source_offsets), cost


@numba.njit(cache=True, nogil=True)
def _forward(
    states: States,
    costs: np.ndarray,
    firsts: np.ndarray,
    lasts: np.ndarray,
    moves: np.ndarray,
    move_offsets: np.ndarray,
    sources: np.ndarray,
    source_offsets: np.ndarray,
) -> int:
    """Fills in each state's move, and the state from which each junction is best reached."""
    columns, flags, splits = states.columns, states.flags, states.splits
    totals = np.full(len(columns), _NEVER, np.int64)
    totals[0] = 0
    arrivals = np.zeros(len(states.gap_costs), np.int64)
    for frame in range(len(firsts)):
        # 1. Reach each junction: from its own states, from the word before it, or by a skip.
        oldest = firsts[frame - 1] if frame else 0
        skip, skip_source = _NEVER, 0
        for word in range(oldest, lasts[frame] + 1):
            source = splits[word]
            if totals[source + 1] < totals[source]:
                source += 1
            for state in range(splits[max(word - 1, oldest)], splits[word]):
                if flags[state] & IS_LAST and totals[state] < totals[source]:
                    source = state
            total, gap_cost = totals[source], states.gap_costs[word]
            arrivals[word] = min(total, skip + gap_cost)
            if word >= firsts[frame]:
                is_skip = skip + gap_cost < total
                sources[source_offsets[frame] + word] = skip_source if is_skip else source
            if total + gap_cost < skip:
                skip, skip_source = total + gap_cost, source
        if frame == len(costs):
            break

        # 2. Take the frame. Going backwards, each state still finds the last frame's totals.
        row, offset = costs[frame], move_offsets[frame]
        for word in range(firsts[frame], lasts[frame] + 1):
            pause = splits[word]
            for state in range(splits[word + 1] - 1, pause - 1, -1):
                best, move = totals[state], 0
                if state < pause + _JUNCTION_STATES or flags[state] & IS_FIRST:
                    entry = arrivals[word] + (states.gap_costs[word] if state == pause + 1 else 0)
                    if entry < best:
                        best, move = entry, _FROM_JUNCTION
                else:
                    if totals[state - 1] < best:
                        best, move = totals[state - 1], 1
                    if flags[state] & MAY_OMIT_BLANK and totals[state - 2] < best:
                        best, move = totals[state - 2], 2
                totals[state] = best + row[columns[state]]
                moves[offset + state] = move
    return int(arrivals[-1])


@numba.njit(cache=True, nogil=True)
def _trace_back(
    words: np.ndarray,
    moves: np.ndarray,
    move_offsets: np.ndarray,
    sources: np.ndarray,
    source_offsets: np.ndarray,
) -> np.ndarray:
    path = np.zeros(len(move_offsets) - 1, np.int64)
    state = np.int64(sources[-1])
    for frame in range(len(path) - 1, -1, -1):
        path[frame] = state
        move = np.int64(moves[move_offsets[frame] + state])
        if move == _FROM_JUNCTION:
            state = np.int64(sources[source_offsets[frame] + words[state]])
        else:
            state -= move
    return path
