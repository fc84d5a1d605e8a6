"""The second pass's settings."""

from dataclasses import dataclass
from typing import Literal, get_args

from latgen import defaults
from latgen.lm.interpolation import Interpolation, check_mixing

Method = Literal["exact", "push-forward", "replacement", "traceback", "nbest"]
LookAhead = Literal["best", "sum", "none"]


@dataclass(frozen=True)
class RescoreOptions:
    """method: "exact" splits states as an n-gram needs. "push-forward" gives only the best path,
        and is the quickest. "replacement" keeps the lattice's arcs. "traceback" keeps its paths,
        on more arcs, and has push-forward's best path. "nbest" rescores the `paths` best.
    weight: the new LM's, against the lattice's own LM scores. 1 takes those out.
    beam: how far below the best a hypothesis may be. Wider is slower and more accurate. Against
        the best at its own state, it halves with each last word that the two share.
    look_ahead: what the beam counts of the lattice's scores still to come: those of the best path,
        the sum over all paths, or none. With none, only hypotheses of one time are compared.
    max_hypotheses: the most that a lattice state keeps. More is slower and more accurate.
    order: hypotheses at a state that end in the same `order` - 1 words are recombined.
    max_megabytes: for the hypotheses and the LM's states together.
    None turns a limit off.
    """

    method: Method = "traceback"
    weight: float = 0.5
    interpolation: Interpolation = "log-linear"
    beam: float | None = defaults.RESCORE_BEAM
    look_ahead: LookAhead = "best"
    max_hypotheses: int | None = defaults.RESCORE_HYPOTHESES
    order: int | None = defaults.RESCORE_ORDER
    paths: int = defaults.RESCORE_PATHS
    max_megabytes: float = defaults.RESCORE_MEGABYTES

    def __post_init__(self) -> None:
        check_mixing(self.weight, self.interpolation)
        for name, kind in (("method", Method), ("look_ahead", LookAhead)):
            if getattr(self, name) not in get_args(kind):
                raise ValueError(
                    f"{name} must be one of {get_args(kind)}, not {getattr(self, name)!r}"
                )
        for name in ("beam", "max_hypotheses", "order", "paths", "max_megabytes"):
            if getattr(self, name) is not None and not getattr(self, name) > 0:
                raise ValueError(f"{name} must be positive, not {getattr(self, name)}")
