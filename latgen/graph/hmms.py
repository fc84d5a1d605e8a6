"""Puts the HMMs of cross-word triphones into a graph of phones: H∘C∘(L∘G).

A phone's HMM starts before its right context is known, and branches only where the contexts' tied
states differ. So a word's label stays on the word's own sound, and a word's end fans out late.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numba
import numpy as np

from latgen.errors import InputError
from latgen.fsa.growing import new_numbering, number, put
from latgen.graph.fallbacks import with_exits
from latgen.graph.layout import BETWEEN_WORDS, INSIDE_WORD, NO_STATE, ROLE_BITS, ROLE_MASK
from latgen.graph.openfst import FlatFst
from latgen.vocabulary.tokens import Tokens

Topology = Literal["linear", "bakis", "chain"]

_PHONE, _TIED_STATE, _LOOPS, _EXITS = range(4)


@dataclass(frozen=True, eq=False)
class Hmms:
    """`table[left, phone, right]` lists a triphone's tied states, padded with -1. Its shape is
    [phones + 1, phones, phones + 1, states]; the last context is the utterance's edge.

    In the `topology` "linear" every state loops and is passed through. "bakis" may also skip a
    state. In "chain", the first state takes just one frame and the rest are optional.
    """

    phones: Tokens
    table: np.ndarray
    topology: Topology = "linear"
    self_loop: float = 0.5

    @property
    def tied_states(self) -> Tokens:
        return Tokens.numbered(int(self.table.max()) + 1)

    def expand(self, fst: FlatFst, silence: int | None) -> FlatFst:
        """Inputs are symbols of phones or fallbacks -> those of tied states. With a `silence`, the
        utterance's edges count as that context."""
        edge, table = len(self.phones.names), self.table.copy()
        if silence is not None:
            table[edge], table[:, :, edge] = table[silence], table[:, :, silence]
            table[edge, :, edge] = table[silence, :, silence]
        if (table[..., 0] < 0).any():
            cause = "needs a silence phone, or lines with * that cover an utterance's edges"
            raise InputError(cause, self.phones.path)
        futures = _Futures(self, table)
        order = np.argsort(fst.sources, kind="stable")
        arcs = np.stack([x[order] for x in fst[3:6]], 1).astype(np.int64)
        splits = np.searchsorted(fst.sources[order], np.arange(len(fst.finals) + 1))
        graph = splits, arcs, fst.scores[order].astype(np.float64), fst.finals.astype(np.float64)
        quiet = NO_STATE if silence is None else silence
        finals, found, scores = _walk(
            graph, _next_phones(fst, edge), futures.tables(), fst.start, quiet
        )
        sources, destinations, inputs, outputs = found.astype(np.int32).T
        finals, scores = finals[:, 0].astype(np.float32), scores[:, 0].astype(np.float32)
        return with_exits(FlatFst(0, finals, sources, destinations, inputs, outputs, scores))


def _as_bits(members: np.ndarray) -> np.ndarray:
    """bool [n, contexts] -> uint64 [n, words]"""
    padded = np.pad(members, ((0, 0), (0, -members.shape[1] % 64)))
    return np.packbits(padded, axis=1, bitorder="little").view(np.uint64)


def _next_phones(fst: FlatFst, edge: int) -> np.ndarray:
    """The contexts that can follow each state, through its fallbacks too, as bits."""
    members, falls = np.zeros((len(fst.finals), edge + 1), bool), fst.inputs == 0
    members[fst.sources[~falls], fst.inputs[~falls] >> ROLE_BITS] = True
    members[:, edge] = fst.finals > -np.inf
    bits, sources, destinations = _as_bits(members), fst.sources[falls], fst.destinations[falls]
    while (bits[destinations] & ~bits[sources]).any():
        bits[sources] |= bits[destinations]
    return bits


