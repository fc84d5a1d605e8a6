"""An attention decoder as a language model that has heard the speech."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from latgen.errors import InputError
from latgen.lm.scorer import Scorer
from latgen.search.attention.network import AttentionNetwork, DecoderState

_ROWS_AT_ONCE = 64


class _History(NamedTuple):
    utterance: str
    tokens: tuple[int, ...]


class AttentionScorer(Scorer):
    """Made by `AttentionDecoder.scorer`. A state is a row in a list of histories."""

    def __init__(
        self,
        network: AttentionNetwork,
        encoded: Mapping[str, Tensor],
        prompt: Tensor,
        end: int,
        split: Callable[[str], Sequence[int]],
    ) -> None:
        self._network, self._encoded, self._prompt = network, encoded, prompt
        self._end, self._split = end, split
        self._spellings: list[tuple[int, ...]] = []
        self._ids: dict[str, int] = {}
        self.reset()

    def reset(self, max_bytes: float | None = None) -> None:
        self._histories: list[_History] = []
        self._states: dict[_History, int] = {}
        self._begun: dict[str, tuple[DecoderState, Tensor]] = {}

    def word_ids(self, words: Sequence[str]) -> Tensor:
        for word in words:
            if word not in self._ids:
                self._ids[word] = len(self._spellings)
                self._spellings.append(tuple(self._split(word)))
        return self._prompt.new_tensor([self._ids[word] for word in words])

    def start(self, batch_size: int) -> Tensor:
        if batch_size != len(self._encoded):
            raise ValueError(f"it has {len(self._encoded)} utterances, and not {batch_size}")
        return self.start_utterances(list(self._encoded))

    def start_utterances(self, ids: Sequence[str]) -> Tensor:
        for name in ids:
            if name not in self._encoded:
                raise InputError(f"the attention decoder has no encoder output of utterance {name}")
        return self._number([_History(name, ()) for name in ids])

    def score(self, states: Tensor, words: Tensor) -> tuple[Tensor, Tensor]:
        return self._extend(states, [self._spellings[word] for word in words.tolist()])

    def finish(self, states: Tensor) -> Tensor:
        return self._extend(states, [(self._end,)] * len(states))[0]

    def _number(self, histories: Sequence[_History]) -> Tensor:
        for history in histories:
            if history not in self._states:
                self._states[history] = len(self._histories)
                self._histories.append(history)
        return self._prompt.new_tensor([self._states[history] for history in histories])

    @torch.no_grad()
    def _extend(self, states: Tensor, added: Sequence[tuple[int, ...]]) -> tuple[Tensor, Tensor]:
        before = [self._histories[state] for state in states.tolist()]
        after = [_History(x.utterance, x.tokens + y) for x, y in zip(before, added, strict=True)]
        by_utterance: dict[str, list[int]] = defaultdict(list)
        for row, history in enumerate(after):
            if added[row]:
                by_utterance[history.utterance].append(row)
        scores = torch.zeros(len(after), device=self._prompt.device)
        for name, rows in by_utterance.items():
            for first in range(0, len(rows), _ROWS_AT_ONCE):
                own = rows[first : first + _ROWS_AT_ONCE]
                texts, known = [after[i].tokens for i in own], [len(before[i].tokens) for i in own]
                scores[own] = self._score_endings(name, texts, known)
        return scores, self._number(after)

    def _score_endings(
        self, name: str, texts: Sequence[tuple[int, ...]], known: Sequence[int]
    ) -> Tensor:
        """The log-probability of each text's tokens after its first `known` ones."""
        if name not in self._begun:
            self._begun[name] = self._network.begin([self._encoded[name]], self._prompt[None])
        root, prompt = self._begun[name]
        longest, first = max(map(len, texts)), min(known)
        padded = prompt.new_tensor([[*x, *[self._end] * (longest - len(x))] for x in texts])
        inputs = torch.cat([prompt.expand(len(texts), -1), padded[:, :-1]], 1)
        state = root.select([0], prompt.new_zeros(1, len(texts)))
        log_probs = state.read(inputs[None], longest - first).logits[0].float().log_softmax(2)
        scores = log_probs.gather(2, padded[:, first:, None])[..., 0]

        places = torch.arange(first, longest, device=prompt.device)
        is_known = places < prompt.new_tensor(known)[:, None]
        is_padding = places >= prompt.new_tensor(list(map(len, texts)))[:, None]
        return scores.masked_fill(is_known | is_padding, 0).sum(1)
