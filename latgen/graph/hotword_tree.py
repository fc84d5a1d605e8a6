"""Lays a tree of boosted phrases out beside a graph's own states, as its hub's fallback."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch

from latgen.fsa.fsa import to_numpy
from latgen.graph import layout
from latgen.graph.graph import Graph
from latgen.graph.layout import BEGINS_WORD, BETWEEN_WORDS, INSIDE_WORD, ROLE_BITS, ROLE_MASK
from latgen.graph.openfst import FlatFst
from latgen.graph.recovery import hub_of
from latgen.graph.tables import laid_out
from latgen.graph.variants import token_variants, with_variants
from latgen.text.scripts import uses_spaces
from latgen.vocabulary import kinds
from latgen.vocabulary.spelling import Spellings

# A boost beyond this waits for the phrase's end, or the ordinary words would fall out of the beam.
EARLY_BOOST = 6.0

_Arc = tuple[int, int, int, int, float]  # source, destination, symbol, label and score


@dataclass(eq=False)
class Branch:
    """After some labels of a phrase. `credit` is the boost so far, and `boost` a whole phrase's."""

    credit: float = 0.0
    boost: float | None = None
    ends_word: bool = False  # whether the boost is only for a word that ends here
    after: dict[int, "Branch"] = field(default_factory=dict)

    def add(self, lead: list[int], labels: list[int], boost: float, ends_word: bool) -> None:
        """The labels of the `lead` come first, and gain nothing."""
        branch = self
        for label in lead:
            branch = branch.after.setdefault(label, Branch())
        for count, label in enumerate(labels, 1):
            branch = branch.after.setdefault(label, Branch())
            branch.credit = max(branch.credit, min(boost * count / len(labels), EARLY_BOOST))
        branch.boost, branch.ends_word = max(branch.boost or 0.0, boost), ends_word


def with_tree(
    graph: Graph, root: Branch, spellings: Mapping[int, Spellings], lead: Sequence[int]
) -> Graph:
    """`spellings` are those of the tree's labels. No `lead` is needed at the utterance's start."""
    tree, start = _Tree(graph, spellings), graph._start
    states_of = tree.grow(root)
    if lead and lead[0] in root.after:
        start = tree.add_start(states_of[root.after[lead[0]]])

    columns = list(map(np.array, zip(*tree.arcs, strict=True)))
    columns[0] -= graph.num_states
    variants = token_variants(graph.tokens, graph.vocabulary.folds_tokens)
    flat = FlatFst(0, np.array(tree.finals, np.float32), *columns)
    states, arcs = laid_out(with_variants(flat, variants))
    states[:, layout.FIRST_ARC] += graph.num_arcs
    arcs[arcs[:, layout.NEXT_ARC] != layout.NO_ARC, layout.NEXT_ARC] += graph.num_arcs
    states = torch.cat([graph._states, states.to(graph.device)])
    states[tree.hub, layout.FALLBACK], states[tree.hub, layout.FALLBACK_SCORE] = tree.root, 0
    arcs = torch.cat([graph._arcs, arcs.to(graph.device)])
    return replace(graph, _start=start, _states=states, _arcs=arcs)


