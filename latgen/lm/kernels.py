"""N-gram look-up on the device. `NGram` documents the tables."""

import warp as wp

wp.set_module_options({"enable_backward": False})

# Fibonacci hashing: 2**32 over the golden ratio.
HASH_FACTOR = 2654435769
_HASH_FACTOR_32 = wp.uint32(HASH_FACTOR)
_SUCCESSOR_BYTES, CONTEXT_BYTES = 12, 16


@wp.struct
class Context:
    first: int
    size: int
    shorter: int
    backoff: float


@wp.struct
class Successor:
    word: int
    state: int
    score: float


@wp.struct
class NGramTables:
    contexts: wp.array[Context]
    successors: wp.array[Successor]


@wp.func_native("""
#ifndef __CUDA_ARCH__
__builtin_prefetch((const char*)table + (long long)row * row_bytes);
#endif
""")
def prefetch(table: wp.uint64, row: int, row_bytes: int) -> None:
    """A CPU starts to load the row, and does not wait. A GPU hides the wait with other threads."""


@wp.func(inline=True)
def home_slot(context: Context, word: int) -> int:
    return int(
        (wp.uint64(wp.uint32(word) * _HASH_FACTOR_32) * wp.uint64(context.size)) >> wp.uint64(32)
    )


@wp.func(inline=True)
def expect_look_up(tables: NGramTables, state: int, word: int) -> None:
    """Start fetching the rows that `look_up` will read. Most of them are in no cache."""
    prefetch(tables.successors.ptr, word, _SUCCESSOR_BYTES)
    current = int(state)
    while current != 0:
        context = tables.contexts[current]
        slot = context.first + home_slot(context, word)
        prefetch(tables.successors.ptr, slot, _SUCCESSOR_BYTES)
        prefetch(tables.successors.ptr, slot + 2, _SUCCESSOR_BYTES)  # probes may cross a line
        current = context.shorter


@wp.func
def look_up(tables: NGramTables, state: int, word: int) -> tuple[float, int]:
    """The word's score after the state, with exact back-off, and the state that follows."""
    backoff = float(0.0)
    current = int(state)
    while current != 0:
        context = tables.contexts[current]
        slot = home_slot(context, word)
        for _ in range(context.size):
            successor = tables.successors[context.first + slot]
            if successor.word == word:
                return backoff + successor.score, successor.state
            if successor.word < word:
                break
            slot = wp.where(slot + 1 == context.size, 0, slot + 1)
        backoff += context.backoff
        current = context.shorter
    unigram = tables.successors[word]
    return backoff + unigram.score, unigram.state


@wp.kernel
def score_words(
    tables: NGramTables,
    states: wp.array[wp.int64],
    words: wp.array[wp.int64],
    scores: wp.array[float],
    next_states: wp.array[wp.int64],
) -> None:
    i = wp.tid()
    score, state = look_up(tables, int(states[i]), int(words[i]))
    scores[i] = score
    next_states[i] = wp.int64(state)