class _Futures:
    """A future is an HMM state with the right contexts that are still open, and what each brings.
    Like ones are shared between left contexts. Future 0 comes before the first phone."""

    def __init__(self, hmms: Hmms, table: np.ndarray) -> None:
        self._hmms, contexts = hmms, len(table)
        self._known: dict[tuple, int] = {}
        self.rows, self.weights = [(contexts - 1, 0, 0, 1)], [(0.0, 0.0)]
        self.members, self.children = [tuple(range(contexts))], [list[int]()]
        self._moves, self._entries = [list[int]()], []
        by_content: dict[tuple[int, bytes], list[int]] = {}
        for left in range(contexts):
            for phone, states in enumerate(table[left]):
                if (key := (phone, states.tobytes())) not in by_content:
                    by_content[key] = self._branch(phone, states.tolist(), self.members[0], 0)
                self._entries.append(by_content[key])

    def _branch(self, phone: int, states: list, contexts: tuple[int, ...], depth: int) -> list[int]:
        groups: dict[int, list[int]] = {}
        for context in contexts:
            if depth < len(states[context]) and states[context][depth] >= 0:
                groups.setdefault(states[context][depth], []).append(context)
        return [self._future(phone, states, tuple(group), depth) for group in groups.values()]

    def _future(self, phone: int, states: list, contexts: tuple[int, ...], depth: int) -> int:
        children = self._branch(phone, states, contexts, depth + 1)
        tied = states[contexts[0]][depth]
        key = phone, depth, tied, contexts, tuple(children)
        if key not in self._known:
            topology, stay = self._hmms.topology, self._hmms.self_loop
            skipped = children if topology == "bakis" else []
            skips = [x for child in skipped for x in self.children[child]]
            loops = topology != "chain" or depth > 0
            exits = not children or (topology == "chain" and depth == 0)
            leaving = (1 - stay * loops) / (bool(children) + bool(skips) + exits)
            self._known[key] = len(self.rows)
            self.rows.append((phone, tied, loops, exits))
            self.weights.append((math.log(stay), math.log(leaving)))
            self.members.append(contexts)
            self.children.append(children)
            self._moves.append(children + skips)
        return self._known[key]

    def tables(self) -> tuple:
        """Lists are ragged: each future's next ones, and then each (left, phone)'s first ones."""
        members = np.zeros((len(self.rows), len(self.members[0])), bool)
        for row, contexts in zip(members, self.members, strict=True):
            row[list(contexts)] = True
        lists = self._moves + self._entries
        splits, flat = np.cumsum([0, *map(len, lists)]), [x for row in lists for x in row]
        rows, weights = np.array(self.rows, np.int64), np.array(self.weights)
        return rows, weights, _as_bits(members), splits, np.array(flat, np.int64)


@numba.njit(inline="always")
def _meet(bits: np.ndarray, row: int, other: np.ndarray, other_row: int) -> bool:
    met = np.uint64(0)
    for i in range(bits.shape[1]):
        met |= bits[row, i] & other[other_row, i]
    return met != 0


@numba.njit(inline="always")
def _has(bits: np.ndarray, row: int, context: int) -> bool:
    return (bits[row, context >> 6] >> np.uint64(context & 63)) & np.uint64(1) != 0


@numba.njit(cache=True, nogil=True)
def _walk(graph: tuple, nexts: np.ndarray, futures: tuple, start: int, silence: int) -> tuple:
    """A new state is (the old one after the phone, a future, whether only its exits are left)."""
    splits, old_arcs, old_scores, old_finals = graph
    rows, weights, members, bounds, lists = futures
    edge, numbering = rows[0, _PHONE], number(new_numbering(), start << 32 | 1)[0]
    states, finals = put(np.empty((64, 3), np.int64), 0, (start, 0, 1)), np.empty((64, 1))
    arcs, scores, count, source = np.empty((64, 4), np.int64), np.empty((64, 1)), 0, 0
    while source < numbering[0, 0]:
        old, future, is_leaving = states[source, 0], states[source, 1], states[source, 2]
        phone, leave = rows[future, _PHONE], 0.0 if is_leaving else weights[future, 1]
        role = BETWEEN_WORDS if phone == silence else INSIDE_WORD
        # (old state, future, role or 0 for a fallback, word, score)
        steps = [(old, future, role, 0, weights[future, 0])][: rows[future, _LOOPS] > is_leaving]
        for i in range(bounds[future], bounds[future + 1 - is_leaving]):
            steps.append((old, lists[i], role, 0, leave))
        for arc in range(splits[old], splits[old + rows[future, _EXITS]]):
            after, symbol, word = old_arcs[arc, 0], old_arcs[arc, 1], old_arcs[arc, 2]
            if symbol == 0:
                steps.append((after, future, 0, 0, leave + old_scores[arc]))
            elif _has(members, future, symbol >> ROLE_BITS):
                row = len(rows) + phone * edge + (symbol >> ROLE_BITS)
                for i in range(bounds[row], bounds[row + 1]):
                    steps.append(
                        (after, lists[i], symbol & ROLE_MASK, word, leave + old_scores[arc])
                    )
        for after, following, role, word, score in steps:
            if _meet(members, following, nexts, after):
                falls = np.int64(role == 0)
                numbering, new, _ = number(numbering, after << 32 | following << 1 | falls)
                states = put(states, new, (after, following, falls))
                symbol = 0 if falls else rows[following, _TIED_STATE] << ROLE_BITS | role
                arcs = put(arcs, count, (source, new, symbol, word))
                scores = put(scores, count, (score,))
                count += 1
        may_end = rows[future, _EXITS] and _has(members, future, edge)
        finals = put(finals, source, (leave + old_finals[old] if may_end else -np.inf,))
        source += 1
    return finals[:source], arcs[:count], scores[:count]
