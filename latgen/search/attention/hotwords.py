"""Favours phrases, in any letter case and any split into tokens."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from latgen.search.attention.guide import Guide
from latgen.search.attention.hashes import Hashed, HashTable, hash_prefixes, hash_texts
from latgen.search.attention.records import moved
from latgen.search.attention.spelling import in_sentence
from latgen.text.plain_words import plain_words

# These were tuned with whisper-base on LibriSpeech's dev set.
_GAIN_PER_WEIGHT = 0.8
_SHORT_LIST = 1000
_LOSS_PER_TENFOLD = 0.3  # of the gain; each phrase of a longer list is less likely to be said
_LEAST_SHARE = 0.25

_NO_PHRASE = -1


class HotwordGuide(Guide):
    """Column i of a state is the hash of the last i words, if some phrase begins with them. So
    phrases may overlap, and one that fails never hides another."""

    def __init__(self, phrases: Sequence[tuple[str, float]], device: torch.device) -> None:
        """Each phrase has some word, and a weight for each of them."""
        words = [plain_words(text) for text, _ in phrases]
        texts = ["".join(map(in_sentence, own)) for own in words]
        gains = torch.tensor([weight * len(text.split()) for text, weight in phrases])
        gains = gains * _GAIN_PER_WEIGHT * _share_for(len(phrases))

        # Without the possessive, a name would be favoured at the cost of its "'s".
        wholes = hash_texts([*texts, *(f"{text}'s" for text in texts)])
        prefixes = hash_prefixes(texts)
        promises = gains[prefixes.owners] * prefixes.shares
        self._gains = moved(HashTable.of(wholes.value, gains.repeat(2)), device)
        self._promises = moved(HashTable.of(prefixes.values, promises), device)
        self.start = torch.tensor([0] + [_NO_PHRASE] * (max(map(len, words)) - 1), device=device)

    def score(self, states: Tensor, word: Hashed) -> tuple[Tensor, Tensor]:
        endings = _endings(states, word)
        longer = endings[..., :-1]
        longer = longer.masked_fill(self._promises.get(longer, -1) < 0, _NO_PHRASE)
        return self._gains.get(endings, 0).amax(-1), torch.cat([states[..., :1], longer], -1)

    def promise(self, states: Tensor, beginning: Hashed) -> Tensor:
        return self._promises.get(_endings(states, beginning), 0).amax(-1)


def _endings(states: Tensor, word: Hashed) -> Tensor:
    """The hashes of the word alone, and with ever more words before it."""
    return Hashed(word.value[..., None], word.shift[..., None]).after(states)


def _share_for(count: int) -> float:
    tenfolds = math.log10(max(count / _SHORT_LIST, 1))
    return max(1 - _LOSS_PER_TENFOLD * tenfolds, _LEAST_SHARE)
