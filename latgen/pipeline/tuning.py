"""Chooses the prior's weight, the LM scale, the word penalty and the beam on held-out speech."""

from collections.abc import Sequence
from itertools import product

import numpy as np
from torch import Tensor

from latgen.graph import Graph
from latgen.lattice import Lattice, Scales
from latgen.metrics.word_errors import Transcripts, count_errors
from latgen.search import Decoder

_ROUNDS = 2  # a lattice is only fair to scales near those that it was made with
_PRIOR_SHARES, _ROUGH_SCALES = (0.0, 0.2, 0.4, 0.6, 0.8), (0.6, 0.8, 1.0, 1.2)
_BEAMS = (8.0, 9.0, 10.0, 11.0, 12.0, 13.0, 15.0)
_SEARCH_ERRORS = 0.01  # the share of further errors that a narrower beam may bring
_SCALE_STEPS, _PENALTY_STEPS = np.arange(-4, 5) * 0.1, np.arange(-4, 5) * 0.5


def tune_scales(graph: Graph, scores: Sequence[Tensor], references: Transcripts) -> Scales:
    """`scores`, each [frames, tokens], are in the order of `references`."""
    scales = Scales()
    for _ in range(_ROUNDS):
        decoder = Decoder(graph, **vars(scales))
        scales = _best_nearby(decoder(scores, ids=list(references)), references)
    return scales


def tune_prior(
    graph: Graph, scores: Sequence[Tensor], references: Transcripts, prior: Tensor
) -> float:
    """How much of the tokens' log `prior` [tokens] to take off their scores.

    CTC favours what was frequent in training, the blank above all, and the LM counts that again.
    """

    def errors(share: float) -> int:
        lattice = Decoder(graph, beam=_BEAMS[-3])(
            [x - share * prior for x in scores], ids=list(references)
        )
        return min(_errors(lattice.with_scales(lm_scale=x), references) for x in _ROUGH_SCALES)

    return min(_PRIOR_SHARES, key=errors)


def tune_beam(
    graph: Graph, scores: Sequence[Tensor], references: Transcripts, scales: Scales
) -> float:
    """The narrowest beam that is nearly as good as the widest."""

    def errors(beam: float) -> int:
        decoder = Decoder(graph, beam=beam, lattice_beam=0, **vars(scales))
        return _errors(decoder(scores, ids=list(references)), references)

    allowed = (1 + _SEARCH_ERRORS) * errors(_BEAMS[-1])
    return next((beam for beam in _BEAMS[:-1] if errors(beam) <= allowed), _BEAMS[-1])


def _errors(lattice: Lattice, references: Transcripts) -> int:
    heard = map(str.split, lattice.best_path().texts)
    return count_errors(references, dict(zip(lattice.ids, heard, strict=True))).errors


def _best_nearby(lattice: Lattice, references: Transcripts) -> Scales:
    """The grid point with the fewest errors, counting its neighbours' too, to ignore flukes."""
    centre = lattice.scales
    grid = [
        Scales(1.0, round(max(centre.lm_scale + a, 0.1), 2), round(centre.word_penalty + b, 2))
        for a, b in product(_SCALE_STEPS.tolist(), _PENALTY_STEPS.tolist())
    ]

    errors = [_errors(lattice.with_scales(**vars(scales)), references) for scales in grid]
    table = np.reshape(errors, (len(_SCALE_STEPS), -1))
    around = np.lib.stride_tricks.sliding_window_view(np.pad(table, 1, "edge"), (3, 3))
    totals = (around.sum((2, 3)) + 3 * table).ravel()
    distances = [
        abs(x.lm_scale - centre.lm_scale) + abs(x.word_penalty - centre.word_penalty) for x in grid
    ]
    return grid[np.lexsort((distances, totals))[0]]
