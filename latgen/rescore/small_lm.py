"""Rescoring with an n-gram that may know only a small domain's words."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from latgen.fsa.fsa import FINAL_LABEL
from latgen.lattice import Lattice
from latgen.lm import NGram
from latgen.lm.ngram import without_unknown
from latgen.lm.scorer import ids_in_any_case
from latgen.rescore.rescorer import Rescorer

_log = logging.getLogger(__name__)

_SMALL_COVERAGE = 0.5  # of the lattices' different words
_LEAST_WEIGHT, _MOST_WEIGHT = 0.05, 0.95


class NGramRescorer(Rescorer):
    """If the n-gram knows only some of the first lattices' words, it does not replace their LM but
    is interpolated with it, at the weight that suits their best paths. Given options stay."""

    def __init__(self, lm: NGram, *, name: str, **options: Any) -> None:
        super().__init__(lm, name=name, **options)
        self._given = options

    def forward(self, lattice: Lattice, recordings: Sequence[str] | None = None) -> Lattice:
        if lattice.num_arcs and not self._is_checked:
            self._suit_coverage(lattice)
        return super().forward(lattice, recordings)

    def _suit_coverage(self, lattice: Lattice) -> None:
        assert isinstance(self.lm, NGram)
        labels = lattice.fsa.labels.unique().tolist()
        words = [lattice.words[label] for label in labels if label > 0]
        known = sum(ids_in_any_case(self.lm, words)[1])
        if not 0 < known < _SMALL_COVERAGE * len(words):  # one that knows none is refused
            return
        # A small LM's <unk> is likely, and every word that the LM lacks would get all of it.
        lm = without_unknown(self.lm)
        fitted = replace(self.options, interpolation="linear", weight=_fitted_weight(lattice, lm))
        self.options = replace(fitted, **self._given)
        if self.options.interpolation == "linear" and self.options.weight < 1:
            object.__setattr__(self, "lm", lm)  # which a Rescorer refuses its users
            self._placed = None
        self._is_checked = True
        _log.warning(
            f"{self._name} knows only {known:,} of the lattices' {len(words):,} words; it is mixed"
            f" with their own LM ({self.options.interpolation}, at a weight of"
            f" {self.options.weight:.2g}). It would gain more in the first pass; see lm mix"
        )


def _fitted_weight(lattice: Lattice, lm: NGram) -> float:
    from latgen.lm.mixing import fit_weights, word_probabilities  # numba is slow to import

    paths, sentences, old = lattice.best_path(), [], []
    for member in range(len(paths)):
        arcs = paths[member].arcs
        labels = lattice.fsa.labels[arcs]
        if len(labels) and labels[-1] == FINAL_LABEL:
            words = [lattice.words[label] for label in labels.tolist() if label > 0]
            sentences.append([lm.words[i] for i in ids_in_any_case(lm, words)[0].tolist()])
            old += lattice.lm[arcs][labels != 0].exp().tolist()
    weight = fit_weights(np.stack([np.array(old), word_probabilities(lm, sentences)]))[1]
    return float(np.clip(weight, _LEAST_WEIGHT, _MOST_WEIGHT))
