"""Takes parts of recordings through the encoder and the search, a batch at a time."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from latgen import progress
from latgen.families.attention.model import AttentionModel
from latgen.families.attention.parts import Part, Segment, cut_for_skipped_speech, frame_at
from latgen.graph.hotwords import Phrases
from latgen.lattice import Lattice
from latgen.lattice.combining import concatenate
from latgen.lattice.joining import join_segments
from latgen.lattice.times import within_segments, within_speech
from latgen.search.attention_decoder import AttentionDecoder
from latgen.stopwatch import Stopwatch

_MOST_SPLITS = 3  # in a row, of a part whose speech is skipped


@dataclass(eq=False)
class Recordings:
    """Some recordings on their way through a model. `ids` are their names."""

    model: AttentionModel
    decoder: AttentionDecoder
    ids: Sequence[str]
    hotwords: Phrases
    watch: Stopwatch
    _starts: dict[int, tuple[int, ...]] = field(default_factory=dict)  # with each one's language

    def search(self, segments: Sequence[Segment]) -> Lattice:
        """Each segment's lattice, under its recording's name."""
        # Greedy search must stay transformers' own, and a grammar's sentence must stay whole.
        may_split = self.decoder.options.beam > 1 and self.decoder.grammar is None
        return self._search_segments(segments, _MOST_SPLITS if may_split else 0)

    def _search_segments(self, segments: Sequence[Segment], splits: int) -> Lattice:
        parts = [segment.part for segment in segments]
        speech = [part.speech_frames(self.model) for part in parts]
        lattice = within_speech(self._search_parts(parts), speech)
        if splits:
            lattice = self._with_skipped_speech(lattice, parts, splits)
        times = [(segment.delay, segment.frames) for segment in segments]
        delays, lengths = torch.tensor(times, dtype=torch.int32, device=lattice.device).T
        return within_segments(lattice, delays, lengths)

    def _with_skipped_speech(self, lattice: Lattice, parts: Sequence[Part], splits: int) -> Lattice:
        """A part whose words leave out some of its speech is heard again, in two pieces."""
        halves: list[Segment] = []
        order = list(range(len(parts)))
        for i, (part, words) in enumerate(zip(parts, lattice.best_path().words, strict=True)):
            if (cut := cut_for_skipped_speech(part, words)) is not None:
                order[i] = len(parts) + len(halves) // 2
                before = frame_at(self.model, cut)
                after = self.model.frames_of(len(part.samples)) - before
                halves.append(Segment(part.between(self.model, 0, cut), 0, before))
                halves.append(Segment(part.between(self.model, cut, len(part.chances)), 0, after))
        if not halves:
            return lattice
        again = self._search_segments(halves, splits - 1)
        joined = join_segments(again, [2] * (len(halves) // 2), again.ids[::2])
        return concatenate([lattice, joined])[order]

    def _search_parts(self, parts: Sequence[Part]) -> Lattice:
        counts = Counter(part.recording for part in parts)
        # Parts of like lengths end at about the same step.
        order = sorted(range(len(parts)), key=lambda i: -len(parts[i].samples))
        size = self.model.parts_at_once(self.decoder.device)
        lattices = []
        for first in range(0, len(order), size):
            batch = [parts[i] for i in order[first : first + size]]
            lattices.append(self._search_batch(batch, counts))
            progress.advance(len(batch) / len(parts))
        return concatenate(lattices)[torch.tensor(order).argsort().tolist()]

    def _search_batch(self, batch: Sequence[Part], counts: Counter[int]) -> Lattice:
        """`counts` say how many parts each recording has."""
        model, start = self.model, self.decoder.start
        with self.watch("acoustic model"):
            encoded = [self._encode(part.samples) for part in batch]
        with self.watch("first pass"):
            for part, frames in zip(batch, encoded, strict=True):
                # A recording's longest part comes first, and decides the language of all.
                if counts[part.recording] > 1 and part.recording not in self._starts:
                    self._starts[part.recording] = model.start_for(frames, start)
            lengths = [model.frames_of(len(part.samples)) for part in batch]
            return self.decoder(
                encoded,
                list(map(min, lengths, map(len, encoded))),
                ids=[self.ids[part.recording] for part in batch],
                hotwords=self.hotwords,
                starts=[self._starts.get(part.recording, start) for part in batch],
            )

    def _encode(self, samples: Tensor) -> Tensor:
        if not len(samples):
            return samples.new_zeros(0, 0)
        return self.model([samples.to(self.decoder.device)])[0]
