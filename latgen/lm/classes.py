"""Word classes by the exchange algorithm (Kneser and Ney 1993; Martin, Liermann and Ney 1998).

Each word in turn moves to the class that makes the text most likely under a class bigram model.
"""

import numba
import numpy as np

_TABULATED = 1 << 20  # n log n is looked up below this


def exchange_classes(text: np.ndarray, words: int, classes: int, passes: int) -> np.ndarray:
    """Word ids [length], with frequent words numbered first -> each word's class [words].

    No class is empty if there are at least as many words as classes.
    """
    pairs, counts = np.unique(text[:-1].astype(np.int64) * words + text[1:], return_counts=True)
    lefts, rights = np.divmod(pairs, words)
    by_right = np.argsort(rights, kind="stable")
    bounds = np.arange(words + 1)
    followers = np.searchsorted(lefts, bounds), rights, counts
    leaders = np.searchsorted(rights[by_right], bounds), lefts[by_right], counts[by_right]
    membership = np.arange(words) % classes
    joint = np.zeros((classes, classes), np.int64)
    np.add.at(joint, (membership[lefts], membership[rights]), counts)
    small = np.arange(_TABULATED, dtype=np.float64)
    table = small * np.log(np.maximum(small, 1))
    for _ in range(passes):
        if not _exchange(followers, leaders, membership, joint, table):
            break
    return membership


@numba.njit(inline="always")
def _gain(count: int, added: int, table: np.ndarray) -> float:
    """How much n log n grows."""
    total = count + added
    if total < len(table):
        return table[total] - table[count]
    return total * np.log(total) - count * np.log(max(count, 1))


@numba.njit(cache=True, nogil=True)
def _neighbours(
    lists: tuple, word: int, membership: np.ndarray, classes: int
) -> tuple[np.ndarray, int]:
    """How often other words of each class stand next to the word, and how often itself does."""
    splits, others, counts = lists
    by_class, itself = np.zeros(classes, np.int64), 0
    for i in range(splits[word], splits[word + 1]):
        if others[i] == word:
            itself = counts[i]
        else:
            by_class[membership[others[i]]] += counts[i]
    return by_class, itself


@numba.njit(cache=True, nogil=True)
def _exchange(
    followers: tuple, leaders: tuple, membership: np.ndarray, joint: np.ndarray, table: np.ndarray
) -> int:
    """One pass over the words. Returns how many moved."""
    classes, moved = len(joint), 0
    sizes, as_left, as_right = np.bincount(membership), joint.sum(1), joint.sum(0)
    for word in range(len(membership)):
        home = membership[word]
        if sizes[home] == 1:
            continue
        after, itself = _neighbours(followers, word, membership, classes)
        before, _ = _neighbours(leaders, word, membership, classes)
        led, followed = after.sum() + itself, before.sum() + itself
        met_after, met_before = after.nonzero()[0], before.nonzero()[0]
        chosen = home
        for sign in (-1, 1):
            joint[chosen] += sign * after
            joint[:, chosen] += sign * before
            joint[chosen, chosen] += sign * itself
            as_left[chosen] += sign * led
            as_right[chosen] += sign * followed
            sizes[chosen] += sign
            if sign == 1:
                break
            gains = np.empty(classes)
            for target in range(classes):
                inside = after[target] + before[target] + itself
                gain = _gain(joint[target, target], inside, table)
                gain -= _gain(as_left[target], led, table)
                gain -= _gain(as_right[target], followed, table)
                for other in met_after:
                    if other != target:
                        gain += _gain(joint[target, other], after[other], table)
                for other in met_before:
                    if other != target:
                        gain += _gain(joint[other, target], before[other], table)
                gains[target] = gain
            if gains.max() > gains[home] + 1e-6:
                chosen = gains.argmax()
        membership[word] = chosen
        moved += chosen != home
    return moved
