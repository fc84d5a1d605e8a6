"""Hypotheses, and how a token extends them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from latgen.search.attention.guide import Guide
from latgen.search.attention.hashes import combine
from latgen.search.attention.options import AttentionOptions, gain_scale
from latgen.search.attention.records import each, take
from latgen.search.attention.spelling import OpenWord, TokenSpellings

_TOKENS_TRIED, _TOKENS_TRIED_WITH_GUIDES = 8, 40  # after each hypothesis, at least
_CANDIDATES_PER_PLACE = 4  # most will be merged


class Hypotheses(NamedTuple):
    """Each tensor is [utterances, hypotheses, ...]. An empty place has an `acoustic` of -inf."""

    token: Tensor  # the last
    token_score: Tensor
    acoustic: Tensor  # the sum of its tokens' log-probabilities
    gain: Tensor  # from the guides, for the words that have ended
    promise: Tensor  # from the guides, for the open word
    words: Tensor  # how many it has begun
    word: OpenWord
    closes: Tensor  # whether the last token has ended a word, and so a lattice's arc
    is_end: Tensor
    has_space: Tensor  # whether the last token has one
    frontier: Tensor  # the latest frame that the start of any of its words has attended to
    is_fresh: Tensor  # whether the open word has moved the frontier on
    recent: Tensor  # [..., merge_words], the hashes of the words before the open one
    states: tuple[Tensor, ...]  # [..., size] for each guide

    @property
    def is_valid(self) -> Tensor:
        return self.acoustic > -math.inf

    def without(self, is_dropped: Tensor) -> "Hypotheses":
        return self._replace(acoustic=self.acoustic.masked_fill(is_dropped, -math.inf))


@dataclass(frozen=True, eq=False)
class Extender:
    spellings: TokenSpellings
    end: int  # the token that ends a text
    guides: Sequence[Guide]
    options: AttentionOptions

    def start(self, utterances: int, device: torch.device) -> Hypotheses:
        shape = utterances, 1
        scores = torch.zeros(shape, device=device)
        zeros, never = scores.long(), scores.bool()
        return Hypotheses(
            token=zeros + self.end,
            token_score=scores,
            acoustic=scores,
            gain=scores,
            promise=scores,
            words=zeros,
            word=OpenWord.none(shape, device),
            closes=never,
            is_end=never,
            has_space=never,
            frontier=zeros - 1,
            is_fresh=never,
            recent=zeros.new_zeros(*shape, self.options.merge_words or 1),
            states=tuple(guide.start.expand(*shape, -1) for guide in self.guides),
        )

    def candidates(
        self, beam: Hypotheses, log_probs: Tensor, focus: Tensor
    ) -> tuple[Hypotheses, Tensor]:
        """Log-probabilities [utterances, hypotheses, tokens], and the frame that each hypothesis
        attends to -> the best extensions in order, and each one's place in the `beam`."""
        scores, tokens = self._tokens_to_try(log_probs)
        extended = self._with_timely_ends(self._extend(beam, tokens, scores, focus[..., None]))
        extended = each(lambda x: x.flatten(1, 2), extended)
        count = min(_CANDIDATES_PER_PLACE * int(self.options.beam), extended.token.shape[1])
        order = self._priority(extended).sort(descending=True, stable=True)[1][:, :count]
        rows = torch.arange(len(order), device=order.device)[:, None]
        return take(extended, rows, order), order.div(tokens.shape[2], rounding_mode="floor")

    def total(self, hypotheses: Hypotheses) -> Tensor:
        """The score that a lattice gives it. It compares texts of any lengths."""
        return self._earned(hypotheses) - self.options.word_penalty * hypotheses.words

    def promised(self, hypotheses: Hypotheses) -> Tensor:
        return gain_scale(self.options) * hypotheses.promise

    def context(self, hypotheses: Hypotheses) -> Tensor:
        """A hash that is equal for hypotheses whose futures are taken to be the same."""
        key = combine(hypotheses.word.key(), hypotheses.closes.long())
        # "well-known" and "well known" go on in written forms that cannot follow each other.
        key = combine(key, (hypotheses.closes & hypotheses.has_space).long())
        for word in hypotheses.recent.unbind(-1):
            key = combine(key, word)
        for guide, states in zip(self.guides, hypotheses.states, strict=True):
            key = combine(key, guide.merge_key(states))
        return key

    def _earned(self, hypotheses: Hypotheses) -> Tensor:
        acoustic = self.options.acoustic_scale * hypotheses.acoustic
        return acoustic + gain_scale(self.options) * hypotheses.gain

    def _priority(self, extended: Hypotheses) -> Tensor:
        """All have as many tokens, so the word penalty is left out."""
        earned = self._earned(extended)
        priority = earned + self.promised(extended)
        if self.guides and self.options.beam > 1:
            # Promises may all be broken, so they must not push out the best that needs none.
            priority.scatter_(1, earned.argmax(1, keepdim=True), math.inf)
        return priority

    def _tokens_to_try(self, log_probs: Tensor) -> tuple[Tensor, Tensor]:
        """Their log-probabilities and ids, each [utterances, hypotheses, tried]."""
        for guide in self.guides:
            if guide.tokens is not None:
                return log_probs[..., guide.tokens], guide.tokens.expand(*log_probs.shape[:2], -1)
        least = _TOKENS_TRIED_WITH_GUIDES if self.guides else _TOKENS_TRIED
        count = min(max(least, 2 * int(self.options.beam)), log_probs.shape[2])
        scores, tokens = log_probs.topk(count)
        return scores, tokens

    def _extend(
        self, beam: Hypotheses, tokens: Tensor, scores: Tensor, focus: Tensor
    ) -> Hypotheses:
        """The result's tensors are [utterances, hypotheses, tried, ...]."""
        old = each(lambda x: x[:, :, None], beam)
        spelling, is_end = take(self.spellings, tokens), tokens == self.end
        word, begins = old.word.then(spelling)
        closes = (begins | is_end) & old.word.exists
        is_fresh = torch.where(begins, focus > old.frontier, old.is_fresh)

        gain, promise, states = old.gain.expand_as(scores), torch.zeros_like(scores), []
        for guide, before in zip(self.guides, old.states, strict=True):
            word_gain, after = guide.score(before, old.word.letters)
            now = torch.where(closes[..., None], after, before)
            # The open word may be whole already, or the beginning of a longer one.
            hope = guide.score(now, word.letters)[0].maximum(guide.promise(now, word.with_marks))
            if not guide.is_strict:
                # Gains would pay the model for saying favoured words again and again.
                word_gain = word_gain.masked_fill(~old.is_fresh, 0)
                hope = hope.masked_fill(~is_fresh, 0)
            gain = gain + torch.where(closes, word_gain, 0.0)
            gain = gain + torch.where(is_end, guide.finish(now), 0.0)
            promise = promise + torch.where(word.exists & ~is_end, hope, 0.0)
            states.append(now)
        is_forbidden = (gain + promise).isinf()
        if any(guide.is_strict for guide in self.guides):
            # A row of marks would put off for ever a word that the model does not like.
            follows_mark = ~self.spellings.has_letters[old.token] & (old.token != self.end)
            is_forbidden |= follows_mark & ~spelling.has_letters & ~is_end

        shifted = torch.cat([old.recent[..., 1:], old.word.letters.value[..., None]], -1)
        return Hypotheses(
            token=tokens,
            token_score=scores,
            acoustic=(old.acoustic + scores).masked_fill(is_forbidden, -math.inf),
            gain=gain.masked_fill(is_forbidden, 0),
            promise=promise.masked_fill(is_forbidden, 0),
            words=old.words + begins,
            word=word,
            closes=closes,
            is_end=is_end,
            has_space=spelling.has_space,
            frontier=torch.where(begins, old.frontier.maximum(focus), old.frontier),
            is_fresh=is_fresh,
            recent=torch.where(closes[..., None], shifted, old.recent),
            states=tuple(states),
        )

    def _with_timely_ends(self, extended: Hypotheses) -> Hypotheses:
        """The model alone decides where a text may end, and where it must."""
        scores, is_end, margin = extended.acoustic, extended.is_end, self.options.end_beam
        is_early = is_end & (scores < scores.amax(2, keepdim=True) - margin)
        end_scores = scores.masked_fill(~is_end, -math.inf).amax(2, keepdim=True)
        return extended.without(is_early | (scores < end_scores - margin))
