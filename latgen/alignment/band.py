"""Limits each frame of a long recording to the words that it may belong to.

An anchor is a run of greedy tokens that the text has too (after Moreno et al. 1998). The longest
chain of anchors that is in order in both fixes the band, however much text or speech lies between
two of them.
"""

import math
from collections.abc import Sequence

import numba
import numpy as np

from latgen.alignment.frames import Frames

# An area is words times frames, which the search's time and memory are in proportion to.
_FREE_AREA = 2_000_000  # what is no larger than this is searched in full
_MARGIN_WORDS = 40
_LEAST_WIDTH = 100  # words; a larger area with no anchor is searched along its diagonal
_RARITY = 5.0  # nats by which a run must be too rare to be in the text by chance
_MOST_MATCHES = 4_000_000
_HASH_BASE = np.uint64(0x9E3779B97F4A7C15)


def find_band(frames: Frames, spellings: Sequence[Sequence[int]]) -> tuple[np.ndarray, np.ndarray]:
    """Each word's likeliest tokens -> the first and the last word of each frame, both [frames].

    Neither ever falls. The number of words stands for the text's end.
    """
    num_frames, num_words = len(frames.costs), len(spellings)
    if num_frames * num_words <= _FREE_AREA:
        return np.zeros(num_frames, np.int64), np.full(num_frames, num_words)
    written = np.array([token for own in spellings for token in own], np.int64)
    word_of_token = np.repeat(np.arange(num_words), [len(own) for own in spellings])
    heard_places, written_places = _anchors(frames.greedy[frames.onsets], written)
    anchor_frames = np.r_[0, frames.onsets[heard_places], num_frames]
    anchor_words = np.r_[0, word_of_token[written_places], num_words]

    times = np.arange(num_frames)
    before = anchor_frames.searchsorted(times, "right") - 1
    gap_frames = anchor_frames[before + 1] - anchor_frames[before]
    diagonal = np.interp(times, anchor_frames, anchor_words).astype(np.int64)
    reach = np.maximum(_FREE_AREA // gap_frames, _LEAST_WIDTH // 2)
    firsts = np.maximum(anchor_words[before], diagonal - reach) - _MARGIN_WORDS
    lasts = np.minimum(anchor_words[before + 1], diagonal + reach) + _MARGIN_WORDS
    return firsts.clip(0, num_words), lasts.clip(0, num_words)


def _anchors(heard: np.ndarray, written: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where the chain's runs begin in each of two sequences of tokens."""
    none = np.zeros(0, np.int64)
    shares = np.bincount(written) / max(len(written), 1)
    same_by_chance = float(shares @ shares)
    if not 0 < same_by_chance < 1:
        return none, none
    size = math.ceil((math.log(len(written)) + _RARITY) / -math.log(same_by_chance))
    if size > min(len(heard), len(written)):
        return none, none
    heard_runs, written_runs = _hashed_runs(heard, size), _hashed_runs(written, size)
    order = written_runs.argsort(kind="stable")
    firsts = written_runs[order].searchsorted(heard_runs, "left")
    ends = written_runs[order].searchsorted(heard_runs, "right")
    counts = ends - firsts
    rarest_first = counts.argsort(kind="stable")
    counts[rarest_first[counts[rarest_first].cumsum() > _MOST_MATCHES]] = 0
    heard_places = np.repeat(np.arange(len(counts)), counts)
    # A run's matches are listed from the last, so that a rising chain can take only one of them.
    ranks = np.arange(len(heard_places)) - (counts.cumsum() - counts)[heard_places]
    written_places = order[ends[heard_places] - 1 - ranks]
    chain = longest_rising(written_places)
    return heard_places[chain], written_places[chain]


def _hashed_runs(tokens: np.ndarray, size: int) -> np.ndarray:
    hashes = np.zeros(len(tokens) - size + 1, np.uint64)
    for i in range(size):
        hashes = hashes * _HASH_BASE + tokens[i : i + len(hashes)].astype(np.uint64)
    return hashes


@numba.njit(cache=True, nogil=True)
def longest_rising(values: np.ndarray) -> np.ndarray:
    """The places of a longest strictly rising subsequence."""
    tails = np.zeros(len(values), np.int64)  # where the lowest chain of each length ends
    previous = np.zeros(len(values), np.int64)
    longest = 0
    for i in range(len(values)):
        low, high = 0, longest
        while low < high:
            middle = (low + high) // 2
            if values[tails[middle]] < values[i]:
                low = middle + 1
            else:
                high = middle
        previous[i] = tails[low - 1] if low else -1
        tails[low] = i
        longest = max(longest, low + 1)
    chain = tails[:longest].copy()
    for length in range(longest - 1, 0, -1):
        chain[length - 1] = previous[chain[length]]
    return chain
