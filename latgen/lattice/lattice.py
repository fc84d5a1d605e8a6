"""A batch of word lattices."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from latgen import defaults
from latgen.errors import InputError
from latgen.fsa import distances, pruning
from latgen.fsa.fsa import Fsa, select_rows
from latgen.lattice.checks import check_lattice
from latgen.lattice.paths import Paths
from latgen.lattice.scales import Scales
from latgen.lm.ngram import are_tokens

PRONUNCIATION = "pronunciation"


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
class Lattice:
    """Arcs are labelled with indexes into `words`; `words[0]` is epsilon.

    acoustic, lm: float32 or float64 [arcs], unscaled natural logs. `lm` is the whole graph score,
        and the arcs into the final state carry that of the sentence's end.
    ids: each utterance's name.
    partial: whether it stopped mid-word, so that each path's last word is a guess.
    frames: int32 [arcs, 2], from the first token of the arc's word to just past its last.
    state_frames: int32 [states]. An arc's acoustic score covers the frames between its two
        states: the word, and the pause after it.
    word_boundary: None if labels are words. After a search with no lexicon they are tokens, which
        paths join into words; this is the text in them that parts words.
    attributes: further values [arcs], which follow the arcs. "pronunciation" is the part of `lm`
        that is not the LM's, and that rescoring keeps.
    metadata: by ID, what else is known of an utterance, such as its speaker; values as in JSON.
    Lattices from elsewhere may lack the times and the alignment, and may have epsilon arcs.

    Methods import what needs numba only when called, since it is slow to import.
    """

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
    attributes: Mapping[str, Tensor] = field(default_factory=dict)
    metadata: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.fsa)

    def __repr__(self) -> str:
        return f"Lattice(utterances={len(self)}, arcs={self.num_arcs}, device={self.device})"

    def __getitem__(self, index: int | slice | Sequence[int]) -> "Lattice":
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

    def mapped(self, fsa: Fsa, state_map: Tensor, arc_map: Tensor) -> "Lattice":
        """The result of an operation on `self.fsa`, with the attributes carried over."""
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
    def holds_tokens(self) -> bool:
        """Whether its words are the acoustic model's own tokens, as in a phone lattice."""
        return bool(self.alignment and are_tokens(self.words, self.alignment.tokens))

    @property
    def device(self) -> torch.device:
        return self.acoustic.device

    def to(self, device: torch.device | str) -> "Lattice":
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
    ) -> "Lattice":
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

    def best_path(self) -> Paths:
        return Paths(self, *distances.best_paths(self.fsa, self.arc_scores()))

    def total_scores(self, semiring: distances.Semiring = "log") -> Tensor:
        """The log of the sum over each lattice's paths, or with "tropical" the best path's score;
        float64 [batch]. Gradients reach the decoder's `log_probs`."""
        return distances.total_scores(self.fsa, self.arc_scores(), semiring)

    def arc_posteriors(self, scale: float = 1.0) -> Tensor:
        """Each arc's probability, float64 [arcs], if a path's is exp(`scale` * its score), up to a
        factor. Gradients reach the decoder's `log_probs`."""
        return distances.arc_posteriors(self.fsa, scale * self.arc_scores())

    def prune(self, beam: float | Tensor) -> "Lattice":
        """Only the arcs of paths within `beam` of the best. A tensor [batch] gives each its own."""
        return self.mapped(*pruning.prune(self.fsa, self.arc_scores(), beam))

    def n_best(self, size: int) -> Paths:
        """Each lattice's `size` best paths with distinct words, best first, lattice by lattice."""
        from latgen.lattice.nbest import n_best

        return n_best(self, size)

    def determinize(
        self, beam: float = math.inf, *, max_megabytes: float = defaults.DETERMINIZE_MEGABYTES
    ) -> "Lattice":
        """One path for each word sequence within `beam`, with its best scores. A lattice that needs
        more memory gets a narrower beam, with a warning. Times become approximate, and the
        alignment and gradients are lost."""
        from latgen.lattice.determinizing import determinize

        return determinize(self, beam, max_megabytes)

    def expand(self, order: int) -> "Lattice":
        """The same paths, with states split so that each has one context of `order` - 1 words."""
        from latgen.lm.expansion import expand_context

        if order < 1:
            raise ValueError(f"order must be at least 1, not {order}")
        return self.mapped(*expand_context(self.fsa, order))

    @staticmethod
    def union(systems: Sequence["Lattice"], weights: Sequence[float] | None = None) -> "Lattice":
        """Several systems' lattices of the same utterances as one batch. Each system's paths sum
        to its share of the `weights`."""
        from latgen.lattice.combining import union

        return union(systems, weights)

    def to_dot(self, member: int = 0) -> str:
        """One utterance for Graphviz."""
        from latgen.lattice.drawing import dot

        return dot(self[member])

    def to_svg(self, member: int = 0) -> str:
        """One utterance's words on a time axis."""
        from latgen.lattice.drawing import lattice_svg

        return lattice_svg(self[member])

    def _repr_svg_(self) -> str | None:
        return self.to_svg() if len(self) else None

    def to_k2(self) -> Any:
        """A `k2.Fsa` of words, with the same arcs. Its `scores` are `arc_scores()`, and it has
        `acoustic`, `lm`, `start_frame` and `end_frame`. Gradients pass through."""
        from latgen.lattice.k2_lattices import to_k2

        return to_k2(self)

    @staticmethod
    def from_k2(fsa: Any, words: Sequence[str], ids: Sequence[str] | None = None) -> "Lattice":
        """From `to_k2`, or from k2's decoders: then `aux_labels` are the `words`' indexes, each
        arc is a frame, and `lm_scores` is the LM's part of the scores. Gradients pass through."""
        from latgen.lattice.k2_lattices import from_k2

        return from_k2(fsa, tuple(words), ids)

    def oracle_path(self, references: Sequence[str], *, case_sensitive: bool = False) -> Paths:
        """Each lattice's path with the fewest word errors; of several, the best scoring."""
        from latgen.lattice.oracle import oracle_paths

        if self.word_boundary is not None:
            raise InputError(
                "lattices made with no lexicon hold tokens, so they have no word oracle"
            )
        if len(references) != len(self):
            raise ValueError(f"{len(references)} references for {len(self)} lattices")
        fold = str if case_sensitive else str.casefold
        found = oracle_paths(self.fsa, self.arc_scores(), self.words, references, fold)
        return Paths(self, *found)

    def check(self) -> None:
        """Raise ValueError unless the parts fit together."""
        check_lattice(self)
