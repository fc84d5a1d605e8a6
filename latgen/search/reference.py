"""The search in plain Python, to be read. The tests hold the kernels to it.

Objective: among all word sequences W, and all ways A to lay their tokens on the frames, find the
best, and all that come within `lattice_beam` of it, under

    acoustic_scale * log p(A | audio) + lm_scale * log p(W) - word_penalty * len(W).

The graph spells words and gives each its unigram score; the n-gram is applied on the fly. Following
Hori et al. (2004), the Viterbi search runs over the small graph alone. Each of its hypotheses
carries a list of co-hypotheses, one for each LM state. Inside a word, all of them gain the same
score, so they cost nothing until a word is output or two paths meet. Following Ljolje et al.
(1999), every link is recorded, not only the best, and the lattice is read from them at the end.

For each frame:

1. Prune the hypotheses to `max_active`.
2. Extend each by a blank, by its last token again, and by each arc of its graph state.
3. Where the arc outputs a word, apply the LM to each co-hypothesis.
4. Record the link.
5. Merge the links into each (graph state, token), and apply the beam.

And after the last frame:

6. Trace the links back, keep what is within the lattice beam, and join it into word arcs.

`search/ctc/serial.py` takes the same steps. It is faster by integer scores, by lists that
hypotheses share, by a look-ahead, and by limits on the co-hypotheses.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from latgen.graph import layout
from latgen.graph.graph import Graph
from latgen.lm.ngram import START_STATE, flat_ngram
from latgen.search.core.options import SearchOptions


class Arc(NamedTuple):
    token: int
    destination: int
    word: int  # 0 on all but one of a word's arcs
    score: float
    begins_word: bool


@dataclass(eq=False)
class Cohypothesis:
    """The paths that reach one hypothesis in one LM state. Kaldi calls this a token."""

    frame: int  # how many frames they have read
    lm_state: int
    score: float = -math.inf  # of the best of them
    links: list["Link"] = field(default_factory=list)
    extra_cost: float = math.inf  # how far the best whole path through here is from the best


class Link(NamedTuple):
    source: Cohypothesis
    gain: float  # what it adds to a path's score
    word: int
    begins_word: bool


class WordArc(NamedTuple):
    """It spans a word and the pause after it. An arc with no `end` finishes the sentence."""

    start: Cohypothesis
    end: Cohypothesis | None
    word: int
    score: float


# A hypothesis is a key (graph state, last token), and its co-hypotheses by LM state.
Hypotheses = dict[tuple[int, int], dict[int, Cohypothesis]]


class ReferenceSearch:
    """For CTC graphs on the CPU. The utterance must be able to end in a final state."""

    def __init__(self, graph: Graph, options: SearchOptions) -> None:
        self.graph, self.options, self.blank = graph, options, graph.tokens.blank
        self.lm = graph.lm or flat_ngram(graph.words, graph.device)
        self.arcs_from = cache(self._arcs_from)
        self.look_up = cache(self._look_up)

    def decode(self, log_probs: Tensor) -> list[WordArc]:
        """[frames, tokens] -> the lattice's arcs, earliest first."""
        start = Cohypothesis(frame=0, lm_state=START_STATE, score=0.0)
        hypotheses: Hypotheses = {(self.graph._start, self.blank): {START_STATE: start}}
        history = [hypotheses]
        for frame, token_scores in enumerate((self.options.acoustic_scale * log_probs).tolist()):
            hypotheses = self.read_frame(hypotheses, frame, token_scores)
            history.append(hypotheses)
        return self.trace_back(history)

    def read_frame(
        self, hypotheses: Hypotheses, frame: int, token_scores: list[float]
    ) -> Hypotheses:
        options = self.options
        # 1. Prune. A hypothesis is as good as its best co-hypothesis.
        ranked = sorted(hypotheses, key=lambda key: -best_score(hypotheses[key]))
        arrivals: Hypotheses = defaultdict(dict)
        for state, last_token in ranked[: options.max_active]:
            # 2. Extend.
            for arc in self.moves(state, last_token):
                shared_gain = token_scores[arc.token] + options.lm_scale * arc.score
                for source in hypotheses[state, last_token].values():
                    gain, lm_state = shared_gain, source.lm_state
                    # 3. Apply the LM, in place of the unigram score that the graph has given.
                    if arc.word:
                        correction, lm_state = self.look_up(lm_state, arc.word)
                        gain += options.lm_scale * correction - options.word_penalty
                    # 4. Record the link.
                    cohypotheses = arrivals[arc.destination, arc.token]
                    target = cohypotheses.setdefault(lm_state, Cohypothesis(frame + 1, lm_state))
                    target.links.append(Link(source, gain, arc.word, arc.begins_word))

        # 5. Merge: the best link gives a co-hypothesis its score. Then apply the beam.
        for target in each_cohypothesis(arrivals):
            target.score = max(link.source.score + link.gain for link in target.links)
        cutoff = max(map(best_score, arrivals.values())) - options.beam
        return {
            key: {lm_state: x for lm_state, x in cohypotheses.items() if x.score >= cutoff}
            for key, cohypotheses in arrivals.items()
            if best_score(cohypotheses) >= cutoff
        }

    def moves(self, state: int, last_token: int) -> Iterator[Arc]:
        """CTC's rules, which are not in the graph."""
        yield Arc(self.blank, state, 0, 0.0, False)
        if last_token != self.blank:
            yield Arc(last_token, state, 0, 0.0, False)
        # The same token twice in a row needs a blank between.
        yield from (arc for arc in self.arcs_from(state) if arc.token != last_token)

    def trace_back(self, history: list[Hypotheses]) -> list[WordArc]:
        """6. From the end backwards, as Kaldi's FinalizeDecoding, but with words on the arcs."""
        beam = self.options.lattice_beam
        endings = {
            x: self.options.lm_scale * self.final_score(state, x.lm_state)
            for (state, _), cohypotheses in history[-1].items()
            for x in cohypotheses.values()
        }
        best = max(x.score + ending for x, ending in endings.items())
        arcs = []
        for x, ending in endings.items():
            if ending > -math.inf and best - (x.score + ending) <= beam:
                x.extra_cost = best - (x.score + ending)
                arcs.append(WordArc(x, None, 0, ending))
        # A co-hypothesis becomes a lattice state once an arc starts there.
        for hypotheses in reversed(history[1:]):
            for end in each_cohypothesis(hypotheses):
                if end.extra_cost == math.inf:
                    continue
                for (start, word), score in words_ending_at(end).items():
                    extra_cost = end.extra_cost + end.score - (start.score + score)
                    if extra_cost <= beam:
                        start.extra_cost = min(start.extra_cost, extra_cost)
                        arcs.append(WordArc(start, end, word, score))
        return sorted(arcs, key=lambda arc: arc.start.frame)

    def final_score(self, state: int, lm_state: int) -> float:
        final = self.graph._states.view(torch.float32)[state, layout.FINAL]
        return float(final) + float(self.lm.finish(torch.tensor([lm_state])))

    def _look_up(self, lm_state: int, word: int) -> tuple[float, int]:
        """How much the LM's score differs from the word's unigram score, and the next LM state."""
        score, next_state = self.lm.score(torch.tensor([lm_state]), torch.tensor([word]))
        return float(score - self.lm.unigrams[word]), int(next_state)

    def _arcs_from(self, state: int) -> list[Arc]:
        """A state's own arcs, and those behind its fallback, which is an epsilon arc."""
        states, table = self.graph._states, self.graph._arcs
        bounds = [*states[:, layout.FIRST_ARC].tolist(), len(table)]
        arcs = [
            Arc(
                token=int(row[layout.SYMBOL]) >> layout.ROLE_BITS,
                destination=int(row[layout.DESTINATION]),
                word=int(row[layout.WORD]),
                score=float(row.view(torch.float32)[layout.SCORE]),
                begins_word=int(row[layout.SYMBOL]) & layout.ROLE_MASK == layout.BEGINS_WORD,
            )
            for row in table[bounds[state] : bounds[state + 1]]
        ]
        fallback = int(states[state, layout.FALLBACK])
        if fallback != layout.NO_STATE:
            weight = float(states.view(torch.float32)[state, layout.FALLBACK_SCORE])
            arcs += [arc._replace(score=arc.score + weight) for arc in self.arcs_from(fallback)]
        return arcs


def words_ending_at(end: Cohypothesis) -> dict[tuple[Cohypothesis, int], float]:
    """Follows links back to where a word begins. Returns the best score for each (start, word)."""
    found: dict[tuple[Cohypothesis, int], float] = defaultdict(lambda: -math.inf)
    frontier = {(end, 0): 0.0}
    while frontier:
        earlier: dict[tuple[Cohypothesis, int], float] = defaultdict(lambda: -math.inf)
        for (cohypothesis, word), score in frontier.items():
            for link in cohypothesis.links:
                # The first word's arc runs on through the silence before it.
                follows_a_word = link.begins_word and link.source.lm_state != START_STATE
                target = found if follows_a_word or link.source.frame == 0 else earlier
                key = link.source, link.word or word
                target[key] = max(target[key], score + link.gain)
        frontier = earlier
    return found


def best_score(cohypotheses: dict[int, Cohypothesis]) -> float:
    return max(x.score for x in cohypotheses.values())


def each_cohypothesis(hypotheses: Hypotheses) -> Iterator[Cohypothesis]:
    return (x for cohypotheses in hypotheses.values() for x in cohypotheses.values())
