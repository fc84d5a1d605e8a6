"""Turns lattices of tokens into lattices of words, for keywords and confidences.

A word may be spelled in several ways, and whether it ends depends on the next token. So each state
becomes two: one at which any token may come, and after it one at which the next must begin a word.
All words grow from these side by side, by a token in each round.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from latgen.fsa.distances import shortest_distance
from latgen.fsa.fsa import FINAL_LABEL, Fsa, rows_of, select_rows, splits_of, to_numpy
from latgen.lattice.lattice import Lattice
from latgen.lattice.phrases import spread_words
from latgen.text.scripts import split_unspaced, uses_spaces
from latgen.vocabulary.boundaries import piece_of
from latgen.vocabulary.joining import as_text, edges_of

# Unsure letters multiply into countless words, so unlikely ones are dropped, but never the best.
_LEAST_POSTERIOR, _ROUNDING = 1e-3, 1e-6
_MOST_GROWING = 1 << 17


class _Beginnings(NamedTuple):
    """The beginnings of words, each with all the paths that spell it. Arrays are [n]."""

    origins: np.ndarray  # the doubled state that it starts at
    states: np.ndarray  # the state that it has reached
    spellings: np.ndarray  # an index into the list of texts
    scores: np.ndarray  # summed over its paths
    losses: np.ndarray  # how far the best whole path through it is below the best
    starts: np.ndarray  # a frame, or -1 until a token has written something
    ends: np.ndarray
    is_ended: np.ndarray  # whether its last token ends a word

    def take(self, rows: np.ndarray) -> "_Beginnings":
        return _Beginnings(*(column[rows] for column in self))


def word_lattice(lattice: Lattice, scale: float) -> Lattice:
    """The words that the lattice's tokens spell, on the CPU. Each character of a script without
    spaces is a word. `lm` holds the scores times `scale`, summed over a word's spellings."""
    from latgen.fsa import connect  # numba is slow to import

    lattice = lattice.to("cpu")
    fsa, arc_scores = lattice.fsa, scale * lattice.arc_scores().detach()
    found, texts = _words(lattice, arc_scores)
    used, places = np.unique(found.spellings, return_inverse=True)
    index = {"": 0}
    numbers = [index.setdefault(as_text([texts[i]]), len(index)) for i in used.tolist()]

    states, finals = np.arange(fsa.num_states), to_numpy(fsa.labels == FINAL_LABEL)
    last_sources, last_destinations = (2 * to_numpy(x)[finals] + 1 for x in fsa.ends)
    sources = np.r_[found.origins, 2 * states, last_sources]
    destinations = np.r_[2 * found.states + ~found.is_ended, 2 * states + 1, last_destinations]
    labels = np.r_[np.array(numbers, int)[places], 0 * states, np.full(finals.sum(), FINAL_LABEL)]
    scores = np.r_[found.scores, 0.0 * states, to_numpy(arc_scores)[finals]]
    columns = map(torch.from_numpy, (sources, destinations, labels))
    doubled, order = Fsa.from_arcs(2 * fsa.state_splits.diff(), *columns)
    connected, state_map, arc_map = connect(doubled)
    kept = to_numpy(order[arc_map])

    frames = state_frames = None
    if lattice.frames is not None and lattice.state_frames is not None:
        state_frames = lattice.state_frames.repeat_interleave(2)[state_map]
        spans = np.zeros((len(sources), 2), np.int32)
        spans[: len(found.starts)] = np.stack([found.starts, found.ends], 1).clip(min=0)
        frames = torch.from_numpy(spans[kept])
    words = Lattice(
        fsa=connected,
        acoustic=torch.zeros(len(kept), dtype=torch.float64),
        lm=torch.from_numpy(scores[kept]),
        words=("<eps>", *list(index)[1:]),
        ids=lattice.ids,
        partial=lattice.partial,
        frames=frames,
        state_frames=state_frames,
        frame_seconds=lattice.frame_seconds,
    )
    return _with_characters_apart(words)


