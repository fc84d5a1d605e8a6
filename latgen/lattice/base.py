"""The data of a batch of word lattices, for the modules that `Lattice`'s methods call."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self, TypeVar

import torch
from torch import Tensor

from latgen.fsa import distances, pruning
from latgen.fsa.fsa import Fsa, select_rows
from latgen.lattice.scales import Scales
from latgen.lm.ngram import are_tokens

PRONUNCIATION, SPELLING, UNKNOWN_FLOOR = "pronunciation", "spelling", "unknown_floor"
WRITTEN = "written"


@dataclass(frozen=True, eq=False)
class Alignment:
    """The tokens on each arc: `spans[splits[arc]:splits[arc + 1]]`, in order.

    `spans` is int32 [n, 3]: (token, start frame, end frame). Every frame between an arc's two
    states that no span covers is `blank`. `tokens` names them, unless it is empty.
    """

    splits: Tensor
    spans: Tensor
    tokens: tuple[str, ...]
    blank: int

    def to(self, device: torch.device | str) -> "Alignment":
        return replace(self, splits=self.splits.to(device), spans=self.spans.to(device))

    def select(self, arc_map: Tensor) -> "Alignment":
        splits, span_map = select_rows(self.splits, arc_map)
        return replace(self, splits=splits, spans=self.spans[span_map])


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LatticeBase:
    """The data of a `Lattice`, which documents it, and the operations that its methods build on."""

    fsa: Fsa
    acoustic: Tensor
    lm: Tensor
    words: tuple[str, ...]
    ids: tuple[str, ...]
    partial: tuple[bool, ...]
    scales: Scales = field(default_factory=Scales)
    frames: Tensor | None = None
    state_frames: Tensor | None = None
    frame_seconds: float | None = None
    alignment: Alignment | None = None
    word_boundary: str | None = None
    written_forms: tuple[str, ...] = ()
    posterior_scale: float | None = None
    attributes: Mapping[str, Tensor] = field(default_factory=dict)
    metadata: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.fsa)

    def __repr__(self) -> str:
        return f"Lattice(utterances={len(self)}, arcs={self.num_arcs}, device={self.device})"

    def __getitem__(self, index: int | slice | Sequence[int]) -> Self:
        """Some of the utterances, as a batch of their own."""
        everyone = range(len(self))
        if isinstance(index, slice):
            members = list(everyone[index])
        else:
            members = [everyone[i] for i in ([index] if isinstance(index, int) else index)]
        chosen = torch.tensor(members, dtype=torch.int64, device=self.device)
        return replace(
            self.mapped(*self.fsa.select(chosen)),
            ids=tuple(self.ids[i] for i in members),
            partial=tuple(self.partial[i] for i in members),
        )

    def mapped(self, fsa: Fsa, state_map: Tensor, arc_map: Tensor) -> Self:
        """The result of an operation of `latgen.fsa` on `self.fsa`, with the scores, the times and
        the other values carried over."""
        return replace(
            self,
            fsa=fsa,
            acoustic=self.acoustic[arc_map],
            lm=self.lm[arc_map],
            frames=None if self.frames is None else self.frames[arc_map],
            state_frames=None if self.state_frames is None else self.state_frames[state_map],
            alignment=self.alignment and self.alignment.select(arc_map),
            attributes={name: x[arc_map] for name, x in self.attributes.items()},
        )

    @property
    def num_arcs(self) -> int:
        return len(self.acoustic)

    @property
    def lengths(self) -> Tensor:
        """Each utterance's frames, [batch]; 0 where it has no states or no times."""
        if self.state_frames is None or not len(self.state_frames):
            return torch.zeros(len(self), dtype=torch.int32, device=self.device)
        splits = self.fsa.state_splits.long()
        return self.state_frames[splits[1:] - 1] * (splits.diff() > 0)

    @property
    def device(self) -> torch.device:
        return self.acoustic.device

    def to(self, device: torch.device | str) -> Self:
        movable = Tensor | Fsa | Alignment
        moved = {name: x.to(device) for name, x in vars(self).items() if isinstance(x, movable)}
        attributes = {name: x.to(device) for name, x in self.attributes.items()}
        return replace(self, attributes=attributes, **moved)  # type: ignore[arg-type]

    def with_scales(
        self,
        *,
        acoustic_scale: float | None = None,
        lm_scale: float | None = None,
        word_penalty: float | None = None,
    ) -> Self:
        """The same lattices, scored with other scales. None keeps a scale as it is."""
        given = dict(acoustic_scale=acoustic_scale, lm_scale=lm_scale, word_penalty=word_penalty)
        changes = {name: value for name, value in given.items() if value is not None}
        return replace(self, scales=replace(self.scales, **changes))

    def arc_scores(self) -> Tensor:
        """Each arc's score under `scales`, float64 [arcs]."""
        scores = self.acoustic.double() * self.scales.acoustic_scale
        scores = scores.add(self.lm, alpha=self.scales.lm_scale)
        if self.scales.word_penalty:
            scores = scores.sub((self.fsa.labels > 0).double(), alpha=self.scales.word_penalty)
        return scores

    def total_scores(self, semiring: distances.Semiring = "log") -> Tensor:
        """The log of the sum over each lattice's paths, or with "tropical" the best path's score;
        float64 [batch]. Gradients reach the decoder's `log_probs`."""
        return distances.total_scores(self.fsa, self.arc_scores(), semiring)

    def arc_posteriors(self, scale: float = 1.0) -> Tensor:
        """Each arc's probability, float64 [arcs], if a path's is exp(`scale` * its score), up to a
        factor. Gradients reach the decoder's `log_probs`."""
        return distances.arc_posteriors(self.fsa, scale * self.arc_scores())

    def prune(self, beam: float | Tensor) -> Self:
        """Only the arcs of paths within `beam` of the best. A tensor [batch] gives each its own."""
        return self.mapped(*pruning.prune(self.fsa, self.arc_scores(), beam))


AnyLattice = TypeVar("AnyLattice", bound=LatticeBase)


def holds_tokens(lattice: LatticeBase) -> bool:
    """Whether its words are the acoustic model's own tokens, as in a phone lattice."""
    return bool(lattice.alignment and are_tokens(lattice.words, lattice.alignment.tokens))
