"""Shortest distances, best paths and posteriors of top-sorted automata.

`scores` are natural logs [arcs], higher is better. Results are float64.
"""

from typing import Any, Literal

import torch
from torch import Tensor

from latgen.fsa import kernels
from latgen.fsa.fsa import Fsa, splits_of, sum_rows

Semiring = Literal["tropical", "log"]


def _is_log(semiring: Semiring) -> bool:
    if semiring not in ("tropical", "log"):
        raise ValueError(f"the semiring must be 'tropical' or 'log', not {semiring!r}")
    return semiring == "log"


def shortest_distance(
    fsa: Fsa, scores: Tensor, semiring: Semiring = "tropical", *, to_end: bool = False
) -> Tensor:
    """The best or the summed score from the start to each state, or from each to the end;
    [states], with no gradient."""
    distances = scores.new_empty(fsa.num_states, dtype=torch.float64)
    kernel = kernels.backward if to_end else kernels.forward
    kernels.sweep(kernel, fsa, scores.double(), _is_log(semiring), distances)
    return distances


def _at_starts(fsa: Fsa, to_end: Tensor) -> Tensor:
    padded = torch.cat([to_end, to_end.new_zeros(1)])[fsa.state_splits[:-1].long()]
    return padded.masked_fill(fsa.state_splits.diff() < 2, -torch.inf)


def best_paths(fsa: Fsa, scores: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The paths' splits [batch + 1], their arcs in order, and their scores [batch], which have
    gradients. An automaton with no path gets no arcs and -inf. Ties go to the earlier arc."""
    scores = scores.double()
    to_end = shortest_distance(fsa, scores, to_end=True)
    taken = torch.full_like(to_end, -1, dtype=torch.int32)
    lengths = taken.new_empty(len(fsa))
    kernels.sweep(kernels.follow_best, fsa, scores, to_end, taken, lengths)
    splits, arcs = splits_of(lengths), taken[taken >= 0].long()
    if not scores.requires_grad:
        return splits, arcs, _at_starts(fsa, to_end)
    return splits, arcs, sum_rows(scores[arcs], splits).masked_fill(lengths == 0, -torch.inf)


def arc_losses(fsa: Fsa, scores: Tensor) -> Tensor:
    """How far the best path through each arc is below the best path; [arcs], with no gradient."""
    scores = scores.detach().double()
    to_end, lost = shortest_distance(fsa, scores, to_end=True), scores.new_empty(len(scores))
    kernels.sweep(kernels.losses, fsa, scores, to_end, torch.full_like(to_end, torch.inf), lost)
    return lost


def total_scores(fsa: Fsa, scores: Tensor, semiring: Semiring = "log") -> Tensor:
    """Each automaton's best or summed score [batch], with gradients."""
    if _is_log(semiring):
        return _LogTotals.apply(scores.double(), fsa)
    return best_paths(fsa, scores)[2]


def arc_posteriors(fsa: Fsa, scores: Tensor) -> Tensor:
    """Each arc's share of its automaton's paths [arcs], with gradients."""
    return _Posteriors.apply(scores.double(), fsa)


def expected_sums(fsa: Fsa, shares: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """Arcs' posteriors and values -> the values' mean sum up to each state, and from it on."""
    visits, before, after = shares.new_zeros(3, fsa.num_states)
    kernels.sweep(
        kernels.covariances,
        fsa,
        shares,
        values.double(),
        visits,
        before,
        after,
        torch.empty_like(shares),
    )
    return before / visits.clamp(min=1e-300), after


class _LogTotals(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, scores: Tensor, fsa: Fsa) -> Tensor:
        context.fsa = fsa
        context.save_for_backward(scores)
        return _at_starts(fsa, shortest_distance(fsa, scores, "log", to_end=True))

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None]:
        fsa = context.fsa
        return arc_posteriors(fsa, *context.saved_tensors) * gradient[fsa.owners], None


class _Posteriors(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, scores: Tensor, fsa: Fsa) -> Tensor:
        to_end = shortest_distance(fsa, scores, "log", to_end=True)
        shares = scores.new_zeros(len(scores))
        kernels.sweep(kernels.posteriors, fsa, scores, to_end, torch.zeros_like(to_end), shares)
        context.fsa = fsa
        context.save_for_backward(shares)
        return shares

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None]:
        (shares,), fsa = context.saved_tensors, context.fsa
        scratch, result = shares.new_zeros(3, fsa.num_states), torch.zeros_like(shares)
        kernels.sweep(kernels.covariances, fsa, shares, gradient, *scratch, result)
        return result, None
