"""Tables and maps that grow, for loops that numba compiles."""

import numba
import numpy as np

_SCRAMBLE = np.uint64(0x9E3779B97F4A7C15)


@numba.njit(cache=True, nogil=True)
def with_room(table: np.ndarray, rows: int) -> np.ndarray:
    """The table, or a longer copy that has so many rows."""
    if rows <= len(table):
        return table
    longer = np.empty((2 * rows,) + table.shape[1:], table.dtype)
    flat, old = longer.reshape(-1), table.reshape(-1)
    for i in range(len(old)):
        flat[i] = old[i]
    return longer


@numba.njit(cache=True, nogil=True)
def new_numbering() -> np.ndarray:
    """A map that numbers keys from 0 as they come. Row 0 holds the count, the rest are slots."""
    numbering = np.full((65, 2), -1, np.int64)
    numbering[0, 0] = 0
    return numbering


@numba.njit(inline="always")
def _slot(numbering: np.ndarray, key: int) -> int:
    mask = len(numbering) - 2
    slot = numba.int64((np.uint64(key) * _SCRAMBLE) >> np.uint64(31)) & mask
    while numbering[slot + 1, 1] >= 0 and numbering[slot + 1, 0] != key:
        slot = (slot + 1) & mask
    return int(slot + 1)


@numba.njit(cache=True, nogil=True)
def number(numbering: np.ndarray, key: int) -> tuple[np.ndarray, int, bool]:
    """The map, which may have moved, the key's number, and whether the key is new."""
    slot = _slot(numbering, key)
    if numbering[slot, 1] >= 0:
        return numbering, numbering[slot, 1], False
    count = numbering[0, 0]
    numbering[slot, 0], numbering[slot, 1], numbering[0, 0] = key, count, count + 1
    if 2 * count >= len(numbering):
        old, numbering = numbering, np.full((4 * len(numbering) - 3, 2), -1, np.int64)
        numbering[0, 0] = count + 1
        for row in range(1, len(old)):
            if old[row, 1] >= 0:
                slot = _slot(numbering, old[row, 0])
                numbering[slot, 0], numbering[slot, 1] = old[row, 0], old[row, 1]
    return numbering, count, True


@numba.njit(inline="always")
def put(table: np.ndarray, row: int, values: tuple) -> np.ndarray:
    """Write a row of values of one type. Returns the table, which may have moved."""
    if row >= len(table):
        table = with_room(table, row + 1)
    for column in range(len(values)):
        table[row, column] = values[column]
    return table
