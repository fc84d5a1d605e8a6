"""KenLM's hashes, and compiled searches for the words that gave them.

A word's key is its id. An n-gram's key is `suffix_terms(key of the rest) ^ word_terms(first word)`,
in 64 bits. Both terms are products with odd numbers, so either follows from the key and the other.
"""

from typing import Any, NamedTuple

import numba
import numpy as np

_SUFFIX_FACTOR = np.uint64(8978948897894561157)
_WORD_FACTOR = np.uint64(17894857484156487943)
_SUFFIX_INVERSE = np.uint64(pow(int(_SUFFIX_FACTOR), -1, 2**64))
_WORD_INVERSE = np.uint64(pow(int(_WORD_FACTOR), -1, 2**64))
_MURMUR_FACTOR = np.uint64(0xC6A4A7935BD1E995)
_MURMUR_SHIFT = np.uint64(47)
_ONE = np.uint64(1)

GUESSES_PER_BLOCK = 128
_CACHED_FILTER_BITS = 15  # 2**15 cells of 8 bytes fit a core's own cache
_SHORTEST_RUN_BITS = 5

# These allocate nothing, and counting references to their arrays would take most of the time.
_compile: Any = numba.njit
_inner = _compile(_nrt=False, forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True)


def suffix_terms(keys: np.ndarray) -> np.ndarray:
    return keys.astype(np.uint64) * _SUFFIX_FACTOR


def word_terms(words: np.ndarray) -> np.ndarray:
    return (words.astype(np.uint64) + _ONE) * _WORD_FACTOR


