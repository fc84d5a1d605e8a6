"""Word confidences from arc posteriors."""

from itertools import pairwise

import numpy as np

from latgen.fsa.distances import arc_posteriors
from latgen.lattice.paths import Paths


def word_confidences(paths: Paths) -> list[list[float]]:
    """For each of `paths.words`, the posterior of all arcs that have it at its middle frame
    (Wessel et al. 2001). A word joined from tokens gets the least of theirs."""
    lattice = paths.lattice
    if lattice.frames is None:
        raise ValueError("confidences need a lattice with times")
    posteriors = arc_posteriors(lattice.fsa, lattice.arc_scores()).cpu().numpy()
    labels, (starts, ends) = lattice.fsa.labels.cpu().numpy(), lattice.frames.cpu().numpy().T
    bounds = lattice.fsa.arc_splits[lattice.fsa.state_splits.long()].tolist()
    path_arcs, confidences = paths.arcs.cpu().numpy(), []
    for (first, end), spelled in zip(pairwise(bounds), paths.spelled, strict=True):
        rivals = first + labels[first:end].argsort(kind="stable")
        sorted_labels = labels[rivals]

        def posterior(
            arc: int, rivals: np.ndarray = rivals, keys: np.ndarray = sorted_labels
        ) -> float:
            same = rivals[slice(*keys.searchsorted([labels[arc], labels[arc] + 1]))]
            middle = (starts[arc] + ends[arc] - 1) // 2
            return min(
                1.0, float(posteriors[same] @ ((starts[same] <= middle) & (middle < ends[same])))
            )

        confidences.append([min(map(posterior, path_arcs[places])) for _, places in spelled])
    return confidences
