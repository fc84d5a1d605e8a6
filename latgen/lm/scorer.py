"""The interface that every language model implements."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor

from latgen.lm.word_forms import plainer_forms


class Scorer(ABC):
    """Scores next words for a batch of histories, in natural logs.

    A state is an integer that stands for a history and means something only to the scorer that
    gave it: an n-gram's context, or a row in a neural model's pool. States never change, so one
    may be extended many times. Equal states have equal futures.
    """

    @abstractmethod
    def word_ids(self, words: Sequence[str]) -> Tensor:
        """This model's ids, int64 [len(words)]. A word that it lacks gets its unknown word's."""

    @abstractmethod
    def start(self, batch_size: int) -> Tensor:
        """The state at a sentence's start, int64 [batch_size]."""

    @abstractmethod
    def score(self, states: Tensor, words: Tensor) -> tuple[Tensor, Tensor]:
        """States [n] and word ids [n] -> float32 scores [n] and int64 next states [n]."""

    @abstractmethod
    def finish(self, states: Tensor) -> Tensor:
        """States [n] -> float32 scores [n] of ending the sentence there."""

    def start_utterances(self, ids: Sequence[str]) -> Tensor:
        """As `start`. A model that has heard the speech needs to know which utterances they are."""
        return self.start(len(ids))

    def knows(self, words: Sequence[str]) -> list[bool]:
        """Which words it has, as they are written."""
        return [True] * len(words)

    def reset(self, max_bytes: float | None = None) -> None:  # noqa: B027
        """No state given so far will be used again. New ones may take up to `max_bytes`."""

    def to(self, device: torch.device | str) -> "Scorer":
        """The model on that device, if it can be moved."""
        return self

    def score_sentences(
        self, sentences: Sequence[Sequence[str]], *, any_case: bool = False
    ) -> Tensor:
        """Each sentence's score with its start and end, float64 [len(sentences)]."""
        totals, states = score_prefixes(self, sentences, any_case=any_case)
        return totals + self.finish(states)


def ids_in_any_case(lm: Scorer, words: Sequence[str]) -> tuple[Tensor, list[bool]]:
    """`word_ids`, and which words it has. One that it lacks is tried in lower and in upper case,
    and without its punctuation."""
    chosen, is_known = list(words), list(lm.knows(words))
    forms = [
        (i, x) for i, known in enumerate(is_known) if not known for x in plainer_forms(words[i])
    ]
    for (i, form), known in zip(forms, lm.knows([form for _, form in forms]), strict=True):
        if known and not is_known[i]:
            chosen[i], is_known[i] = form, True
    return lm.word_ids(chosen), is_known


def score_prefixes(
    lm: Scorer, sentences: Sequence[Sequence[str]], *, any_case: bool = True
) -> tuple[Tensor, Tensor]:
    """Each sentence's float64 score from its start, and the state after its last word."""
    states, flat = (
        lm.start(len(sentences)).clone(),
        [word for sentence in sentences for word in sentence],
    )
    words = ids_in_any_case(lm, flat)[0] if any_case else lm.word_ids(flat)
    lengths = states.new_tensor([len(sentence) for sentence in sentences])
    firsts = lengths.cumsum(0) - lengths
    totals = torch.zeros_like(states, dtype=torch.float64)
    for position in range(max(map(len, sentences), default=0)):
        going = lengths > position
        scores, states[going] = lm.score(states[going], words[firsts[going] + position])
        totals[going] += scores
    return totals, states
