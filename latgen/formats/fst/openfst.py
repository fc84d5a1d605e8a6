"""OpenFst's binary files, vector and const, with its own weights or Kaldi's lattice weights."""

import struct
from collections.abc import Mapping

import numba
import numpy as np

from latgen.formats.compression import Window
from latgen.formats.fst.stored_fst import DESTINATION, FINAL, INPUT, OUTPUT, SOURCE, StoredFst
from latgen.graph.openfst import CONST_ARC, CONST_STATE

MAGIC = struct.pack("<i", 2125659606)
_SYMBOLS_MAGIC = 2125658996
_HAS_INPUT_NAMES, _HAS_OUTPUT_NAMES, _IS_ALIGNED = 1, 2, 4
_EXPANDED, _MUTABLE = 1, 2
_ALIGNMENT, _LONGEST_NAME = 16, 1 << 16
# Floats in a weight, and whether a string follows them.
_ARC_TYPES = {
    "standard": (1, False),
    "log": (1, False),
    "lattice4": (2, False),
    "compactlattice44": (2, True),
}
_INFINITY_BITS = 0x7F800000


def read_binary_fst(window: Window) -> StoredFst:
    """Reads one FST, and leaves the window after it. Raises ValueError."""
    if window.take(4) != MAGIC:
        raise ValueError("it is not a binary FST")
    kind, arc_type = _read_name(window), _read_name(window)
    version, flags, _, start, states, arcs = window.unpack("<iiQqqq")
    if arc_type not in _ARC_TYPES or kind not in ("vector", "const"):
        raise ValueError(
            f"it is a {kind} FST of {arc_type} arcs; convert it to vector and standard"
        )
    names = [
        _read_names(window) if flags & x else None for x in (_HAS_INPUT_NAMES, _HAS_OUTPUT_NAMES)
    ]
    floats, has_strings = _ARC_TYPES[arc_type]
    if kind == "vector":
        fst = _read_vector(window, start, states, floats, has_strings)
    elif floats == 1:
        fst = _read_const(window, start, states, arcs, bool(flags & _IS_ALIGNED) or version == 1)
    else:
        raise ValueError("a lattice must be a vector FST")
    fst.input_names, fst.output_names = names
    fst.check()
    return fst


def _read_name(window: Window) -> str:
    (size,) = window.unpack("<i")
    if size > _LONGEST_NAME:
        raise ValueError(f"a name in it claims {size:,} bytes")
    return bytes(window.take(size)).decode()


def _read_names(window: Window) -> dict[int, str]:
    if window.unpack("<i") != (_SYMBOLS_MAGIC,):
        raise ValueError("its symbol table is damaged")
    _read_name(window)
    _, count = window.unpack("<qq")
    window.need(12 * count)
    entries = [(_read_name(window), window.unpack("<q")[0]) for _ in range(count)]
    return {label: name for name, label in entries}


def _read_const(window: Window, start: int, states: int, arcs: int, is_aligned: bool) -> StoredFst:
    tables = []
    for count, row in ((states, CONST_STATE), (arcs, CONST_ARC)):
        if is_aligned:
            window.take(-window.position % _ALIGNMENT)
        tables.append(np.frombuffer(window.take(count * row.itemsize), row))
    listed, stored = tables
    sizes = listed["arcs"].astype(np.int64)
    if sizes.sum() != arcs or (listed["first"] != sizes.cumsum() - sizes).any():
        raise ValueError("its states do not match its arcs")
    if arcs and stored["destination"].min() < 0:
        raise ValueError("an arc leads to a negative state")
    ending = np.flatnonzero(listed["cost"] != np.inf)
    table = np.zeros((arcs + len(ending), 4), np.int32)
    table[:arcs, SOURCE] = np.repeat(np.arange(states, dtype=np.int32), sizes)
    for column, name in ((DESTINATION, "destination"), (INPUT, "input"), (OUTPUT, "output")):
        table[:arcs, column] = stored[name]
    table[arcs:, SOURCE], table[arcs:, DESTINATION] = ending, FINAL
    return StoredFst(start, states, table, np.r_[stored["cost"], listed["cost"][ending]][:, None])


