"""The rules of a `generation_config` that depend on the tokens so far."""

import math
from dataclasses import dataclass
from typing import Any

from torch import Tensor


@dataclass(frozen=True)
class Filters:
    not_first: list[int]  # tokens that no text begins with
    processors: list[Any]  # transformers' own

    @classmethod
    def of(cls, config: Any) -> "Filters":
        import transformers

        processors: list[Any] = []
        if config.repetition_penalty not in (None, 1.0):
            penalty = float(config.repetition_penalty)
            processors.append(transformers.RepetitionPenaltyLogitsProcessor(penalty))
        if config.no_repeat_ngram_size:
            size = config.no_repeat_ngram_size
            processors.append(transformers.NoRepeatNGramLogitsProcessor(size))
        if config.bad_words_ids:
            words, end = config.bad_words_ids, config.eos_token_id
            processors.append(transformers.NoBadWordsLogitsProcessor(words, end))
        return cls(list(config.begin_suppress_tokens or ()), processors)

    def apply(self, logits: Tensor, tokens: Tensor, prompt_size: int) -> Tensor:
        """Logits [hypotheses, positions, tokens], and all that each has read [hypotheses, n].

        The rules are for generating, so they touch only the last position.
        """
        if self.not_first and tokens.shape[1] == prompt_size:
            logits[:, -1, self.not_first] = -math.inf
        for processor in self.processors:
            logits[:, -1] = processor(tokens, logits[:, -1].float())
        return logits
