"""A batch of confusion networks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import torch
from torch import Tensor

from latgen.consensus.word_posteriors import WordPosteriors
from latgen.fsa.fsa import FINAL_LABEL, Fsa, on_host, rows_of, splits_of, sum_rows
from latgen.lattice import Alternative, Lattice, Paths, drawing
from latgen.lattice.paths import members_of, word_places
from latgen.lattice.times import rising_frames
from latgen.lm.ngram import EPSILON
from latgen.text.scripts import join_words

_MOST_ALTERNATIVES, _LEAST_ALTERNATIVE = 5, 0.01


@dataclass(frozen=True)
class SlotWord:
    """Times are in seconds, where the lattice knows them. In a sentence they never overlap."""

    text: str
    start: float | None
    end: float | None
    confidence: float
    alternatives: tuple[Alternative, ...]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ConfusionNetwork:
    """`_slot_splits` [batch + 1] gives each utterance's slots, and `_entry_splits` [slots + 1] each
    slot's entries, likeliest first. Their `_posteriors` sum to 1, and the label 0 is no word.

    _frames: int32 [entries, 2], those of each word's likeliest arc.
    chunks: [slots], the predefined chunk that each lies in, if chunks were given.
    _arc_entries: [arcs], the entry that each arc of the lattice went into, or -1.
    """

    _slot_splits: Tensor
    _entry_splits: Tensor
    _labels: Tensor
    _posteriors: Tensor
    words: tuple[str, ...]
    ids: tuple[str, ...]
    _frames: Tensor | None = None
    _frame_seconds: float | None = None
    _word_boundary: str | None = None
    chunks: Tensor | None = None
    _arc_entries: Tensor | None = None
    _word_posteriors: WordPosteriors | None = None  # if the labels are tokens

    def __len__(self) -> int:
        return len(self.ids)

    def __repr__(self) -> str:
        return f"ConfusionNetwork(utterances={len(self)}, entries={len(self._labels)})"

    @cached_property
    def _on_host(self) -> list[Tensor]:
        return on_host(self._slot_splits, self._entry_splits, self._labels, self._posteriors)

    @cached_property
    def slots(self) -> list[list[list[Alternative]]]:
        """Each utterance's slots, each with its words. No word is the empty text."""
        slot_splits, entry_splits, labels, posteriors = (x.tolist() for x in self._on_host)
        texts = [self.words[label] if label else "" for label in labels]
        entries = list(map(Alternative, texts, posteriors))
        slots = [entries[first:end] for first, end in pairwise(entry_splits)]
        return [slots[first:end] for first, end in pairwise(slot_splits)]

    @property
    def texts(self) -> list[str]:
        """The consensus: each slot's likeliest word."""
        join = join_words if self._word_boundary else " ".join
        return [join(word.text for word in words) for words in self.consensus()]

    def consensus(self) -> list[list[SlotWord]]:
        """Each slot's likeliest word, with its posterior as its confidence."""
        paths = self.to_lattice().best_path()
        return self._spoken(paths, paths.arcs - rows_of(paths.splits))

    def along(self, paths: Paths) -> list[list[SlotWord]]:
        """The words of paths through the lattice that this was made from, with their slots'."""
        if self._arc_entries is None or len(self._arc_entries) != paths.lattice.num_arcs:
            raise ValueError("the paths are not of the lattice that this network was made from")
        return self._spoken(paths, self._arc_entries[paths.arcs])

    def _spoken(self, paths: Paths, entries: Tensor) -> list[list[SlotWord]]:
        """`entries` are those of the paths' arcs. A word of tokens has the posterior of all its
        spellings. If the lattice has no such word, or no times, it is as sure as its least."""
        slots, chosen = [slot for own in self.slots for slot in own], entries.tolist()
        entry_splits = self._on_host[1]
        owners, bounds = rows_of(entry_splits).tolist(), entry_splits.tolist()
        sentences = []
        for member, spelled, timed in zip(
            members_of(paths), word_places(paths), paths.words, strict=True
        ):
            words = []
            for places, word, times in zip(
                spelled, timed, _in_turn([(x.start, x.end) for x in timed]), strict=True
            ):
                own = [
                    slots[owners[chosen[i]]][chosen[i] - bounds[owners[chosen[i]]]] for i in places
                ]
                rivals = [] if self._word_boundary else slots[owners[chosen[places[0]]]]
                others = [x for x in rivals if x is not own[0]]
                confidence = min(x.posterior for x in own)
                if self._word_posteriors:
                    frames = word.start_frame or 0, word.end_frame or 0
                    heard = self._word_posteriors.during(member, *frames)
                    if word.text in heard:
                        confidence = heard.pop(word.text)
                        others = [Alternative(*entry) for entry in heard.items()]
                others = [x for x in others if x.posterior >= _LEAST_ALTERNATIVE]
                words.append(
                    SlotWord(word.text, *times, confidence, tuple(others[:_MOST_ALTERNATIVES]))
                )
            sentences.append(words)
        return sentences

    def prune(self, *, posterior: float = 0.0, rank: int | None = None) -> "ConfusionNetwork":
        """Only entries of at least that `posterior`, among their slot's `rank` likeliest. A slot
        keeps its likeliest in any case, and still sums to 1."""
        slots = rows_of(self._entry_splits)
        ranks = torch.arange(len(slots), device=slots.device) - self._entry_splits[slots]
        kept = (ranks == 0) | ((self._posteriors >= posterior) & (ranks < (rank or len(slots))))
        splits = splits_of(kept)[self._entry_splits.long()]
        return replace(
            self,
            _entry_splits=splits,
            _labels=self._labels[kept],
            _posteriors=self._posteriors[kept]
            / sum_rows(self._posteriors[kept], splits)[slots[kept]],
            _frames=None if self._frames is None else self._frames[kept],
            _arc_entries=None,
        )

    def to_lattice(self) -> Lattice:
        """A state between slots and an arc for each entry, whose `lm` is its log posterior."""
        slots = rows_of(self._entry_splits)
        members = torch.arange(len(self), device=self._labels.device)
        sources = torch.cat(
            [slots + 2 * rows_of(self._slot_splits)[slots], self._slot_splits[1:] + 2 * members]
        )
        labels = torch.cat([self._labels, torch.full_like(members, FINAL_LABEL).int()])
        fsa, order = Fsa.from_arcs(self._slot_splits.diff() + 2, sources, sources + 1, labels)
        lm = torch.cat(
            [self._posteriors.clamp(min=1e-300).log(), self._posteriors.new_zeros(len(self))]
        )[order]
        frames = state_frames = None
        if self._frames is not None:
            frames = torch.cat([self._frames, self._frames.new_zeros(len(self), 2)])[order]
            ends = frames.new_zeros(fsa.num_states).scatter_reduce_(
                0, fsa.ends[1], frames[:, 1], "amax"
            )
            state_frames = rising_frames(fsa, ends)
        return Lattice(
            fsa=fsa,
            acoustic=torch.zeros_like(lm),
            lm=lm,
            words=self.words,
            ids=self.ids,
            partial=(False,) * len(self),
            frames=frames,
            state_frames=state_frames,
            frame_seconds=self._frame_seconds,
            word_boundary=self._word_boundary,
        )

    def to_dot(self, member: int = 0) -> str:
        """One utterance for Graphviz."""
        return self.to_lattice().to_dot(member)

    def to_svg(self, member: int = 0) -> str:
        """One utterance's slots as columns, on a time axis if it has times."""
        return drawing.network_svg(self.to_lattice()[member])

    def _repr_svg_(self) -> str | None:
        return self.to_svg() if len(self) else None