def _words(lattice: Lattice, arc_scores: torch.Tensor) -> tuple[_Beginnings, list[bytes]]:
    """The whole words, and the texts that their `spellings` index."""
    fsa, boundary = lattice.fsa, lattice.word_boundary or " "
    sources, destinations = map(to_numpy, fsa.ends)
    present, labels = np.unique(to_numpy(fsa.labels), return_inverse=True)
    pieces = [piece_of(lattice.words[x], boundary) if x > 0 else b"" for x in present.tolist()]
    traits = np.array([(*_edges(x), bool(x.strip())) for x in pieces], bool).reshape(-1, 3)
    begins, ends, writes = traits[labels].T
    is_final = present[labels] == FINAL_LABEL
    frames = np.zeros((len(labels), 2), int) if lattice.frames is None else to_numpy(lattice.frames)

    scores = to_numpy(arc_scores)
    before = to_numpy(shortest_distance(fsa, arc_scores))
    after = to_numpy(shortest_distance(fsa, arc_scores, to_end=True))
    firsts = to_numpy(fsa.state_splits.long()[rows_of(fsa.state_splits)])
    sum_before = to_numpy(shortest_distance(fsa, arc_scores, "log"))
    sum_after = to_numpy(shortest_distance(fsa, arc_scores, "log", to_end=True))
    with np.errstate(invalid="ignore"):  # a state on no path gets NaN, which no test admits
        entries = sum_before - sum_after[firsts]
        state_losses = after[firsts] - before - after
        arc_losses = after[sources] - scores - after[destinations]
    is_free, may_end = np.zeros((2, fsa.num_states), bool)
    is_free[firsts] = is_free[destinations[ends]] = True
    may_end[sources[begins | is_final]] = True
    texts = [b""]

    def grown(old: _Beginnings, arcs: np.ndarray) -> _Beginnings:
        through = entries[old.origins // 2] + old.scores + scores[arcs]
        is_near = through + sum_after[destinations[arcs]] >= np.log(_LEAST_POSTERIOR)
        is_near |= old.losses + arc_losses[arcs] <= _ROUNDING
        old, arcs = old.take(is_near), arcs[is_near]
        pairs, places = np.unique(old.spellings * len(pieces) + labels[arcs], return_inverse=True)
        new = _Beginnings(
            origins=old.origins,
            states=destinations[arcs],
            spellings=len(texts) + places,
            scores=old.scores + scores[arcs],
            losses=old.losses + arc_losses[arcs],
            starts=np.where((old.starts < 0) & writes[arcs], frames[arcs, 0], old.starts),
            ends=np.where(writes[arcs], frames[arcs, 1], old.ends),
            is_ended=ends[arcs],
        )
        texts.extend([texts[x // len(pieces)] + pieces[x % len(pieces)] for x in pairs.tolist()])
        return _merged(new)

    arcs = np.flatnonzero(~is_final & (begins | is_free[sources]))
    at, zeros = sources[arcs], np.zeros(len(arcs), int)
    empty = _Beginnings(
        2 * at + begins[arcs], at, zeros, 0.0 * zeros, state_losses[at], zeros - 1, zeros, zeros > 0
    )
    growing = grown(empty, arcs)
    whole = [growing.take(zeros[:0])]
    while len(growing.states):
        whole.append(growing.take(growing.is_ended | may_end[growing.states]))
        growing = growing.take(~growing.is_ended)
        splits, onward = select_rows(fsa.arc_splits, torch.from_numpy(growing.states))
        parents, arcs = to_numpy(rows_of(splits)), to_numpy(onward)
        continues = ~(begins | is_final)[arcs]
        growing = grown(growing.take(parents[continues]), arcs[continues])
    return _Beginnings(*map(np.concatenate, zip(*whole, strict=True))), texts


def _edges(piece: bytes) -> tuple[bool, bool]:
    begins, ends = edges_of(piece)
    text = piece.decode(errors="replace")
    return begins or not uses_spaces(text), ends or not uses_spaces(text[-1:])


def _merged(found: _Beginnings) -> _Beginnings:
    """Those with the same tokens between the same states become the best, with the summed score."""
    if not len(found.states):
        return found
    found = found.take(np.lexsort((found.losses, found.spellings, found.states, found.origins)))
    keys = np.stack([found.origins, found.states, found.spellings])
    bests = np.flatnonzero(np.r_[True, (np.diff(keys) != 0).any(0)])
    found = found.take(bests)._replace(scores=np.logaddexp.reduceat(found.scores, bests))
    return found.take(np.argsort(found.losses, kind="stable")[:_MOST_GROWING])


def _with_characters_apart(lattice: Lattice) -> Lattice:
    rows = [[x for y in word.split(" ") for x in split_unspaced(y)] for word in lattice.words[1:]]
    if all(len(row) == 1 for row in rows):
        return lattice
    index = {lattice.words[0]: 0}
    labels = torch.tensor([index.setdefault(x, len(index)) for row in rows for x in row])
    splits = splits_of(torch.tensor([0, *map(len, rows)]))
    splits, places = select_rows(splits, lattice.fsa.labels.clamp(min=0))
    return replace(spread_words(lattice, splits, labels[places]), words=tuple(index))
