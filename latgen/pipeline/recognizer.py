"""Audio in, words out."""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import asdict, replace
from typing import Any

import torch
from torch import Tensor, nn

from latgen.acoustic.long_audio import cut_at_pauses, score_recordings
from latgen.acoustic.model import AcousticModel
from latgen.errors import InputError, StrPath, describe
from latgen.lattice import Lattice, TimedWord, Transcript
from latgen.lattice.confidence import word_confidences
from latgen.lattice.joining import join_segments
from latgen.lm import NGram
from latgen.pipeline.models import load_model
from latgen.pipeline.sources import Source, is_single, list_sources
from latgen.search import Decoder

_GROUP_SECONDS = 600.0  # of audio that goes through each stage together

_Loaded = tuple[Source, Tensor]


class Recognizer(nn.Module):
    """An acoustic model and a `decoder`. Make one with `load`; `.to(device)` moves both."""

    def __init__(self, acoustic: AcousticModel, decoder: Decoder) -> None:
        super().__init__()
        self.acoustic, self.decoder = acoustic, decoder
        decoder.options = replace(decoder.options, frame_seconds=acoustic.frame_seconds)

    @classmethod
    def load(
        cls,
        model: StrPath | None = None,
        *,
        lm: StrPath | NGram | None = None,
        lexicon: StrPath | None = None,
        unknown_penalty: float | None = None,
        tokens: StrPath | None = None,
        blank: str | int | None = None,
        sample_rate: int | None = None,
        **options: Any,
    ) -> "Recognizer":
        """The arguments are the flags of `latgen transcribe`; `options` go to the `Decoder`."""
        acoustic, graph, tuned = load_model(
            model, lm, lexicon, unknown_penalty, tokens, blank, sample_rate
        )
        return cls(acoustic, Decoder(graph, **(asdict(tuned) | options)))

    def transcribe(self, audio: Any, sample_rate: int | None = None) -> Any:
        """A file, an array with its `sample_rate` or a lhotse cut -> a `Transcript`.

        A folder, a list or a `CutSet` -> a list of them. Bad audio raises `InputError`.
        """
        transcripts = list(self.transcribe_each(audio, sample_rate))
        return transcripts[0] if is_single(audio) else transcripts

    def transcribe_each(
        self,
        audio: Any,
        sample_rate: int | None = None,
        *,
        on_error: Callable[[InputError], object] | None = None,
    ) -> Iterator[Transcript]:
        """Transcripts in the inputs' order, as they are ready. With `on_error`, a bad input's error
        goes there and the rest carry on."""
        for group in self._load_groups(list_sources(audio, sample_rate), on_error or _raise):
            yield from self._recognize_or_split(group, on_error or _raise)

    def _load_groups(
        self, sources: list[Source], on_error: Callable[[InputError], object]
    ) -> Iterator[list[_Loaded]]:
        rate, threads = self.acoustic.sample_rate, self.decoder.threads or torch.get_num_threads()
        waiting = deque(sources)
        loading: deque[tuple[Source, Future[Tensor]]] = deque()
        group: list[_Loaded] = []
        with ThreadPoolExecutor(threads) as pool:
            while waiting or loading:
                while waiting and len(loading) < 2 * threads:
                    loading.append((waiting[0], pool.submit(waiting.popleft().load, rate)))
                source, future = loading.popleft()
                try:
                    group.append((source, future.result()))
                except (InputError, OSError) as error:
                    on_error(InputError(describe(error)))
                if sum(len(samples) for _, samples in group) >= _GROUP_SECONDS * rate:
                    yield group
                    group = []
        if group:
            yield group

    def _recognize_or_split(
        self, group: list[_Loaded], on_error: Callable[[InputError], object]
    ) -> list[Transcript]:
        """If the model or the search fails, find out on which recording."""
        try:
            return self._recognize(group)
        except InputError as error:
            if len(group) == 1:
                on_error(InputError(str(error), group[0][0].origin))
                return []
        return [done for member in group for done in self._recognize_or_split([member], on_error)]

    @torch.no_grad()
    def _recognize(self, group: list[_Loaded]) -> list[Transcript]:
        acoustic, graph = self.acoustic, self.decoder.graph
        parting = graph.tokens.ids.get(acoustic.separator or graph.tokens.usual_separator() or "")
        quiet = [token for token in (graph.tokens.blank, parting) if token is not None]
        scores = score_recordings(acoustic, [samples for _, samples in group], self.decoder.device)
        parts = [cut_at_pauses(whole, quiet, acoustic.frame_seconds) for whole in scores]
        ids = [source.id for source, _ in group]
        segments = self.decoder(
            [segment for own in parts for segment in own],
            ids=[name for name, own in zip(ids, parts, strict=True) for _ in own],
        )
        lattice = join_segments(segments, [len(own) for own in parts], ids)
        return _transcripts(lattice, [len(samples) / acoustic.sample_rate for _, samples in group])


def _transcripts(lattice: Lattice, durations: list[float]) -> list[Transcript]:
    paths = lattice.best_path()
    confidences, transcripts = word_confidences(paths), []
    for i, duration in enumerate(durations):
        last = int(1000 * duration) / 1000  # the last frame may reach past the audio
        words = [
            TimedWord(
                word.text, min(word.start or 0.0, last), min(word.end or 0.0, last), round(sure, 4)
            )
            for word, sure in zip(paths.words[i], confidences[i], strict=True)
        ]
        transcripts.append(
            Transcript(id=lattice.ids[i], words=words, duration=duration, lattice=lattice[i])
        )
    return transcripts


def _raise(error: InputError) -> None:
    raise error from None