@numba.njit(cache=True, nogil=True)
def string_hashes(text: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """MurmurHash64A of each string in `text`. One byte lies between a string's end and the next."""
    hashes = np.empty(len(ends), np.uint64)
    start = 0
    for i, end in enumerate(ends):
        state = np.uint64(end - start) * _MURMUR_FACTOR
        for first in range(start, end, 8):
            piece = np.uint64(0)
            for position in range(first, min(first + 8, end)):
                piece |= np.uint64(text[position]) << np.uint64(8 * (position - first))
            if first + 8 <= end:
                piece *= _MURMUR_FACTOR
                piece = (piece ^ piece >> _MURMUR_SHIFT) * _MURMUR_FACTOR
            state = (state ^ piece) * _MURMUR_FACTOR
        state = (state ^ state >> _MURMUR_SHIFT) * _MURMUR_FACTOR
        hashes[i] = state ^ state >> _MURMUR_SHIFT
        start = end + 1
    return hashes


@_inner
def _find_slot(slots: np.ndarray, key: np.uint64) -> int:
    """Linear probing, in a table that has an empty slot. Returns -1 for a key that is absent."""
    slot = np.int64(key % np.uint64(len(slots)))
    while slots[slot] != 0:
        if slots[slot] == key:
            return int(slot)
        slot = slot + 1 if slot + 1 < len(slots) else 0  # type: ignore[assignment]
    return -1


@numba.njit(cache=True, nogil=True)
def reachable_slots(slots: np.ndarray) -> tuple[np.ndarray, bool]:
    """The slots that a look-up can reach, and whether every key is in one.

    Where an ARPA file lists an n-gram twice, KenLM stores both and only ever finds the first.
    """
    is_reachable = np.zeros(len(slots), np.bool_)
    for slot, key in enumerate(slots):
        if key != 0:
            found = _find_slot(slots, key)
            if found < 0:
                return is_reachable, False
            is_reachable[slot] = found == slot
    return is_reachable, True


class Guesses(NamedTuple):
    """All words, likeliest first, as [blocks, GUESSES_PER_BLOCK]; and their terms' low 32 bits."""

    words: np.ndarray
    as_first: np.ndarray
    as_last: np.ndarray


@_inner
def _least_partner(key: np.uint64, terms: np.ndarray, inverse: np.uint64) -> int:
    """The least id that completes one of the terms to the key, in 32 bits, which vectorizes."""
    least = np.uint32(0xFFFFFFFF)
    for i in range(len(terms)):
        other_term = np.uint32(np.uint32(key) ^ terms[i])
        least = min(least, np.uint32(other_term * np.uint32(inverse)))
    return int(least)


@_inner
def _solve_bigram(key: np.uint64, guesses: Guesses, size: int) -> tuple[int, int]:
    for block in range(len(guesses.words)):
        if _least_partner(key, guesses.as_first[block], _SUFFIX_INVERSE) < size:
            for word in guesses.words[block]:
                last = (key ^ np.uint64(word + 1) * _WORD_FACTOR) * _SUFFIX_INVERSE
                if last < np.uint64(size):
                    return word, np.int64(last)  # type: ignore[return-value]
        if _least_partner(key, guesses.as_last[block], _WORD_INVERSE) <= size:
            for word in guesses.words[block]:
                first = (key ^ np.uint64(word) * _SUFFIX_FACTOR) * _WORD_INVERSE - _ONE
                if first < np.uint64(size):
                    return np.int64(first), word  # type: ignore[return-value]
    return -1, -1


@numba.njit(cache=True, nogil=True)
def solve_bigrams(keys: np.ndarray, guesses: Guesses, size: int, pairs: np.ndarray) -> None:
    """Fills `pairs` [keys, 2] with the keys' words, and stops at a key that has none.

    A right guess of either word gives the other as a number below the vocabulary's `size`. Nearly
    every bigram has one common word, so few guesses are needed.
    """
    for i, key in enumerate(keys):
        pairs[i, 0], pairs[i, 1] = _solve_bigram(key, guesses, size)
        if pairs[i, 0] < 0:
            return


class Groups(NamedTuple):
    """N-grams grouped by the words that they would share with a neighbour in a longer n-gram.

    Group i has `rows[splits[i]:splits[i + 1]]`. `terms` is what each adds to the longer one's key.
    """

    splits: np.ndarray
    rows: np.ndarray
    terms: np.ndarray


class KeyFilter(NamedTuple):
    """A Bloom filter: a key's top `bits` bits choose a cell, and it sets four bits in that cell."""

    cells: np.ndarray
    bits: int


@_inner
def _bit_of(key: np.uint64, which: int) -> np.uint64:
    return key >> np.uint64(6 * which) & np.uint64(63)


@numba.njit(cache=True, nogil=True)
def fill_filter(keys: np.ndarray, key_filter: KeyFilter) -> None:
    for key in keys:
        if key == 0:  # an empty slot
            continue
        for which in range(4):
            key_filter.cells[key >> np.uint64(64 - key_filter.bits)] |= _ONE << _bit_of(key, which)


@_inner
def _may_hold(cells: np.ndarray, shift: np.uint64, key: np.uint64) -> bool:
    cell = cells[key >> shift]
    if not cell >> _bit_of(key, 0) & cell >> _bit_of(key, 1) & _ONE:
        return False
    return bool(cell >> _bit_of(key, 2) & cell >> _bit_of(key, 3) & _ONE)


@_inner
def _top_bits(term: np.uint64, bits: int) -> np.int64:
    return np.int64(term >> _ONE >> np.uint64(63 - bits))  # a shift by 64 is not defined


@numba.njit(cache=True, nogil=True)
def join(
    prefixes: Groups,
    suffixes: Groups,
    groups: tuple[int, int],
    key_filter: KeyFilter,
    slots: np.ndarray,
    parts: np.ndarray,
) -> None:
    """Tries each prefix with each suffix in a range of groups. Where the key that they make is in
    `slots`, their rows go into `parts` [slots, 2].

    A group's suffixes are sorted by term. So a large group is taken in passes, each of which makes
    only keys with the same top bits, and reads a part of the filter that stays in the cache.
    """
    cells, shift = key_filter.cells, np.uint64(64 - key_filter.bits)
    for group in range(groups[0], groups[1]):
        first = suffixes.splits[group]
        terms = suffixes.terms[first : suffixes.splits[group + 1]]
        if len(terms) == 0 or prefixes.splits[group] == prefixes.splits[group + 1]:
            continue
        bits = 0
        while (
            bits < key_filter.bits - _CACHED_FILTER_BITS and len(terms) >> bits + _SHORTEST_RUN_BITS
        ):
            bits += 1
        run_ends = np.zeros((1 << bits) + 1, np.int64)
        for term in terms:
            run_ends[_top_bits(term, bits) + 1] += 1
        run_ends = run_ends.cumsum()
        for key_top in range(1 << bits):
            for prefix in range(prefixes.splits[group], prefixes.splits[group + 1]):
                prefix_term = prefixes.terms[prefix]
                run = _top_bits(prefix_term, bits) ^ key_top
                for i in range(np.uint64(run_ends[run]), np.uint64(run_ends[run + 1])):
                    key = prefix_term ^ terms[i]
                    if not _may_hold(cells, shift, key):
                        continue
                    slot = _find_slot(slots, key)
                    if slot >= 0:
                        parts[slot, 0] = prefixes.rows[prefix]
                        parts[slot, 1] = suffixes.rows[first + np.int64(i)]