def has_frames(network: ConfusionNetwork) -> bool:
    return network._frames is not None


def entry_seconds(network: ConfusionNetwork) -> list[tuple[float, float]] | None:
    """The start and the length of each entry of each slot, if they are known in seconds."""
    length = network._frame_seconds
    if network._frames is None or not length:
        return None
    return [(start * length, (end - start) * length) for start, end in network._frames.tolist()]


def network_of_slots(
    name: str,
    slots: Sequence[Sequence[Alternative]],
    frames: Sequence[Sequence[int]] | None,
    frame_seconds: float,
) -> ConfusionNetwork:
    """A batch of one, from what `slots` gives. `frames` are each entry's start and end."""
    entries = [entry for slot in slots for entry in slot]
    texts = dict.fromkeys(["", *(entry.text for entry in entries)])
    labels = {text: label for label, text in enumerate(texts)}
    return ConfusionNetwork(
        _slot_splits=splits_of(torch.tensor([len(slots)])),
        _entry_splits=splits_of(torch.tensor([len(slot) for slot in slots], dtype=torch.int64)),
        _labels=torch.tensor([labels[entry.text] for entry in entries], dtype=torch.int32),
        _posteriors=torch.tensor([entry.posterior for entry in entries], dtype=torch.float64),
        words=tuple(text or EPSILON for text in texts),
        ids=(name,),
        _frames=None if frames is None else torch.tensor(frames, dtype=torch.int32),
        _frame_seconds=None if frames is None else frame_seconds,
    )


Times = tuple[float | None, float | None]


def _in_turn(spans: Sequence[Times]) -> list[Times]:
    """Words from different paths may overlap. Each is cut where the next starts, or half way."""
    ordered: list[Times] = []
    for start, end in spans:
        if start is not None and end is not None and ordered:
            earlier_start, earlier_end = (x or 0.0 for x in ordered[-1])
            if start < earlier_end:
                start = round(
                    min(
                        max(start, (earlier_start + min(earlier_end, end)) / 2, earlier_start),
                        earlier_end,
                    ),
                    3,
                )
                ordered[-1], end = (earlier_start, start), max(start, end)
        ordered.append((start, end))
    return ordered
