"""Takes recordings through the model, both passes and the confidences, a group at a time."""

import logging
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from latgen import progress
from latgen.consensus import Calibration, SlotWord
from latgen.consensus.confidences import with_confidences
from latgen.consensus.default_calibration import default_calibration
from latgen.consensus.pivot import confusion_network
from latgen.errors import InputError
from latgen.families.family import AnyDecoder, Family
from latgen.formats.audio.sources import Source, load_ahead
from latgen.graph.hotwords import Phrases
from latgen.lattice import Lattice, TimedWord, Transcript
from latgen.lattice.base import PRONUNCIATION
from latgen.lattice.joining import join_segments
from latgen.lattice.splitting import split_batch
from latgen.lattice.transcript import channel_id
from latgen.precision import mixed_precision
from latgen.stopwatch import Stopwatch

_log = logging.getLogger(__name__)

GROUP_SECONDS = 600.0  # of audio that goes through each stage together
_SEARCH_SHARE = 0.9  # of the time, roughly, for showing progress
_OUT_OF_MEMORY = re.compile(r"out of memory|(can't|failed to) allocate", re.IGNORECASE)
# The LSTM scores a word that it lacks lower than the first pass scores a new hotword, by this.
_NEW_HOTWORD_CREDIT = 2.5

Group = list[tuple[Source, Tensor]]  # recordings, each with its samples


@dataclass(frozen=True)
class Pipeline:
    """The fields are those of a `Recognizer`, and the `phrases` are one job's hotwords."""

    family: Family
    decoder: AnyDecoder
    phrases: Phrases
    rescorer: nn.Module | None
    scales: Mapping[str, float]
    calibration: Calibration | None
    uses_consensus: bool

    def load_groups(
        self, sources: list[Source], on_error: Callable[[InputError], object]
    ) -> Iterator[Group]:
        rate = self.family.model.sample_rate
        threads = self.decoder.threads or torch.get_num_threads()
        group: Group = []
        samples_in_group = 0
        for source, samples in load_ahead(sources, rate, threads, ahead=2 * threads):
            if isinstance(samples, InputError):
                on_error(samples)
                continue
            group.append((source, samples))
            samples_in_group += len(samples)
            if samples_in_group >= GROUP_SECONDS * rate:
                yield group
                group, samples_in_group = [], 0
        if group:
            yield group

    def recognize(
        self, group: Group, watch: Stopwatch, on_error: Callable[[Source, InputError], object]
    ) -> list[Transcript]:
        """A group that fails, or that needs too much memory, is tried again in halves."""
        try:
            with progress.job(len(group)):
                return self._recognize(group, watch)
        except InputError as error:
            cause = str(error)
        except (MemoryError, RuntimeError) as error:
            if not (isinstance(error, MemoryError) or _OUT_OF_MEMORY.search(str(error))):
                raise
            cause = "needs more memory than there is"
            if len(group) > 1:
                _log.warning(f"out of memory with {len(group):,} recordings; halving the batch")
        if len(group) == 1:
            on_error(group[0][0], InputError(cause, group[0][0].origin))
            return []
        halves = group[: len(group) // 2], group[len(group) // 2 :]
        return [done for half in halves for done in self.recognize(half, watch, on_error)]

    @torch.no_grad()
    def search(self, group: Group, watch: Stopwatch) -> tuple[Lattice, list[int]]:
        """The lattices of the recordings' parts, and how many each recording has."""
        recordings, ids = [samples for _, samples in group], [source.id for source, _ in group]
        with progress.stage(_SEARCH_SHARE):
            lattice, sizes = self.family.search(recordings, ids, self.decoder, self.phrases, watch)
        with watch("rescoring"):
            return self.rescore(lattice), sizes

    @torch.no_grad()
    def rescore(self, lattice: Lattice) -> Lattice:
        if self.rescorer is None:
            return lattice
        vocabulary, kept = self.decoder.graph.vocabulary, lattice.attributes.get(PRONUNCIATION)
        has_new_hotwords = self.family.needs_spellings and len(lattice.words) > len(
            vocabulary.words
        )
        if kept is not None and has_new_hotwords and not vocabulary.rewrites_words:
            kept = kept + _NEW_HOTWORD_CREDIT * (lattice.fsa.labels >= len(vocabulary.words))
            lattice = replace(lattice, attributes={**lattice.attributes, PRONUNCIATION: kept})
        with mixed_precision(lattice.device):
            return self.rescorer(lattice.with_scales(**self.scales))

    def transcripts(self, lattice: Lattice, durations: list[float]) -> list[Transcript]:
        """The last pass's lattices, and their audio's seconds -> words with confidences."""
        is_hmm = self.decoder.graph.has_topology  # it scores on another scale
        default = None if is_hmm else default_calibration(self.family.name, lattice)
        calibration = self.calibration or default
        best = lattice.best_path().as_written()
        scale = calibration.posterior_scale if calibration else None
        network = confusion_network(lattice, posterior_scale=scale, baseline=best)
        sentences = network.consensus() if self.uses_consensus else network.along(best)
        if calibration or not is_hmm:
            sentences = with_confidences(sentences, best, calibration)
        return [
            Transcript(
                id=own.ids[0],
                words=[_timed(word, duration) for word in words],
                duration=duration,
                lattice=own,
            )
            for own, duration, words in zip(split_batch(lattice), durations, sentences, strict=True)
        ]

    def _recognize(self, group: Group, watch: Stopwatch) -> list[Transcript]:
        parts, sizes = self.search(group, watch)
        with watch("confidences"):
            lattice = join_segments(parts, sizes, [channel_id(x.id, x.channel) for x, _ in group])
            rate = self.family.model.sample_rate
            done = self.transcripts(lattice, [len(samples) / rate for _, samples in group])
        return [
            replace(transcript, id=source.id, channel=source.channel)
            for transcript, (source, _) in zip(done, group, strict=True)
        ]


def _timed(word: SlotWord, duration: float) -> TimedWord:
    last = int(1000 * duration) / 1000  # the last frame may reach past the audio
    return TimedWord(
        word.text,
        min(word.start or 0.0, last),
        min(word.end or 0.0, last),
        round(word.confidence, 4),
        tuple(replace(x, posterior=round(x.posterior, 4)) for x in word.alternatives),
    )
