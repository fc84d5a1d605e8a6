"""N-grams that come in pieces -> the tables of `NGram`, in no more memory than those take.

`build_ngram` sorts all n-grams at once. Here each order is read twice instead: first to count each
context's successors, and then to enter them. The tables so far serve as the trie.
"""

from collections.abc import Callable, Iterable, Sequence

import numba
import numpy as np
import torch

from latgen.lm.build import Section, find_successor, home_slot, table_size
from latgen.lm.ngram import (
    BACKOFF,
    EMPTY_STATE,
    FIRST,
    SCORE,
    SENTENCE_START,
    SHORTER,
    SIZE,
    START_STATE,
    STATE,
    WORD,
    NGram,
)

# A slot has 12 bytes, and about one in seven is spare. Most n-grams below the top order are states.
_BYTES_PER_NGRAM, _BYTES_PER_STATE = 14, 16


class MissingContextError(ValueError):
    def __init__(self, order: int) -> None:
        super().__init__(f"one of its {order}-grams lacks its first {order - 1} words as an n-gram")


def table_bytes(counts: Sequence[int]) -> int:
    """About how much memory a model takes that has so many n-grams of each order."""
    return _BYTES_PER_NGRAM * sum(counts) + _BYTES_PER_STATE * sum(counts[:-1])


def build_in_pieces(
    words: tuple[str, ...], counts: Sequence[int], pieces: Callable[[int], Iterable[Section]]
) -> NGram:
    """`words` is as for `build_ngram`. `pieces(n)` gives at most `counts[n - 1]` distinct n-grams,
    in any order, and the same each time. Every n-gram's context must be listed."""
    # These have room for the worst case. The system provides only the pages that get written.
    contexts = np.zeros((START_STATE + 1 + sum(counts[:-1]), 4), np.int32)
    successors = np.zeros((len(words) + sum(counts[1:]) * 4 // 3, 3), np.int32)
    contexts[EMPTY_STATE, SIZE] = slots = len(words)
    start = words.index(SENTENCE_START)
    states = START_STATE + 1
    firsts = np.full(len(counts) + 1, START_STATE)  # the first state whose history is so long
    for order in range(1, len(counts) + 1):
        if order > 1:
            for piece in pieces(order):
                states = _count(contexts, successors, firsts, piece.words, states)
                if states < 0:
                    raise MissingContextError(order)
            slots = _allot(contexts[firsts[order - 1] : states], slots)
            firsts[order] = states
        for piece in pieces(order):
            if order == len(counts):  # nothing backs off from the top order
                piece = piece._replace(backoffs=np.zeros_like(piece.backoffs))
            states = _enter(contexts, successors, firsts, *piece, start, states)
    tables = torch.from_numpy(contexts[:states]), torch.from_numpy(successors[:slots])
    return NGram(words, len(counts), *tables)


@numba.njit(inline="always")
def _context_row(
    contexts: np.ndarray, successors: np.ndarray, firsts: np.ndarray, gram: np.ndarray
) -> int:
    """The row of the n-gram without its last word, or -1."""
    row = int(gram[0])
    for length in range(1, len(gram) - 1):
        state = successors[row, STATE]
        if state < firsts[length]:  # these words have no successors, and so no state of their own
            return -1
        row = find_successor(contexts, successors, state, gram[length])
        if row < 0:
            return -1
    return row


@numba.njit(cache=True, nogil=True)
def _count(
    contexts: np.ndarray, successors: np.ndarray, firsts: np.ndarray, grams: np.ndarray, states: int
) -> int:
    """Gives each context a state, and counts its successors in that state's SIZE.

    Returns the number of states, or -1 if a context is missing.
    """
    for gram in grams:
        row = _context_row(contexts, successors, firsts, gram)
        if row < 0:
            return -1
        if successors[row, STATE] < firsts[len(gram) - 1]:  # so far it leads to its suffix
            contexts[states, SHORTER] = successors[row, STATE]
            successors[row, STATE] = states
            states += 1
        contexts[successors[row, STATE], SIZE] += 1
    return states


@numba.njit(cache=True, nogil=True)
def _allot(contexts: np.ndarray, slots: int) -> int:
    """Turns counts of successors into ranges of slots, and returns the number of slots."""
    for context in contexts:
        context[FIRST], context[SIZE] = slots, table_size(context[SIZE])
        slots += context[SIZE]
    return slots


@numba.njit(cache=True, nogil=True)
def _enter(
    contexts: np.ndarray,
    successors: np.ndarray,
    firsts: np.ndarray,
    grams: np.ndarray,
    scores: np.ndarray,
    backoffs: np.ndarray,
    sentence_start: int,
    states: int,
) -> int:
    """Enters n-grams whose contexts have their slots, and returns the number of states."""
    score_bits, backoff_bits = scores.view(np.int32), backoffs.view(np.int32)
    is_unigram = grams.shape[1] == 1
    for i, gram in enumerate(grams):
        word, parent, state = gram[-1], EMPTY_STATE, EMPTY_STATE
        if not is_unigram:
            parent = successors[_context_row(contexts, successors, firsts, gram), STATE]
            shorter, found = parent, -1
            while found < 0:
                shorter = contexts[shorter, SHORTER]
                found = find_successor(contexts, successors, shorter, word)
            state = successors[found, STATE]
        if is_unigram and word == sentence_start:
            state = START_STATE
            contexts[state, BACKOFF] = backoff_bits[i]
        elif backoffs[i] != 0:
            contexts[states, SHORTER], contexts[states, BACKOFF] = state, backoff_bits[i]
            state = states
            states += 1
        _insert(contexts, successors, parent, word, state, score_bits[i])
    return states


@numba.njit(inline="always")
def _insert(
    contexts: np.ndarray, successors: np.ndarray, parent: int, word: int, state: int, score: int
) -> None:
    """A word displaces any smaller one that it meets, which keeps the hash table ordered."""
    first, size = contexts[parent, FIRST], contexts[parent, SIZE]
    slot = word if parent == EMPTY_STATE else home_slot(word, size)
    while word != 0:
        row = first + slot
        if successors[row, WORD] < word:
            word, successors[row, WORD] = successors[row, WORD], word
            state, successors[row, STATE] = successors[row, STATE], state
            score, successors[row, SCORE] = successors[row, SCORE], score
        slot = slot + 1 if slot + 1 < size else 0
