"""Interpolates n-grams into one back-off model, straight from their tables.

The result lists the n-grams of both models, each with its exact mixed probability. What neither
lists is reached by backing off, with weights that make each history sum to 1 (Stolcke 2002).

Where the weight depends on the history, one set of unigrams cannot serve all: a history that the
second model explains would lose its weight on backing off. So the mixture has further states with
no history, called levels, each with the unigrams at another weight. A history of one word backs off
to the nearest, and a level backs off to the true unigrams.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numba
import numpy as np
import torch

from latgen import storage
from latgen.lm.build import find_successor, home_slot, table_size
from latgen.lm.ngram import (
    BACKOFF,
    EMPTY_STATE,
    FIRST,
    SCORE,
    SENTENCE_END,
    SENTENCE_START,
    SHORTER,
    SIZE,
    START_STATE,
    STATE,
    UNKNOWN_NAMES,
    WORD,
    NGram,
)

_NEVER = 1e-99
_LEAST_MASS = 1e-6  # left for backing off; rounded scores may seem to leave none
_ROUNDS = 200
_FIRST_LEVEL = 2  # the state
_LEVEL_STEP, _LEVELS_ABOVE = 1.0, 2  # in log odds; back-off weights may favour the second model
# Columns that describe a state of the mixture: each model's state after the same history, and
# whether that state stands for the whole history, and not only for its end.
_FIRST_STATE, _SECOND_STATE, _IS_FIRSTS, _IS_SECONDS = range(4)


class Weights(NamedTuple):
    """The second model's weight after a history is `least + (most - least) * posterior`, where the
    posterior is the chance that it wrote the history, from a `prior` (Allauzen and Riley 2011).
    The empty history has the weight `least`."""

    least: float
    most: float
    prior: float = 0.5


class _Tables(NamedTuple):
    contexts: np.ndarray
    successors: np.ndarray
    backoffs: np.ndarray  # float32 [states], a view of `contexts`
    scores: np.ndarray  # float32 [slots], a view of `successors`


def mix_ngrams(models: Sequence[NGram], weights: Sequence[float]) -> NGram:
    """Linear interpolation with positive weights, which are scaled to sum to 1. A model gives no
    probability to a word that it lacks."""
    mixed, total = models[0], weights[0]
    for model, weight in zip(models[1:], weights[1:], strict=True):
        total += weight
        mixed = mix_pair(mixed, model, Weights(weight / total, weight / total))[0]
    return mixed


def mix_pair(first: NGram, second: NGram, weights: Weights) -> tuple[NGram, torch.Tensor]:
    """The mixture, and the second model's weight in each of that model's states, float32 [states].

    The first model's words keep their ids, and the second's other words follow them.
    """
    for lm in (first, second):
        storage.check_range("an LM's words", lm._successors[:, WORD], 0, len(lm.words))
    names = [first.words[first.unknown_id] if x in UNKNOWN_NAMES else x for x in second.words[1:]]
    added = [word for word in dict.fromkeys(names) if word not in first._index]
    words = (*first.words, *added)
    index = first._index | {word: i for i, word in enumerate(added, len(first.words))}
    from_second = np.array([0, *map(index.__getitem__, names)], np.int32)
    to_second = np.zeros(len(words), np.int32)
    to_second[from_second] = np.arange(len(from_second))

    levels = _level_weights(weights)
    most_states = len(first._contexts) + len(second._contexts) + len(levels)
    # A table may gain the second model's successors, and with them its first spare slots.
    most_slots = len(first._successors) + 4 * len(second._successors) + len(words)
    most_slots += 2 * len(second.words) * (len(levels) + 1)
    if most_slots >= 2**31:
        raise ValueError("the mixture needs more than 2**31 slots; prune the models")
    mixed = _tables(np.zeros((most_states, 4), np.int32), np.zeros((most_slots, 3), np.int32))
    second_weights = np.zeros(len(second._contexts), np.float32)
    states, slots = _mix(
        _tables_of(first),
        _tables_of(second),
        mixed,
        from_second,
        to_second,
        index[SENTENCE_START],
        Weights(*map(float, weights)),
        levels,
        second_weights,
    )
    tables = torch.from_numpy(mixed.contexts[:states]), torch.from_numpy(mixed.successors[:slots])
    order = max(first.order, second.order)
    return NGram(words, order, *tables), torch.from_numpy(second_weights)


def _level_weights(weights: Weights) -> np.ndarray:
    """The second model's weight in each level, rising in even steps of log odds."""
    if weights.most <= weights.least:
        return np.zeros(0)
    lowest, highest = (math.log(x / (1 - x)) for x in (weights.least, weights.most))
    count = math.ceil((highest - lowest) / _LEVEL_STEP) + _LEVELS_ABOVE
    return 1 / (1 + np.exp(-lowest - _LEVEL_STEP * np.arange(1, count + 1)))


def _tables_of(lm: NGram) -> _Tables:
    return _tables(lm._contexts.cpu().numpy(), lm._successors.cpu().numpy())


