"""Favours the words that a user's text makes likelier than they are in general.

An attention model is a better general LM than any n-gram, so adding an n-gram's scores harms it.
The ratio of two n-grams holds only what is special about the text. No word loses by it.
"""

import torch
from torch import Tensor
from torch.nn import functional

from latgen.lm.ngram import NGram
from latgen.lm.text_lm import TextLm
from latgen.search.attention.guide import Guide
from latgen.search.attention.hashes import Hashed, HashTable, hash_prefixes, hash_texts
from latgen.search.attention.records import moved
from latgen.search.attention.spelling import in_sentence
from latgen.text.plain_words import fold

# These were tuned with whisper-base on the dev sets of AN4 and LibriSpeech.
_SCALE = 0.25
_LARGEST_LOG_RATIO = 8.0

# A word that the general LM lacks is taken to be the rarer, the longer it is.
_UNKNOWN_COST, _UNKNOWN_COST_PER_BYTE, _MOST_UNKNOWN_COST = 3.0, 1.5, 15.0


class TextGuide(Guide):
    """A state is that of the text's n-gram and that of the general one."""

    def __init__(self, text: TextLm, general: NGram, device: torch.device) -> None:
        self._own, self._general = text.lm.to(device), general.to(device)
        self._log_odds = text.weights.logit().to(device)
        self._own_ids = moved(_ids_by_hash(text.lm), device)
        self._general_ids = moved(_ids_by_hash(general), device)
        self.start = torch.cat([self._own.start(1), self._general.start(1)])

        spelled = _spelled(text.lm)
        sizes = torch.tensor([len(word.encode()) - 1 for word in spelled], device=device)
        costs = _UNKNOWN_COST + _UNKNOWN_COST_PER_BYTE * sizes
        self._unknown_scores = -costs.clamp(max=_MOST_UNKNOWN_COST)

        no_history = self.start.new_zeros(len(spelled), 2)
        gains = self.score(no_history, moved(hash_texts(spelled), device))[0].cpu()
        prefixes = hash_prefixes(spelled)
        promises = gains[prefixes.owners] * prefixes.shares
        self._promises = moved(HashTable.of(prefixes.values, promises), device)

    def score(self, states: Tensor, word: Hashed) -> tuple[Tensor, Tensor]:
        own_ids = self._own_ids.get(word.value, self._own.unknown_id)
        general_ids = self._general_ids.get(word.value, self._general.unknown_id)
        own_states, general_states = states.unbind(-1)
        own, after_own = _score(self._own, own_states, own_ids)
        general, after_general = _score(self._general, general_states, general_ids)
        is_new = general_ids == self._general.unknown_id
        general = torch.where(is_new, self._unknown_scores[own_ids], general)

        log_ratios = self._log_odds[own_states] + own - general
        gains = _SCALE * functional.softplus(log_ratios.clamp(max=_LARGEST_LOG_RATIO))
        gains = gains.masked_fill(own_ids == self._own.unknown_id, 0)
        return gains, torch.stack([after_own, after_general], -1)

    def promise(self, states: Tensor, beginning: Hashed) -> Tensor:
        return self._promises.get(beginning.value, 0)

    def merge_key(self, states: Tensor) -> Tensor:
        """As for the model itself, the last few words stand for the whole history."""
        return torch.zeros_like(states[..., 0])


def _spelled(lm: NGram) -> list[str]:
    return [in_sentence(fold(word)) for word in lm.words]


def _ids_by_hash(lm: NGram) -> HashTable:
    """Of a word's letter cases, the likeliest stands for all. Epsilon is left out."""
    by_likelihood = lm.unigrams.cpu()[1:].argsort(stable=True) + 1
    hashes = hash_texts(_spelled(lm)).value[by_likelihood]
    ranks = HashTable.of(hashes, torch.arange(len(hashes)))
    return HashTable(ranks.keys, by_likelihood[ranks.values])


def _score(lm: NGram, states: Tensor, words: Tensor) -> tuple[Tensor, Tensor]:
    scores, after = lm.score(states.flatten(), words.flatten())
    return scores.view(states.shape), after.view(states.shape)
