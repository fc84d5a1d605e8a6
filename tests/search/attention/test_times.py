"""Word times from the attention."""

from itertools import combinations, pairwise

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import latgen
from latgen.lattice.times import within_speech
from latgen.search.attention.warping import token_bounds


@given(st.integers(0, 10**6), st.integers(1, 5), st.integers(0, 5))
def test_warping_finds_the_best_of_all_ways_to_share_out_the_frames(seed, tokens, spare):
    frames = tokens + spare
    attention = np.random.default_rng(seed).random((tokens, frames))

    def total(bounds):
        return sum(row[a:b].sum() for row, (a, b) in zip(attention, pairwise(bounds), strict=True))

    ways = [[0, *cuts, frames] for cuts in combinations(range(1, frames), tokens - 1)]
    assert token_bounds(attention).tolist() == max(ways, key=total)


def test_more_tokens_than_frames_still_stay_in_order():
    bounds = token_bounds(np.random.default_rng(0).random((7, 3)))
    assert len(bounds) == 8 and bounds[-1] == 3 and (np.diff(bounds) >= 0).all()


def test_words_get_the_frames_that_their_tokens_attend_to_less_any_pause():
    names = ["</s>", "▁good", "▁morn", "ing", ",", "▁all"]
    spans = [(0, 4), (4, 7), (7, 14), (0, 20), (14, 17), (17, 20)]  # the comma looks anywhere

    def decode(tokens, encoded, lengths):
        attention = torch.zeros(*tokens.shape, 20)
        attention[..., slice(*spans[min(tokens.shape[1], 6) - 1])] = 1
        return 30 * torch.eye(6)[(tokens + 1) % 6], attention

    decoder = latgen.AttentionDecoder(names, decode, start=[0], end=0, frame_seconds=0.1)
    lattice = decoder(torch.zeros(1, 20, 1))
    (words,) = within_speech(lattice, [[(2, 10), (13, 20)]]).best_path().as_written().words
    assert [x.text for x in words] == ["good", "morning,", "all"]
    assert [x for word in words for x in (word.start, word.end)] == pytest.approx(
        [0.2, 0.4, 0.4, 1.0, 1.4, 1.7]
    )
