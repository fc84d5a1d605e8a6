"""Aligns a hypothesis with its reference as NIST's sclite does, alternatives included."""

from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numba
import numpy as np

from latgen.errors import InputError

# sclite's costs, in thousandths: taking an alternative with no words costs one of those.
_SUBSTITUTION, _GAP, _OPTIONAL_GAP, _NOTHING = 4000, 3000, 2000, 1
_MOST_CELLS, _MOST_CHOICES = 2 * 10**9, 127
_PAIR, _DELETION, _INSERTION = range(3)


class Token(NamedTuple):
    """An `optional` word may be left out at no error."""

    text: str
    confidence: float | None = None
    optional: bool = False


# A list stands for alternatives, each a run of items.
Item = Token | list[list["Item"]]


class Step(NamedTuple):
    kind: Literal["correct", "substitution", "deletion", "insertion"]
    said: Token | None
    heard: Token | None


def align(
    reference: Sequence[Item], hypothesis: Sequence[Item], fold: Callable[[str], str]
) -> list[Step]:
    """Words match if `fold` makes them equal. Memory is two bytes for each pair of words."""
    labels: dict[str, int] = {}
    (said, ours), (heard, theirs) = (
        _network(items, fold, labels) for items in (reference, hypothesis)
    )
    if len(said) * len(heard) > _MOST_CELLS:
        raise InputError(
            f"{len(said):,} words against {len(heard):,} are too many to align; split them"
        )
    steps = []
    for i, j in _cheapest(ours, theirs).tolist():
        x, y = said[i] if i >= 0 else None, heard[j] if j >= 0 else None
        if x and y:
            steps.append(Step("correct" if ours[i, 2] == theirs[j, 2] else "substitution", x, y))
        elif token := x or y:
            steps.append(
                Step("correct" if token.optional else "deletion" if x else "insertion", x, y)
            )
    return steps


def _network(
    items: Sequence[Item], fold: Callable[[str], str], labels: dict[str, int]
) -> tuple[list[Token | None], np.ndarray]:
    """Each arc's token, and (source, destination, label, cost of a gap), sorted by destination."""
    arcs: list[tuple[int, int, Token | None]] = []

    def walk(run: Sequence[Item], state: int) -> list[tuple[int, Token | None]]:
        """Lay out a run, and return the arcs that are still to be given their destination."""
        loose: list[tuple[int, Token | None]] = []
        for item in run:
            state = close(loose) if loose else state
            loose = (
                [(state, item)]
                if isinstance(item, Token)
                else [x for way in item for x in walk(way, state)]
            )
        return loose or [(state, None)]

    def close(loose: list[tuple[int, Token | None]]) -> int:
        if len(loose) > _MOST_CHOICES:
            raise InputError(f"more than {_MOST_CHOICES} alternatives stand for one word")
        state = arcs[-1][1] + 1 if arcs else 1
        arcs.extend((source, state, token) for source, token in loose)
        return state

    close(walk(items, 0))
    table = [
        (a, b, labels.setdefault(fold(x.text), len(labels)), _OPTIONAL_GAP if x.optional else _GAP)
        if x
        else (a, b, -1, _NOTHING)
        for a, b, x in arcs
    ]
    return [token for _, _, token in arcs], np.array(table, np.int64)


@numba.njit(cache=True, nogil=True)
def _cheapest(said: np.ndarray, heard: np.ndarray) -> np.ndarray:
    """The pairs of arcs on the cheapest way, with -1 for a gap. Ties fall as sclite's do."""
    rows, columns = said[-1, 1] + 1, heard[-1, 1] + 1
    into_row = np.searchsorted(said[:, 1], np.arange(rows + 1))
    into_column = np.searchsorted(heard[:, 1], np.arange(columns + 1))
    kept = (said[:, 1] - said[:, 0]).max() + 1
    costs, ways = np.zeros((kept, columns), np.int64), np.zeros((rows, columns), np.uint16)
    for row in range(rows):
        for column in range(row == 0, columns):
            best, way = 1 << 60, 0
            ours, theirs = into_row[row], into_column[column]
            for i in range(ours, into_row[row + 1]):
                for j in range(theirs, into_column[column + 1]):
                    cost = costs[said[i, 0] % kept, heard[j, 0]] + _SUBSTITUTION * (
                        said[i, 2] != heard[j, 2]
                    )
                    if cost < best and said[i, 2] >= 0 and heard[j, 2] >= 0:
                        best, way = cost, _PAIR | (i - ours) << 2 | (j - theirs) << 9
            for j in range(theirs, into_column[column + 1]):
                cost = costs[row % kept, heard[j, 0]] + heard[j, 3]
                if cost < best:
                    best, way = cost, _INSERTION | (j - theirs) << 9
            for i in range(ours, into_row[row + 1]):
                cost = costs[said[i, 0] % kept, column] + said[i, 3]
                if cost < best:
                    best, way = cost, _DELETION | (i - ours) << 2
            costs[row % kept, column], ways[row, column] = best, way
    pairs, place = np.full((rows + columns, 2), -1, np.int64), rows + columns
    row, column = rows - 1, columns - 1
    while row or column:
        way, place = numba.int64(ways[row, column]), place - 1
        if way & 3 != _INSERTION:
            pairs[place, 0] = into_row[row] + (way >> 2 & _MOST_CHOICES)
            row = said[pairs[place, 0], 0]
        if way & 3 != _DELETION:
            pairs[place, 1] = into_column[column] + (way >> 9)
            column = heard[pairs[place, 1], 0]
    return pairs[place:]