def _read_vector(
    window: Window, start: int, states: int, floats: int, has_strings: bool
) -> StoredFst:
    """The header's count of arcs is often 0, and that of states is -1 if it was streamed."""
    if states == -1:
        window.peek(1 << 62)
    wanted = 0 if states == -1 else 12 * states
    while True:
        window.need(wanted)
        data = window.peek(2 * wanted)
        words = np.frombuffer(data, np.int32, len(data) // 4)
        size, found, rows, ids = _walk_vector(
            words, states, floats, has_strings, words[:0].reshape(0, 7).copy(), words[:0].copy()
        )
        if (wanted := 4 * size) <= len(data):
            break
    table, values = np.empty((rows + 1, 7), np.int32), np.empty(ids, np.int32)
    _walk_vector(words, states, floats, has_strings, table, values)
    window.take(wanted)
    strings = (table[:rows, 6], values) if has_strings else None
    return StoredFst(
        start, found, table[:rows, :4], table.view(np.float32)[:rows, 4 : 4 + floats], strings
    )


@numba.njit(cache=True, nogil=True)
def _walk_vector(
    words: np.ndarray,
    states: int,
    floats: int,
    has_strings: bool,
    table: np.ndarray,
    values: np.ndarray,
) -> tuple[int, int, int, int]:
    """Counts words, states, rows and string ids, and fills the tables unless they are empty. If the
    words run out, the first count says how many it takes to go on."""
    at = state = rows = ids = 0
    while state < states or (states < 0 and at < len(words)):
        is_arc, left = False, 1
        while left:
            weight = at + 2 * is_arc
            after = weight + floats + has_strings
            if after > len(words):
                return after, 0, 0, 0
            size = numba.int64(words[after - 1]) if has_strings else 0
            at = after + size + (1 if is_arc else 2)
            if size >= 0 and at > len(words):
                return at, 0, 0, 0
            if (
                size < 0
                or words[at - 1] < 0
                or (not is_arc and (words[at - 2] < 0 or words[at - 1] != 0))
            ):
                raise ValueError("it is damaged: a count or a state in it is out of range")
            if is_arc or words[weight] != _INFINITY_BITS:
                if len(table):
                    table[rows, SOURCE], table[rows, DESTINATION] = (
                        state,
                        words[at - 1] if is_arc else FINAL,
                    )
                    for column in range(2):
                        table[rows, INPUT + column] = words[weight - 2 + column] if is_arc else 0
                        table[rows, 4 + column] = words[weight + column]
                    table[rows, 6] = size
                    for i in range(size):
                        values[ids + i] = words[after + i]
                rows, ids = rows + 1, ids + size
            if is_arc:
                left -= 1
            else:
                is_arc, left = True, numba.int64(words[at - 2])
                if at + 4 * left > len(words):
                    return at + 4 * left, 0, 0, 0
        state += 1
    return at, state, rows, ids


def binary_fst(fst: StoredFst, kind: str = "vector") -> bytes:
    """Its rows must be sorted by source, with at most one final row for a state, the first."""
    shape = fst.costs.shape[1], fst.strings is not None
    arc_type = next(name for name, known in _ARC_TYPES.items() if known == shape)
    flags = _HAS_INPUT_NAMES * bool(fst.input_names) + _HAS_OUTPUT_NAMES * bool(fst.output_names)
    is_arc, costs = fst.arcs[:, DESTINATION] != FINAL, np.ascontiguousarray(fst.costs, np.float32)
    properties = _EXPANDED + _MUTABLE * (kind == "vector")
    header = MAGIC + _name(kind) + _name(arc_type)
    header += struct.pack("<iiQqqq", 2, flags, properties, fst.start, fst.num_states, is_arc.sum())
    header += b"".join(_names(x) for x in (fst.input_names, fst.output_names) if x)
    counts = np.bincount(fst.arcs[is_arc, SOURCE], minlength=fst.num_states)
    if kind == "vector":
        sizes, values = fst.strings or (np.zeros(len(costs), np.int32), np.zeros(0, np.int32))
        tables = (np.ascontiguousarray(x, np.int32) for x in (fst.arcs, sizes, values))
        return header + _vector_words(counts, costs.view(np.int32), shape[1], *tables).tobytes()
    arcs, states = fst.arcs[is_arc], np.zeros(fst.num_states, CONST_STATE)
    states["cost"], states["arcs"], states["first"] = np.inf, counts, counts.cumsum() - counts
    states["cost"][fst.arcs[~is_arc, SOURCE]] = costs[~is_arc, 0]
    for side in (0, 1):
        states["epsilons"][:, side] = np.bincount(
            arcs[arcs[:, INPUT + side] == 0, SOURCE], minlength=len(states)
        )
    columns = arcs[:, INPUT], arcs[:, OUTPUT], costs[is_arc, 0], arcs[:, DESTINATION]
    return header + states.tobytes() + np.rec.fromarrays(columns, CONST_ARC).tobytes()


def _name(text: str) -> bytes:
    return struct.pack("<i", len(text.encode())) + text.encode()


def _names(names: Mapping[int, str]) -> bytes:
    head = (
        struct.pack("<i", _SYMBOLS_MAGIC)
        + _name("words")
        + struct.pack("<qq", max(names) + 1, len(names))
    )
    return head + b"".join(_name(name) + struct.pack("<q", label) for label, name in names.items())


@numba.njit(cache=True, nogil=True)
def _vector_words(
    counts: np.ndarray,
    costs: np.ndarray,
    has_strings: bool,
    arcs: np.ndarray,
    sizes: np.ndarray,
    values: np.ndarray,
) -> np.ndarray:
    words = np.zeros(5 * len(counts) + 6 * len(arcs) + len(values), np.int32)
    at = row = used = 0
    for state, count in enumerate(counts):
        for place in range(count + 1):  # the final weight, then the arcs
            is_given = place > 0 or (
                row < len(arcs) and arcs[row, SOURCE] == state and arcs[row, DESTINATION] == FINAL
            )
            if place:
                words[at], words[at + 1], at = arcs[row, INPUT], arcs[row, OUTPUT], at + 2
            for column in range(costs.shape[1]):
                words[at], at = costs[row, column] if is_given else _INFINITY_BITS, at + 1
            if has_strings:
                words[at], at = sizes[row] if is_given else 0, at + 1
                for _ in range(words[at - 1]):
                    words[at], at, used = values[used], at + 1, used + 1
            words[at] = arcs[row, DESTINATION] if place else count
            at, row = at + (1 if place else 2), row + is_given
    return words[:at]
