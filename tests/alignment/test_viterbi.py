"""The aligner's search, against a plain one and against torchaudio's."""

import random
from functools import cache
from itertools import combinations

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from latgen.alignment import band, frames, viterbi
from latgen.alignment.frames import ANY_TOKEN, FILLER, FIRST_TOKEN, QUIET

seeds = st.integers(0, 2**32 - 1)


def plain_cost(spellings, gap_costs, costs):
    """The least cost, by trying every way to share the frames among words, pauses and fillers."""

    def held(column, first, end):
        return int(costs[first:end, column].sum())

    @cache
    def spelled(row, between, first, end):
        if len(row) == 1:
            return held(row[0], first, end) if end > first else np.inf
        ways = (
            held(row[0], first, stop) + held(between, stop, on) + spelled(row[1:], between, on, end)
            for stop in range(first + 1, end)
            for on in range(stop + (row[0] == row[1]), end)
        )
        return min(ways, default=np.inf)

    @cache
    def rest(word, frame, may_skip=True):
        ways = [0 if (word, frame) == (len(spellings), len(costs)) else np.inf]
        for later in range(word + 1, len(spellings) + 1) if may_skip else ():
            ways.append(gap_costs[word] + gap_costs[later] + rest(later, frame, False))
        own = spellings[word] if word < len(spellings) else []
        rows = [(row, QUIET) for row in own if row]
        rows += [((ANY_TOKEN,) * size, FILLER) for size in (1, 2) if () in own]
        for end in range(frame + 1, len(costs) + 1):
            passed = min(held(QUIET, frame, end), gap_costs[word] + held(FILLER, frame, end))
            ways.append(passed + rest(word, end))
            ways += [spelled(*row, frame, end) + rest(word + 1, end) for row in rows]
        return min(ways)

    return rest(0, 0)


def search_all(states, costs):
    everything = np.zeros(len(costs), np.int64), np.full(len(costs), len(states.gap_costs) - 1)
    return viterbi.best_path(states, costs, *everything)


@given(seeds)
def test_the_cost_is_the_least(seed):
    rng = np.random.default_rng(seed)
    spellings = [
        [tuple(rng.integers(3, 6, rng.integers(4))) for _ in range(rng.integers(1, 3))]
        for _ in range(rng.integers(1, 5))
    ]
    states = viterbi.build_states(spellings, [False] * len(spellings))
    states = states._replace(gap_costs=rng.integers(1, 90, len(spellings) + 1))
    costs = rng.integers(0, 128, (rng.integers(12), 6)).astype(np.uint8)
    path, cost = search_all(states, costs)
    assert cost == plain_cost(spellings, states.gap_costs, costs)
    assert costs[np.arange(len(path)), states.columns[path]].sum() <= cost
    assert (np.diff(states.words[path]) >= 0).all()


@given(seeds)
def test_without_gaps_it_is_torchaudios_forced_alignment(seed):
    functional = pytest.importorskip("torchaudio.functional")
    rng = np.random.default_rng(seed)
    row, costs = rng.integers(3, 6, 5), rng.integers(0, 128, (16, 6)).astype(np.uint8)
    states = viterbi.build_states([[row.tolist()]], [True])._replace(gap_costs=np.full(2, 10**6))
    path, cost = search_all(states, costs)
    untied = -torch.tensor(costs + 0.01 * rng.random(costs.shape))  # ties can mislead torchaudio
    _, scores = functional.forced_align(untied[None], torch.tensor(row)[None])
    assert cost == int(-scores.sum()) == costs[np.arange(16), states.columns[path]].sum()


@given(st.lists(st.integers(0, 5), max_size=8))
def test_the_longest_rising_chain(values):
    chain = band.longest_rising(np.array(values, np.int64))
    assert (np.diff(chain) > 0).all() and (np.diff([values[i] for i in chain]) > 0).all()
    assert not any(list(x) == sorted(set(x)) for x in combinations(values, len(chain) + 1))


def search_in_band(written, said, rng):
    """How often the band changes a frame's token, and the band's share of the whole."""
    heard = [x if rng.random() < 0.85 else rng.randrange(1, 20) for word in said for x in word]
    scores = 6 * torch.eye(20)[[column for token in heard for column in (token, 0)]]
    table = frames.read_frames(scores, range(20), [0])
    columns = [[[FIRST_TOKEN + token for token in word]] for word in written]
    states = viterbi.build_states(columns, [False] * len(written))
    firsts, lasts = band.find_band(table, written)
    assert (np.diff(firsts) >= 0).all() and (np.diff(lasts) >= 0).all()
    paths = viterbi.best_path(states, table.costs, firsts, lasts), search_all(states, table.costs)
    within, without = (np.where(states.flags[x] & viterbi.IS_TOKEN, x, -1) for x, _ in paths)
    return (within != without).mean(), (lasts - firsts).mean() / len(written)


@pytest.mark.parametrize("written, said", [
    ("abc", "abc"), ("abc", "ac"), ("ac", "abc"), ("abd", "acd"), ("abc", "b"), ("b", "abc"),
    ("aaa", "aaa"),
])  # fmt: skip
def test_the_band_holds_the_best_path(written, said, monkeypatch):
    monkeypatch.setattr(band, "_FREE_AREA", 1_500_000)
    rng = random.Random(0)
    parts = {x: [rng.sample(range(1, 20), 4) for _ in range(400)] for x in "abcd"}
    texts = ([word for name in names for word in parts[name]] for names in (written, said))
    changed, share = search_in_band(*texts, rng)
    assert changed < 0.002 and share < 0.4


def test_with_no_anchor_the_band_is_bounded_and_reaches_the_end():
    changed, share = search_in_band([[1]] * 3000, [[2, 3]] * 2000, random.Random(0))
    assert changed < 0.1 and share < 0.25
