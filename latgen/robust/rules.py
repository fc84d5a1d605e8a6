"""Pronunciation rules, applied backwards: to what was heard, to give what the lexicon has."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from latgen.errors import InputError
from latgen.fsa import Fsa, compose, top_sort
from latgen.fsa.fsa import FINAL_LABEL, rows_of, through
from latgen.lattice import Lattice
from latgen.lattice.determinizing import without_epsilons
from latgen.vocabulary.rules import Rule

_MOST_GROWTH = 30  # times the arcs


def _transducer(rules: Sequence[Rule], num_tokens: int) -> tuple[Fsa, Tensor, Tensor]:
    """From what is heard to what was said. Each rule is a loop that reads its contexts too."""
    arcs = [(0, 0, token + 1, token + 1, 0.0) for token in range(num_tokens)]
    states = 1
    for rule in rules:
        size = max(len(rule.heard), len(rule.said))
        heard, said = (
            [x + 1 for x in side] + [0] * (size - len(side)) for side in (rule.heard, rule.said)
        )
        left, right = (
            [[(x + 1, x + 1) for x in own] for own in side] for side in (rule.left, rule.right)
        )
        steps = [*left, *([pair] for pair in zip(heard, said, strict=True)), *right]
        path = [0, *range(states, states + len(steps) - 1), 0]
        states += len(steps) - 1
        for i, pairs in enumerate(steps):
            arcs += [
                (path[i], path[i + 1], *pair, math.log(rule.probability) * (i == 0))
                for pair in pairs
            ]
    *columns, scores = map(
        torch.tensor, zip(*arcs, (0, states, FINAL_LABEL, FINAL_LABEL, 0.0), strict=True)
    )
    fsa, order = Fsa.from_arcs(torch.tensor([states + 1]), columns[0], columns[1], columns[2])
    return fsa, columns[3][order], scores[order]


def with_rules(lattice: Lattice, rules: Sequence[Rule]) -> Lattice:
    """Lattices from `as_tokens` gain the phones that the rules could have turned into theirs."""
    transducer = _transducer(rules, len(lattice.words) - 1)
    return with_transducer(lattice, *transducer, _MOST_GROWTH)


def with_transducer(
    lattice: Lattice, fsa: Fsa, outputs: Tensor, scores: Tensor, most_growth: float
) -> Lattice:
    """The transducer's outputs for the lattice's paths, with its scores added to the acoustic
    ones."""
    fsa = fsa.to(lattice.device)
    outputs = outputs.to(lattice.device)
    scores = scores.to(lattice.device)
    old = lattice.fsa
    product, arc_map, rule_map = compose(old, old.labels, fsa)
    if len(arc_map) > most_growth * max(lattice.num_arcs, 100):
        raise InputError(
            f"the rules make a lattice over {most_growth} times larger; give them narrower contexts"
        )
    product, _, kept = top_sort(product.relabelled(outputs[rule_map]))
    arc_map, rule_map = arc_map[kept], rule_map[kept]

    # Each new state stands at an old one. Sorting by those keeps the order of time.
    sources, destinations = product.ends
    places = old.state_splits[rows_of(product.state_splits)].long()
    places[destinations[arc_map >= 0]] = old.ends[1][arc_map[arc_map >= 0]]
    while (places[sources] > places[destinations]).any():
        places = places.scatter_reduce(0, destinations, places[sources], "amax")
    state_map, moved = places.sort(stable=True)
    numbers = moved.argsort()
    ordered, order = Fsa.from_arcs(
        product.state_splits.diff(), numbers[sources], numbers[destinations], product.labels
    )
    arc_map, is_added = arc_map[order], arc_map[order] < 0
    nearest = torch.where(is_added, old.arc_splits[state_map[ordered.ends[0]]].long(), arc_map)
    result = lattice.mapped(ordered, state_map, nearest)
    acoustic = (
        through(lattice.acoustic, arc_map) + scores[rule_map[order]] / lattice.scales.acoustic_scale
    )
    frames = (
        None
        if result.frames is None
        else torch.where(is_added[:, None], result.frames[:, :1], result.frames)
    )
    return without_epsilons(replace(result, acoustic=acoustic, frames=frames))
