"""A new LM's scores for a lattice's arcs, mixed with the lattice's own."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from latgen.errors import InputError, examples
from latgen.fsa.fsa import FINAL_LABEL
from latgen.lattice.base import PRONUNCIATION, SPELLING, UNKNOWN_FLOOR
from latgen.lattice.lattice import Lattice
from latgen.lm.interpolation import mix
from latgen.lm.ngram import UNKNOWN_NAMES, NGram
from latgen.lm.scorer import Scorer, ids_in_any_case, score_prefixes
from latgen.rescore.options import RescoreOptions

_LEAST_COVERAGE, _FEWEST_TO_JUDGE = 0.5, 5


def _words_of(lattice: Lattice) -> tuple[list[str], Tensor]:
    """The distinct words on its arcs, after epsilon, and each arc's place among them."""
    labels = torch.cat([lattice.fsa.labels.new_zeros(1), lattice.fsa.labels.clamp(min=0)])
    present, places = labels.unique(return_inverse=True)
    return [lattice.words[label] for label in present.tolist()], places[1:]


def check_coverage(lattice: Lattice, lm: Scorer, name: str) -> None:
    words = [word for word in _words_of(lattice)[0][1:] if word[:1] not in "<[!"]
    unknown = [
        word
        for word, is_known in zip(words, ids_in_any_case(lm, words)[1], strict=True)
        if not is_known
    ]
    is_judged = len(words) >= _FEWEST_TO_JUDGE or len(unknown) == len(words) > 1
    if is_judged and len(unknown) > (1 - _LEAST_COVERAGE) * len(words):
        known = len(words) - len(unknown)
        hint = "; these are ids, so give --words" if all(map(str.isdigit, unknown)) else ""
        raise InputError(
            f"{name} knows only {known:,} of the lattices' {len(words):,} words"
            f" ({known / len(words):.0%}); it lacks {examples(unknown)}{hint}"
        )


@dataclass(eq=False)
class ArcScorer:
    lattice: Lattice
    lm: Scorer
    options: RescoreOptions

    @cached_property
    def _looked_up(self) -> tuple[Tensor, Tensor]:
        """Each arc's word in the LM, and whether the LM has it."""
        names, places = _words_of(self.lattice)
        ids, is_known = ids_in_any_case(self.lm, names[1:])
        ids = torch.cat([ids.new_zeros(1), ids]).to(places.device)
        return ids[places], torch.tensor([True, *is_known]).to(places.device)[places]

    @cached_property
    def words(self) -> Tensor:
        """Each arc's word in the LM."""
        (ids, is_known), spellings = self._looked_up, self.lattice.attributes.get(SPELLING)
        if spellings is None:
            return ids
        # The spelling's score says which unknown word it is, so the LM must not guess that too.
        unknown = self.lm.word_ids(UNKNOWN_NAMES[:1]).to(ids)
        return torch.where(is_known | (spellings == 0), ids, unknown)

    @cached_property
    def kept(self) -> Tensor | None:
        """The part of each arc's `lm` that is not mixed with the new LM's score. A spelling's score
        is kept only if that LM lacks the word too."""
        attributes = self.lattice.attributes
        if SPELLING not in attributes:
            return attributes.get(PRONUNCIATION)
        is_known = self._looked_up[1]
        return attributes[SPELLING].masked_fill(is_known, 0) + attributes.get(PRONUNCIATION, 0)

    @cached_property
    def lifts(self) -> Tensor | None:
        """What each arc adds to an n-gram's own score, since few were trained on `<unk>`."""
        floors = self.lattice.attributes.get(UNKNOWN_FLOOR)
        if floors is None or not isinstance(self.lm, NGram):
            return None
        lifts = (floors - self.lm.unigrams[self.lm.unknown_id]).clamp(min=0)
        return lifts.masked_fill((floors == 0) | self._looked_up[1], 0)

    def start(self, contexts: Sequence[Sequence[str]] | None = None) -> Tensor:
        """Each utterance's first state, after the words of its context."""
        if not contexts or not any(contexts):
            return self.lm.start_utterances(self.lattice.ids).to(self.lattice.device)
        return score_prefixes(self.lm, contexts)[1].to(self.lattice.device)

    def score(self, states: Tensor, arcs: Tensor) -> tuple[Tensor, Tensor]:
        """The LM's states before some arcs [n] -> the arcs' new `lm` [n], and the states after."""
        labels, states = self.lattice.fsa.labels[arcs], states.clone()
        scores, is_word, is_end = (
            torch.zeros(len(arcs), device=arcs.device),
            labels > 0,
            labels == FINAL_LABEL,
        )
        if is_end.any():
            scores[is_end] = self.lm.finish(states[is_end]).to(scores)
        if is_word.any():
            found, after = self.lm.score(states[is_word], self.words[arcs[is_word]])
            scores[is_word], states[is_word] = found.to(scores), after.to(states)
        if scores.isnan().any():
            raise InputError("the LM gave a score that is NaN")
        return self.mixed(scores, arcs), states

    def mixed(self, scores: Tensor, arcs: Tensor) -> Tensor:
        """The LM's own scores of some arcs -> their new `lm`."""
        lattice, options = self.lattice, self.options
        old, rest = lattice.lm[arcs], self.kept
        kept = 0 if rest is None else rest[arcs]
        scores = scores.clamp(min=-1e4).to(old)  # an impossible word must not leave a lattice empty
        if self.lifts is not None:
            scores = scores + self.lifts[arcs]
        new = mix(old - kept, scores, options.weight, options.interpolation) + kept
        is_unmixed = options.interpolation == "linear" and options.weight < 1
        return torch.where(lattice.fsa.labels[arcs] == 0, old, new) if is_unmixed else new
