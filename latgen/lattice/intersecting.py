"""Intersects lattices with a grammar, or with other lattices of the same utterances."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Protocol, runtime_checkable

import torch
from torch import Tensor

from latgen.errors import InputError, examples
from latgen.fsa.fsa import Fsa, through
from latgen.fsa.intersection import Product, product_of
from latgen.lattice.added_scores import with_added_scores
from latgen.lattice.base import AnyLattice, LatticeBase
from latgen.lm.word_forms import fold_case


@runtime_checkable
class WordGrammar(Protocol):
    """What is needed of `latgen.graph.grammar.Grammar`."""

    @property
    def words(self) -> tuple[str, ...]: ...

    def without_epsilons(self) -> tuple[Fsa, Tensor]: ...


def intersect(lattice: AnyLattice, other: LatticeBase | WordGrammar, weight: float) -> AnyLattice:
    if not 0 <= weight < math.inf:
        raise ValueError(f"the weight must be 0 or more, not {weight}")
    if isinstance(other, LatticeBase):
        if other.word_boundary != lattice.word_boundary:
            raise InputError("lattices of words and lattices of tokens cannot be intersected")
        fsa, scores, partners = other.fsa, other.arc_scores(), _partners(lattice, other)
    elif isinstance(other, WordGrammar):
        if lattice.word_boundary is not None:
            raise InputError("lattices made with no lexicon hold tokens, so no grammar fits them")
        (fsa, scores), partners = other.without_epsilons(), None
        scores = scores.double() * lattice.scales.lm_scale
    else:
        raise TypeError(f"expected a Lattice or a grammar, not {type(other).__name__}")
    numbers: dict[str, int] = {}
    product = product_of(
        _by_spelling(lattice.fsa, lattice.words, numbers),
        _by_spelling(fsa.to(lattice.device), other.words, numbers),
        partners,
    )
    common = _carried_over(lattice, product)
    if not weight:
        return common
    return with_added_scores(common, weight * through(scores.to(lattice.device), product.b_arcs))


def _partners(lattice: LatticeBase, other: LatticeBase) -> Tensor | None:
    """For each utterance, the place of its ID in `other`; None if the places are the same."""
    if lattice.ids == other.ids:
        return None
    places = {name: place for place, name in enumerate(other.ids)}
    if len(places) < len(other):
        raise InputError("the other lattices repeat an ID, so they cannot be paired by ID")
    if missing := [name for name in lattice.ids if name not in places]:
        raise InputError(f"the other lattices have no utterance {examples(missing)}")
    chosen = [places[name] for name in lattice.ids]
    return torch.tensor(chosen, dtype=torch.int64, device=lattice.device)


def _by_spelling(fsa: Fsa, words: Sequence[str], numbers: dict[str, int]) -> Fsa:
    """With one label for each word, whatever its case. `numbers` gains the words that it lacks."""
    labels = [0, *(numbers.setdefault(fold_case(word), len(numbers) + 1) for word in words[1:])]
    return fsa.relabelled(torch.tensor(labels, device=fsa.device)[fsa.labels.long()])


def _carried_over(lattice: AnyLattice, product: Product) -> AnyLattice:
    """Where only the other side moved, the arc is an epsilon with no score and no duration."""
    fsa = product.fsa.relabelled(through(lattice.fsa.labels, product.a_arcs))
    is_still = product.a_arcs < 0
    frames, state_frames, alignment = lattice.frames, lattice.state_frames, lattice.alignment
    if frames is not None and state_frames is not None:
        state_frames = state_frames[product.a_states]
        frames = torch.where(
            is_still[:, None], state_frames[fsa.ends[0], None], frames[product.a_arcs]
        )
    if alignment is not None:
        padded = replace(alignment, splits=torch.cat([alignment.splits, alignment.splits[-1:]]))
        alignment = padded.select(product.a_arcs.masked_fill(is_still, lattice.num_arcs))
    return replace(
        lattice,
        fsa=fsa,
        acoustic=through(lattice.acoustic, product.a_arcs),
        lm=through(lattice.lm, product.a_arcs),
        frames=frames,
        state_frames=state_frames,
        alignment=alignment,
        attributes={name: through(x, product.a_arcs) for name, x in lattice.attributes.items()},
    )
