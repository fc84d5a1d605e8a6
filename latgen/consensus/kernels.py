"""The pivot algorithm (Hakkani-Tür and Riccardi 2003), with a thread for each lattice.

Slots form a linked list, and each state remembers the last slot that a path to it has used. So
keeping the lattice's order takes one comparison, and the work is linear in the lattice's length.
"""

import warp as wp

from latgen.fsa.kernels import Batch

wp.set_module_options({"enable_backward": False})

NONE = -1
_ALLY_OVERLAP = 0.5  # of the shorter of two arcs with one label


@wp.struct
class Slot:
    start: float
    end: float
    next: int
    chunk: int  # the baseline's slot that it was split from
    rank: int  # within the chunk, and in the end within the lattice
    first_entry: int


@wp.struct
class Entry:
    label: int
    start: float  # of its likeliest arc
    end: float
    posterior: float
    next: int


@wp.struct
class Work:
    """A lattice has a slot and an entry for each chunk and each arc, after those of the others."""

    chunk_splits: wp.array[int]
    chunks: wp.array[wp.vec2f]
    seeds: wp.array[int]  # [chunks]: the baseline's arc, or NONE
    spans: wp.array[wp.vec2f]  # [arcs]
    posteriors: wp.array[float]
    slots: wp.array[Slot]
    entries: wp.array[Entry]
    reached: wp.array[int]  # [states]
    places: wp.array[int]  # [arcs]: the result, each word's slot in the order of the network
    owners: wp.array[int]  # [slots]: by that order, the chunk, or NONE past the last
    skips: wp.array[int]  # [slots]: its running sum is positive where a path has no word


@wp.func
def _overlap(span: wp.vec2f, start: float, end: float) -> float:
    return wp.min(span[1], end) - wp.max(span[0], start)


@wp.func
def _choose(work: Work, head: int, after: int, label: int, span: wp.vec2f) -> int:
    """The slot of an ally that comes after `after`, or else the one that overlaps most."""
    best = int(NONE)
    best_overlap = float(0.0)
    ally = int(NONE)
    ally_overlap = float(0.0)
    current = wp.where(after == NONE, head, after)
    while current != NONE:
        slot = work.slots[current]
        if best != NONE and slot.start >= span[1]:
            break
        overlap = _overlap(span, slot.start, slot.end)
        if best == NONE or overlap > best_overlap or (overlap == best_overlap and best == after):
            best = current
            best_overlap = overlap
        index = wp.where(current == after, NONE, slot.first_entry)
        while index != NONE:
            entry = work.entries[index]
            if entry.label == label:
                shared = _overlap(span, entry.start, entry.end)
                shorter = wp.min(span[1] - span[0], entry.end - entry.start)
                if shared > ally_overlap and shared >= _ALLY_OVERLAP * shorter:
                    ally = current
                    ally_overlap = shared
            index = entry.next
        current = slot.next
    return wp.where(ally != NONE, ally, best)


@wp.func
def _follow(work: Work, after: int, fresh: int) -> int:
    """The next slot of the same chunk, made by a split into `fresh` if there is none."""
    slot = work.slots[after]
    if slot.next != NONE:
        if work.slots[slot.next].chunk == slot.chunk:
            return slot.next
    middle = 0.5 * (slot.start + slot.end)
    work.slots[fresh] = Slot(middle, slot.end, slot.next, slot.chunk, slot.rank + 1, NONE)
    work.slots[after].end = middle
    work.slots[after].next = fresh
    return fresh


@wp.func
def _enter(work: Work, slot: int, fresh: int, label: int, span: wp.vec2f, posterior: float) -> None:
    index = int(work.slots[slot].first_entry)
    while index != NONE:
        entry = work.entries[index]
        if entry.label == label:
            if posterior > entry.posterior:
                work.entries[index] = Entry(label, span[0], span[1], posterior, entry.next)
            return
        index = entry.next
    work.entries[fresh] = Entry(label, span[0], span[1], posterior, work.slots[slot].first_entry)
    work.slots[slot].first_entry = fresh


@wp.func
def _later(work: Work, one: int, other: int) -> int:
    if one == NONE or other == NONE:
        return wp.max(one, other)
    a = work.slots[one]
    b = work.slots[other]
    return wp.where(a.chunk > b.chunk or (a.chunk == b.chunk and a.rank > b.rank), one, other)


@wp.func
def _finish(batch: Batch, work: Work, first: int, end: int, head: int) -> None:
    """Number the slots in order, and mark those that some path passes with no word."""
    count = int(head)
    current = int(head)
    while current != NONE:
        work.slots[current].rank = count
        work.owners[count] = work.slots[current].chunk
        count += 1
        current = work.slots[current].next
    for state in range(first, end):  # now the earliest slot that is free after a state
        work.reached[state] = wp.where(state == first, head, count)
    for state in range(first, end):
        for arc in range(batch.arc_splits[state], batch.arc_splits[state + 1]):
            free = int(work.reached[state])
            if batch.arcs[arc][2] != 0:
                place = int(count)
                if batch.arcs[arc][2] > 0:
                    place = work.slots[work.places[arc]].rank
                    work.places[arc] = place
                if free < place:
                    work.skips[free] = work.skips[free] + 1
                    work.skips[place] = work.skips[place] - 1
                free = place + 1
            following = first + batch.arcs[arc][1]
            work.reached[following] = wp.min(work.reached[following], free)


@wp.kernel
def pivot(batch: Batch, work: Work) -> None:
    first = batch.state_splits[wp.tid()]
    end = batch.state_splits[wp.tid() + 1]
    first_chunk = work.chunk_splits[wp.tid()]
    end_chunk = work.chunk_splits[wp.tid() + 1]
    if end_chunk == first_chunk:
        return
    shift = batch.arc_splits[first]
    head = shift + first_chunk
    for chunk in range(first_chunk, end_chunk):
        bounds = work.chunks[chunk]
        following = wp.where(chunk + 1 < end_chunk, shift + chunk + 1, NONE)
        work.slots[shift + chunk] = Slot(
            bounds[0], bounds[1], following, chunk - first_chunk, 0, NONE
        )
        seed = work.seeds[chunk]
        if seed != NONE:
            _enter(work, shift + chunk, shift + chunk, batch.arcs[seed][2], work.spans[seed], 2.0)
    for state in range(first, end):
        after = int(work.reached[state])
        for arc in range(batch.arc_splits[state], batch.arc_splits[state + 1]):
            label = batch.arcs[arc][2]
            slot = int(after)
            if label > 0:
                slot = _choose(work, head, after, label, work.spans[arc])
                if slot == after:
                    slot = _follow(work, after, end_chunk + arc)
                _enter(work, slot, end_chunk + arc, label, work.spans[arc], work.posteriors[arc])
                work.places[arc] = slot
            destination = first + batch.arcs[arc][1]
            work.reached[destination] = _later(work, work.reached[destination], slot)
    _finish(batch, work, first, end, head)