def _tables(contexts: np.ndarray, successors: np.ndarray) -> _Tables:
    floats = contexts.view(np.float32)[:, BACKOFF], successors.view(np.float32)[:, SCORE]
    return _Tables(contexts, successors, *floats)


@numba.njit(inline="always")
def _look_up(tables: _Tables, state: int, word: int) -> tuple[float, int]:
    """The word's probability and the next state. Word 0 is one that the model lacks."""
    if word == 0:
        return 0.0, EMPTY_STATE
    backoff = np.float32(0.0)
    row = find_successor(tables.contexts, tables.successors, state, word)
    while row < 0:
        backoff += tables.backoffs[state]
        state = tables.contexts[state, SHORTER]
        row = find_successor(tables.contexts, tables.successors, state, word)
    return math.exp(backoff + tables.scores[row]), tables.successors[row, STATE]


@numba.njit(inline="always")
def _insert(tables: _Tables, state: int, word: int, next_state: int, score: float) -> None:
    """Into an ordered hash table: a word takes the slot of any smaller one, which moves on."""
    first, size = tables.contexts[state, FIRST], tables.contexts[state, SIZE]
    slot = word if state == EMPTY_STATE else home_slot(word, size)
    while word:
        row = first + slot
        if tables.successors[row, WORD] < word:
            word, tables.successors[row, WORD] = tables.successors[row, WORD], word
            next_state, tables.successors[row, STATE] = tables.successors[row, STATE], next_state
            score, tables.scores[row] = tables.scores[row], score
        slot = slot + 1 if slot + 1 < size else 0


@numba.njit(inline="always")
def _weight_at(weights: Weights, odds: float) -> float:
    return weights.least + (weights.most - weights.least) * (1 - 1 / (1 + odds))


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _nearest_level(weights: Weights, levels: int, weight: float, backoff_gap: float) -> int:
    """The state to back off to. `backoff_gap` is the second model's back-off less the first's."""
    wanted = math.log(weight / (1 - weight)) + backoff_gap
    steps = (wanted - math.log(weights.least / (1 - weights.least))) / _LEVEL_STEP
    level = round(min(max(steps, 0.0), levels))
    return _FIRST_LEVEL + level - 1 if level else EMPTY_STATE