class _Tree:
    """Its states are numbered after the graph's. An arc with the symbol 0 is a fallback."""

    def __init__(self, graph: Graph, spellings: Mapping[int, Spellings]) -> None:
        self._graph, self._spellings, self.hub = graph, spellings, hub_of(graph)
        self.arcs: list[_Arc] = []
        self.finals: list[float] = []
        self.root = self._new_state()

        bounds = [
            *graph._states[self.hub : self.hub + 2, layout.FIRST_ARC].tolist(),
            graph.num_arcs,
        ]
        self._hub_arcs = to_numpy(graph._arcs[bounds[0] : bounds[1]])
        self._final = self._final_of(self.hub)
        self._fillers = self._filler_scores()
        self._way_out = self._way_to(self.hub, self._final)
        self._word_end = self._add_word_end()

    def grow(self, root: Branch) -> dict[Branch, int]:
        """Adds all phrases. Returns the state at which each inner branch's next label begins."""
        states_of, waiting = {root: self.root}, [root]
        while waiting:
            branch = waiting.pop()
            exits: list[tuple[tuple[int, ...], int, int, float]] = []
            prefixes: dict[tuple[int, ...], float] = {}
            for label, after in branch.after.items():
                targets = [] if after.boost is None else [self._phrase_end(after, after.boost)]
                if after.after:
                    waiting.append(after)
                    states_of[after] = inner = self._new_state()
                    self.arcs += [(inner, inner, x, 0, score) for x, score in self._fillers.items()]
                    targets.append((self._way_to(inner), after.credit))
                gain = after.credit - branch.credit
                for tokens, score in self._spellings[label]:
                    exits += [(tokens, label, x, score + own - branch.credit) for x, own in targets]
                    for size in range(1, len(tokens)):  # the boost comes token by token
                        early = min(score + gain * size / len(tokens), 0)
                        prefixes[tokens[:size]] = max(early, prefixes.get(tokens[:size], early))
            self._add_spellings(states_of[branch], prefixes, exits)
        return states_of

    def add_start(self, like: int) -> int:
        """A new start state, which has the arcs of this state as well as the old start's."""
        start = self._new_state(self._final_of(self._graph._start))
        self.arcs += [(start, *arc[1:]) for arc in self.arcs if arc[0] == like]
        self.arcs.append((start, self._graph._start, 0, 0, 0.0))
        return start

    def _add_spellings(
        self,
        state: int,
        prefixes: dict[tuple[int, ...], float],
        exits: list[tuple[tuple[int, ...], int, int, float]],
    ) -> None:
        """A tree of tokens. Scores are totals from `state`, and an exit is a whole spelling with
        its label, its destination and its score."""
        nodes = {(): state} | {prefix: self._new_state() for prefix in prefixes}
        inside = [(prefix, 0, nodes[prefix], score) for prefix, score in prefixes.items()]
        for tokens, label, destination, score in [*inside, *exits]:
            before = tokens[:-1]
            symbol = tokens[-1] << ROLE_BITS | (INSIDE_WORD if before else BEGINS_WORD)
            self.arcs.append(
                (nodes[before], destination, symbol, label, score - prefixes.get(before, 0))
            )

    def _phrase_end(self, branch: Branch, boost: float) -> tuple[int, float]:
        """Where a whole phrase leads, and how much of its boost it has by then."""
        if self._word_end is None or not branch.ends_word:
            return self._way_out, boost
        rest = boost - branch.credit
        state = self._new_state(self._final + rest)
        self.arcs.append((state, self._word_end, 0, 0, rest))
        return state, branch.credit

    def _add_word_end(self) -> int | None:
        """Where labels are tokens, the next one may go on with a phrase's last word. This state is
        like the hub, but takes only tokens that do not."""
        tokens = self._graph.tokens
        is_marked = tokens.separators or (tokens.are_pieces and not tokens.mark_word_ends)
        if not (self._graph.vocabulary.joins_labels and is_marked):
            return None
        state, scores = self._new_state(), self._hub_arcs.view(np.float32)[:, layout.SCORE]
        columns = self._hub_arcs[:, [layout.DESTINATION, layout.SYMBOL, layout.WORD]].tolist()
        for (destination, symbol, label), score in zip(columns, scores.tolist(), strict=True):
            token = symbol >> ROLE_BITS
            first = tokens.pieces[token].decode(errors="replace")[:1]
            goes_on = (first.isalnum() or first == "\ufffd") and uses_spaces(first)
            if not goes_on and token not in tokens.separators[1:]:
                self.arcs.append((state, destination, symbol, label, score))
        self.arcs.append((state, self.root, 0, 0, 0.0))
        return state

    def _filler_scores(self) -> dict[int, float]:
        """By symbol, those of what may stand between words. Variants are added later."""
        tokens = self._graph.tokens
        marks = set(tokens.punctuation if self._graph.vocabulary.reads_marks else ())
        return {
            symbol: -kinds.PUNCTUATION_COST if symbol >> ROLE_BITS in marks else 0.0
            for symbol in self._hub_arcs[:, layout.SYMBOL].tolist()
            if symbol & ROLE_MASK == BETWEEN_WORDS
            and symbol >> ROLE_BITS not in tokens.separators[1:]
        }

    def _way_to(self, state: int, final: float = -math.inf) -> int:
        """Where a word ends if the next one begins at this state."""
        separator = self._graph.vocabulary.separator
        if separator is None:
            return state
        before = self._new_state(final)
        for symbol, score in self._fillers.items():
            destination = state if symbol >> ROLE_BITS == separator else before
            self.arcs.append((before, destination, symbol, 0, score))
        return before

    def _final_of(self, state: int) -> float:
        return float(self._graph._states.view(torch.float32)[state, layout.FINAL])

    def _new_state(self, final: float = -math.inf) -> int:
        self.finals.append(final)
        return self._graph.num_states + len(self.finals) - 1
