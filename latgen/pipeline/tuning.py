"""Chooses the LM scale and the word penalty on held-out speech."""

from collections.abc import Sequence
from itertools import product

import numpy as np
from torch import Tensor

from latgen.graph import Graph
from latgen.lattice import Lattice, Scales
from latgen.pipeline.scoring import Transcripts, count_errors
from latgen.search import Decoder

_ROUNDS = 2  # a lattice is only fair to scales near those that it was made with
_SCALE_STEPS, _PENALTY_STEPS = np.arange(-4, 5) * 0.1, np.arange(-4, 5) * 0.5


def tune_scales(graph: Graph, scores: Sequence[Tensor], references: Transcripts) -> Scales:
    """`scores`, each [frames, tokens], are in the order of `references`."""
    scales = Scales()
    for _ in range(_ROUNDS):
        decoder = Decoder(graph, **vars(scales))
        scales = _best_nearby(decoder(scores, ids=list(references)), references)
    return scales


def _best_nearby(lattice: Lattice, references: Transcripts) -> Scales:
    """The grid point with the fewest errors, counting its neighbours' too, to ignore flukes."""
    centre = lattice.scales
    grid = [
        Scales(1.0, round(max(centre.lm_scale + a, 0.1), 2), round(centre.word_penalty + b, 2))
        for a, b in product(_SCALE_STEPS.tolist(), _PENALTY_STEPS.tolist())
    ]

    def errors(scales: Scales) -> int:
        texts = lattice.with_scales(**vars(scales)).best_path().texts
        return count_errors(
            references, dict(zip(lattice.ids, map(str.split, texts), strict=True))
        ).errors

    table = np.reshape([errors(scales) for scales in grid], (len(_SCALE_STEPS), -1))
    around = np.lib.stride_tricks.sliding_window_view(np.pad(table, 1, "edge"), (3, 3))
    totals = (around.sum((2, 3)) + 3 * table).ravel()
    distances = [
        abs(x.lm_scale - centre.lm_scale) + abs(x.word_penalty - centre.word_penalty) for x in grid
    ]
    return grid[np.lexsort((distances, totals))[0]]
