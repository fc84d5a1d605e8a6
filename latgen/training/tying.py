"""Ties the states of triphones with decision trees (Young, Odell and Woodland 1994)."""

import heapq
from collections.abc import Sequence

import numpy as np

LEFT, PHONE, RIGHT, STATE = range(4)
_LEAST_FRAMES = 100  # in a tied state


def chain_states(spans: np.ndarray, frames: int, silence: int, pause: int) -> np.ndarray:
    """CTC's (token, start, end) spans [n, 3] -> (left, phone, right, state) for each frame.

    A phone lasts until the next one starts, unless more than `pause` frames lie between them, which
    are then silence but for half a `pause`. Its first frame is state 0, and the rest state 1.
    """
    tokens, starts, ends = spans.T
    is_paused = np.append(starts[1:], frames) - ends > pause
    quiet = np.r_[[0] * int(not len(starts) or starts[0] > 0), ends[is_paused] + pause // 2].astype(
        int
    )
    bounds, phones = np.r_[starts, quiet], np.r_[tokens, np.full(len(quiet), silence)]
    order = bounds.argsort()
    bounds, phones = bounds[order], np.r_[silence, phones[order], silence]
    segments = np.searchsorted(bounds, np.arange(frames), side="right")
    is_later = np.arange(frames) > bounds[segments - 1]
    return np.stack([phones[segments - 1], phones[segments], phones[segments + 1], is_later], 1)


def tie_states(statistics: np.ndarray, size: int, context_free: Sequence[int]) -> np.ndarray:
    """[phones, phones, phones, states, 1 + features], the count and the sum of each triphone
    state's frames -> its tied state, of about `size`. Unseen triphones follow the trees too."""
    phones, states = len(statistics), statistics.shape[STATE]
    questions = _phone_sets(statistics.sum((LEFT, RIGHT, STATE)))
    everyone = np.ones(phones, bool)
    leaves = [
        (phone, state, everyone, everyone) for phone in range(phones) for state in range(states)
    ]
    queue: list[tuple[float, int, int, int]] = []

    def consider(leaf: int) -> None:
        phone, state, lefts, rights = leaves[leaf]
        cells = statistics[:, phone, :, state] * np.outer(lefts, rights)[..., None]
        whole = cells.sum((0, 1))
        for side in (0, 1) if phone not in context_free else ():
            yes = questions @ cells.sum(1 - side)
            gains = _fit(yes) + _fit(whole - yes) - _fit(whole)
            gains[np.minimum(yes[:, 0], whole[0] - yes[:, 0]) < _LEAST_FRAMES] = 0
            if gains.max() > 0:
                candidates.append((-gains.max(), leaf, side, int(gains.argmax())))
        if candidates:
            heapq.heappush(queue, min(candidates))
        candidates.clear()

    candidates: list[tuple[float, int, int, int]] = []
    for leaf in range(len(leaves)):
        consider(leaf)
    while queue and len(leaves) < size:
        _, leaf, side, question = heapq.heappop(queue)
        phone, state, lefts, rights = leaves[leaf]
        leaves[leaf], other = (
            (phone, state, lefts, rights & answer)
            if side
            else (phone, state, lefts & answer, rights)
            for answer in (questions[question], ~questions[question])
        )
        leaves.append(other)
        consider(leaf)
        consider(len(leaves) - 1)
    table = np.empty(statistics.shape[:4], np.int32)
    for tied, (phone, state, lefts, rights) in enumerate(leaves):
        table[:, phone, :, state][np.outer(lefts, rights)] = tied
    return table


def _fit(sums: np.ndarray) -> np.ndarray:
    """How much of the frames' squared length their mean explains."""
    return (sums[..., 1:] ** 2).sum(-1) / np.maximum(sums[..., 0], 1)


def _phone_sets(sums: np.ndarray) -> np.ndarray:
    """The questions, bool [2 * phones - 2, phones]: each cluster as like phones are merged."""
    members, found = list(np.eye(len(sums), dtype=bool)), []
    while len(members) > 1:
        own = np.stack(members) @ sums
        losses = _fit(own)[:, None] + _fit(own) - _fit(own[:, None] + own)
        np.fill_diagonal(losses, np.inf)
        pair = sorted(divmod(int(losses.argmin()), len(own)), reverse=True)
        found += [members.pop(i) for i in pair]
        members.append(found[-1] | found[-2])
    return np.stack(found)