@numba.njit(cache=True, nogil=True)
def _list_words(
    first: _Tables,
    second: _Tables,
    pair: np.ndarray,
    from_second: np.ndarray,
    words: np.ndarray,
    all_of_second: bool,
) -> int:
    """Puts the words that either model lists after this history into `words`, and counts them."""
    count = 0
    if pair[_IS_FIRSTS]:
        context = first.contexts[pair[_FIRST_STATE]]
        for row in range(context[FIRST], context[FIRST] + context[SIZE]):
            if first.successors[row, WORD]:
                words[count] = first.successors[row, WORD]
                count += 1
    if pair[_IS_SECONDS]:
        context = second.contexts[EMPTY_STATE if all_of_second else pair[_SECOND_STATE]]
        for row in range(context[FIRST], context[FIRST] + context[SIZE]):
            word = from_second[second.successors[row, WORD]]
            is_listed = (
                pair[_IS_FIRSTS]
                and word < first.contexts[EMPTY_STATE, SIZE]
                and find_successor(first.contexts, first.successors, pair[_FIRST_STATE], word) >= 0
            )
            if word and not is_listed:
                words[count] = word
                count += 1
    return count


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _mix(
    first: _Tables,
    second: _Tables,
    mixed: _Tables,
    from_second: np.ndarray,
    to_second: np.ndarray,
    sentence_start: int,
    weights: Weights,
    levels: np.ndarray,
    second_weights: np.ndarray,
) -> tuple[int, int]:
    """Fills `mixed` and `second_weights`, and returns how many states and slots it used.

    Histories are visited shortest first, so a state's back-off state is always complete, and an
    n-gram has a state of its own in a model just if no earlier n-gram has led there.
    """
    pairs = np.zeros((len(mixed.contexts), 4), np.int32)
    odds = np.zeros(len(mixed.contexts))  # that the second model wrote the state's history
    state_weights = np.zeros(len(mixed.contexts))
    first_reached = np.zeros(len(first.contexts), np.bool_)
    second_reached = np.zeros(len(second.contexts), np.bool_)
    for state in (EMPTY_STATE, START_STATE):
        pairs[state, _FIRST_STATE] = pairs[state, _SECOND_STATE] = state
        pairs[state, _IS_FIRSTS] = pairs[state, _IS_SECONDS] = 1
        first_reached[state] = second_reached[state] = True
        odds[state] = weights.prior / (1 - weights.prior)
    words = np.zeros(first.contexts[:, SIZE].max() + second.contexts[:, SIZE].max(), np.int32)
    first_words = first.contexts[EMPTY_STATE, SIZE]
    state, states, slots = 0, _FIRST_LEVEL + len(levels), 0
    pairs[_FIRST_LEVEL:states, _IS_SECONDS] = 1
    while state < states:
        pair, shorter = pairs[state], mixed.contexts[state, SHORTER]
        if _FIRST_LEVEL <= state < _FIRST_LEVEL + len(levels):
            weight = levels[state - _FIRST_LEVEL]
        else:
            weight = _weight_at(weights, 0.0 if state == EMPTY_STATE else odds[state])
            if pair[_IS_SECONDS]:
                second_weights[pair[_SECOND_STATE]] = weight
        state_weights[state] = weight
        # The start can back off only to the true unigrams, so it lists what a level would.
        all_of_second = state == START_STATE and len(levels) > 0
        count = _list_words(first, second, pair, from_second, words, all_of_second)
        size = len(to_second) if state == EMPTY_STATE else table_size(count)
        mixed.contexts[state, FIRST], mixed.contexts[state, SIZE] = slots, size
        slots += size
        if slots > len(mixed.successors):
            raise ValueError("an LM's tables overlap, or lack their spare slots")

        # What each model, and the mixture, has left after the shorter history for other words.
        first_rest = second_rest = mixed_rest = 1.0
        for word in words[:count]:
            first_word = word if word < first_words else 0
            first_chance, first_next = _look_up(first, pair[_FIRST_STATE], first_word)
            second_chance, second_next = _look_up(second, pair[_SECOND_STATE], to_second[word])
            next_state = EMPTY_STATE
            if state != EMPTY_STATE:
                first_rest -= _look_up(first, pairs[shorter, _FIRST_STATE], first_word)[0]
                second_rest -= _look_up(second, pairs[shorter, _SECOND_STATE], to_second[word])[0]
                shorter_chance, next_state = _look_up(mixed, shorter, word)
                mixed_rest -= shorter_chance
            if state == EMPTY_STATE and word == sentence_start:
                next_state = START_STATE
            elif not (first_reached[first_next] and second_reached[second_next]):
                pairs[states, _FIRST_STATE], pairs[states, _SECOND_STATE] = first_next, second_next
                pairs[states, _IS_FIRSTS] = not first_reached[first_next]
                pairs[states, _IS_SECONDS] = not second_reached[second_next]
                first_reached[first_next] = second_reached[second_next] = True
                odds[states] = min(odds[state] * second_chance / max(first_chance, _NEVER), 1e30)
                if state == EMPTY_STATE and len(levels):
                    gap = second.backoffs[second_next] - first.backoffs[first_next]
                    own_weight = _weight_at(weights, odds[states])
                    next_state = _nearest_level(weights, len(levels), own_weight, gap)
                mixed.contexts[states, SHORTER] = next_state
                next_state = states
                states += 1
            chance = (1 - weight) * first_chance + weight * second_chance
            _insert(mixed, state, word, next_state, math.log(max(chance, _NEVER)))

        if state != EMPTY_STATE:
            first_kept, second_kept = max(first_rest, _LEAST_MASS), max(second_rest, _LEAST_MASS)
            below = state_weights[shorter]  # the mixture gains what its parts were raised by
            mixed_rest += (1 - below) * (first_kept - first_rest)
            mixed_rest += below * (second_kept - second_rest)
            if pair[_IS_FIRSTS]:
                first_kept *= math.exp(first.backoffs[pair[_FIRST_STATE]])
            if pair[_IS_SECONDS]:
                second_kept *= math.exp(second.backoffs[pair[_SECOND_STATE]])
            unlisted = max((1 - weight) * first_kept + weight * second_kept, _NEVER)
            mixed.backoffs[state] = math.log(unlisted / max(mixed_rest, _LEAST_MASS))
        state += 1
    return states, slots


def word_probabilities(lm: NGram, sentences: Sequence[Sequence[str]]) -> np.ndarray:
    """Of each word and each sentence end, float64 [words + sentences]; 0 for unknown words."""
    marked = [word for words in sentences for word in (SENTENCE_START, *words, SENTENCE_END)]
    ids = np.array([lm._index.get(word, 0) for word in marked], np.int32)
    is_start = np.array([word == SENTENCE_START for word in marked], bool)
    return _probabilities(_tables_of(lm), ids, is_start)[~is_start]


@numba.njit(cache=True, nogil=True)
def _probabilities(tables: _Tables, words: np.ndarray, is_start: np.ndarray) -> np.ndarray:
    chances, state = np.zeros(len(words)), START_STATE
    for i, word in enumerate(words):
        chances[i], state = _look_up(tables, state, word)
        if is_start[i]:
            state = START_STATE
    return chances


def fit_weights(probabilities: np.ndarray) -> np.ndarray:
    """[models, words] -> the weights [models] that make the words likeliest, by expectation
    maximization. Words that no model has are passed over."""
    probabilities = probabilities[:, probabilities.sum(axis=0) > 0]
    weights = np.full(len(probabilities), 1 / len(probabilities))
    for _ in range(_ROUNDS if probabilities.size else 0):
        shares = weights[:, None] * probabilities
        weights, before = (shares / shares.sum(axis=0)).mean(axis=1), weights
        if np.abs(weights - before).max() < 1e-6:
            break
    return weights
