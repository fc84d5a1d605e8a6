"""Exact rescoring: with an n-gram, whose states split the lattice's, and with a grammar."""

from dataclasses import replace

import torch

from latgen.fsa import intersect, top_sort
from latgen.fsa.fsa import through
from latgen.graph.grammar import Grammar
from latgen.lattice.base import PRONUNCIATION, SPELLING
from latgen.lattice.determinizing import without_epsilons
from latgen.lattice.lattice import Lattice
from latgen.lm import NGram
from latgen.lm.expansion import apply_ngram
from latgen.lm.ngram import flat_ngram_over
from latgen.rescore.arc_scorer import ArcScorer
from latgen.rescore.options import RescoreOptions


def rescore_exactly(
    lattice: Lattice, lm: NGram, options: RescoreOptions, most_arcs: int
) -> Lattice | None:
    """None if that takes more than `most_arcs`."""
    scorer = ArcScorer(lattice, lm, options)
    try:
        fsa, state_map, arc_map, scores = apply_ngram(lattice.fsa, scorer.words, lm, most_arcs)
    except OverflowError:
        return None
    return replace(lattice.mapped(fsa, state_map, arc_map), lm=scorer.mixed(scores, arc_map))


def with_old_lm_apart(lattice: Lattice, old: NGram) -> Lattice:
    """Marks all of `lm` but this model's own scores as the part that rescoring keeps.

    In a Kaldi lattice those are transition and pronunciation scores, and weight that was pushed.
    """
    scorer = ArcScorer(lattice, old, RescoreOptions())
    fsa, state_map, arc_map, scores = apply_ngram(lattice.fsa, scorer.words, old)
    if scorer.lifts is not None:
        scores = scores + scorer.lifts[arc_map]
    split = lattice.mapped(fsa, state_map, arc_map)
    rest = split.lm - scores - split.attributes.get(SPELLING, 0)
    return replace(split, attributes={**split.attributes, PRONUNCIATION: rest})


def rescore_with_grammar(lattice: Lattice, grammar: Grammar, options: RescoreOptions) -> Lattice:
    """Only the paths that the grammar accepts remain, each with its best score in the grammar."""
    lattice, names = without_epsilons(lattice), flat_ngram_over(grammar.words[1:])
    rules, rule_scores = grammar.without_epsilons()
    rules = rules.relabelled(names.word_ids(grammar.words)[rules.labels.long()]).to(lattice.device)
    scorer = ArcScorer(lattice, names, options)
    product, arc_map, rule_map = intersect(lattice.fsa.relabelled(scorer.words), rules)
    product, _, kept = top_sort(product.relabelled(lattice.fsa.labels[arc_map]))
    arc_map, state_map = (
        arc_map[kept],
        torch.zeros(product.num_states, dtype=torch.int64, device=lattice.device),
    )
    state_map[product.ends[0]], state_map[product.ends[1]] = (
        old[arc_map] for old in lattice.fsa.ends
    )
    scores = through(rule_scores.to(lattice.device), rule_map[kept])
    return replace(lattice.mapped(product, state_map, arc_map), lm=scorer.mixed(scores, arc_map))
