"""A batch of word lattices."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from latgen.errors import InputError
from latgen.fsa.best_path import best_paths
from latgen.fsa.fsa import Fsa, check_splits, select_rows
from latgen.lattice.paths import Paths
from latgen.lattice.scales import Scales


@dataclass(frozen=True, eq=False)
class Alignment:
    """The tokens on each arc: `spans[splits[arc]:splits[arc + 1]]`, in order.

    `spans` is int32 [n, 3]: (token, start frame, end frame). Every frame between an arc's two
    states that no span covers is `blank`.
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

    acoustic, lm: float32 [arcs], unscaled natural logs. `lm` is the whole graph score, and the
        arcs into the final state carry that of the sentence's end.
    ids: each utterance's name.
    partial: whether it stopped mid-word, so that each path's last word is a guess.
    frames: int32 [arcs, 2], from the first token of the arc's word to just past its last.
    state_frames: int32 [states]. An arc's acoustic score covers the frames between its two
        states: the word, and the pause after it.
    word_boundary: None if labels are words. After a search with no lexicon they are tokens, which
        paths join into words; this is the text in them that parts words.
    Lattices from elsewhere may lack the times and the alignment.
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
        fsa, state_map, arc_map = self.fsa.select(chosen)
        return replace(
            self,
            fsa=fsa,
            acoustic=self.acoustic[arc_map],
            lm=self.lm[arc_map],
            ids=tuple(self.ids[i] for i in members),
            partial=tuple(self.partial[i] for i in members),
            frames=None if self.frames is None else self.frames[arc_map],
            state_frames=None if self.state_frames is None else self.state_frames[state_map],
            alignment=self.alignment and self.alignment.select(arc_map),
        )

    @property
    def num_arcs(self) -> int:
        return len(self.acoustic)

    @property
    def device(self) -> torch.device:
        return self.acoustic.device

    def to(self, device: torch.device | str) -> "Lattice":
        movable = Tensor | Fsa | Alignment
        moved = {name: x.to(device) for name, x in vars(self).items() if isinstance(x, movable)}
        return replace(self, **moved)  # type: ignore[arg-type]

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
        return Paths(self, *best_paths(self.fsa, self.arc_scores()))

    def oracle_path(self, references: Sequence[str], *, case_sensitive: bool = False) -> Paths:
        """Each lattice's path with the fewest word errors; of several, the best scoring."""
        from latgen.lattice.oracle import oracle_paths  # numba is slow to import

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
        self.fsa.check()
        arcs, states = len(self.fsa.arcs), len(self.fsa.arc_splits) - 1
        shapes = {
            "acoustic": (arcs,),
            "lm": (arcs,),
            "frames": (arcs, 2),
            "state_frames": (states,),
        }
        for name, shape in shapes.items():
            if getattr(self, name) is not None and getattr(self, name).shape != shape:
                raise ValueError(f"{name} must have the shape {list(shape)}")
        if not len(self.ids) == len(self.partial) == len(self):
            raise ValueError("every lattice needs one id and one partial flag")
        if (self.fsa.labels >= len(self.words)).any():
            raise ValueError("a label is not among the words")
        if self.alignment:
            check_splits("alignment splits", self.alignment.splits, len(self.alignment.spans))
            if len(self.alignment.splits) != arcs + 1:
                raise ValueError("the alignment must have one row per arc")
