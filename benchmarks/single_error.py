"""Figure 2 of Demuynck et al. (2006) as a transducer, to be composed explicitly."""

import math

import torch

from latgen.fsa import Fsa
from latgen.lattice import Lattice
from latgen.robust.errors import ErrorModel
from latgen.robust.rules import with_transducer

CORRECT, AFTER_ERROR, FINAL = range(3)


def with_single_errors(phones: Lattice, errors: ErrorModel, blank: int) -> Lattice:
    """Lattices from `as_tokens`, with an arc for every isolated error."""
    tokens = [token for token in range(len(errors.phones)) if token != blank]
    arcs = [(state, FINAL, -1, -1, 0.0) for state in (CORRECT, AFTER_ERROR)]
    arcs += [
        (state, CORRECT, x + 1, x + 1, 0.0) for state in (CORRECT, AFTER_ERROR) for x in tokens
    ]
    pairs = [(heard, said) for heard in [*tokens, -1] for said in [*tokens, -1] if heard != said]
    arcs += [(CORRECT, AFTER_ERROR, a + 1, b + 1, -float(errors.costs[b, a])) for a, b in pairs]
    sources, destinations, inputs, outputs, scores = map(torch.tensor, zip(*arcs, strict=True))
    fsa, order = Fsa.from_arcs(torch.tensor([3]), sources, destinations, inputs)
    return with_transducer(phones, fsa, outputs[order], scores[order], math.inf)
