"""Audio in, words out."""

import copy
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any, overload

import numpy as np
from torch import Tensor, nn

from latgen.acoustic.model import AcousticModel
from latgen.consensus import Calibration
from latgen.errors import InputError, OnError, StrPath, report
from latgen.families.emissions import score_audio
from latgen.families.family import AnyDecoder, ModelSource
from latgen.families.registry import check_options, family_of
from latgen.formats.audio.sources import (
    Cut,
    Recording,
    Split,
    is_single,
    list_sources,
    split_sources,
)
from latgen.formats.text.lexicon import read_lexicon
from latgen.graph.hotwords import Hotwords, as_phrases
from latgen.inference.audio_stream import AudioStream, advance
from latgen.inference.pipeline import Pipeline
from latgen.lattice import Lattice, Transcript
from latgen.lattice.aligned_text import AlignedText
from latgen.lm import NGram
from latgen.loading.bundle import Bundle
from latgen.loading.models import GraphFlags, load_model
from latgen.loading.saving import save_model
from latgen.passes.rescorers import named_lms, rescorer_of
from latgen.search.core.module import Module
from latgen.stopwatch import Stopwatch

Audio = Recording | Iterable[Recording]


class Recognizer(Module):
    """An acoustic model, a `decoder` and any `rescorer`. Make one with `load`; `.to(device)` moves
    them all. `scales` are the second pass's, and `calibration` that of the last pass."""

    def __init__(
        self,
        acoustic: AcousticModel,
        decoder: AnyDecoder,
        rescorer: nn.Module | None = None,
        scales: Mapping[str, float] | None = None,
        calibration: Calibration | None = None,
    ) -> None:
        super().__init__()
        self.acoustic, self.decoder, self.rescorer = acoustic, decoder, rescorer
        self.scales, self.calibration = dict(scales or {}), calibration
        self.uses_consensus = False  # each slot's likeliest word, in place of the best path's
        self._bundle: Bundle[AcousticModel] | None = None
        self._least_hotword_beam = 0.0  # a narrower beam is widened to this when there are hotwords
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
        separator: str | None = None,
        language: str | None = None,
        text: StrPath | Sequence[StrPath] = (),
        text_weight: float | None = None,
        pronunciations: StrPath | None = None,
        rescore: bool = True,
        rescore_lm: StrPath | Sequence[StrPath] = (),
        rescore_weight: float | Sequence[float] = (),
        consensus: bool = False,
        **options: Any,
    ) -> "Recognizer":
        """The arguments are the flags of `latgen transcribe`; `options` go to the decoder. With
        `consensus`, a transcript has each slot's likeliest word in place of the best path's."""
        lms = named_lms(_as_list(rescore_lm), _as_list(rescore_weight))
        if lms and not rescore:
            raise InputError("a second pass's LM cannot go with skipping the second pass")
        source = ModelSource(
            model="default" if model is None else str(model),
            tokens=None if tokens is None else str(tokens),
            blank=None if blank is None else str(blank),
            sample_rate=sample_rate,
            language=language,
        )
        bundle = load_model(source, GraphFlags(lm, lexicon, separator, unknown_penalty))
        if text or pronunciations or text_weight is not None:
            from latgen.adaptation.bundles import adapt_bundle

            bundle = adapt_bundle(bundle, _as_list(text), pronunciations, text_weight)
        if lms or not rescore:
            bundle = replace(bundle, lstm=None, rescoring=None, lms=lms)
        recognizer = recognizer_of(bundle, cls, **options)
        recognizer.uses_consensus = consensus
        return recognizer

    def save(self, folder: StrPath) -> None:
        """Write what `load` made, with any text or speaker in it, as a bundle that `load` and
        `--model` take. The folder must be new, empty, or one that this has written before. Your own
        files in it stay."""
        bundle = self._bundle
        if bundle is None:
            raise InputError("only a recognizer from Recognizer.load can be saved", folder)
        bundle = replace(
            bundle,
            model=self.acoustic,
            decoding=family_of(self.acoustic).settings_to_save(self.decoder),
            rescoring=bundle.rescoring and replace(bundle.rescoring, **self.scales),  # type: ignore[arg-type]
        )
        save_model(Path(folder), bundle)

    def adapted(self, audio: Audio, sample_rate: int | None = None) -> "Recognizer":
        """A recognizer for the speaker of this audio, which needs no transcript. It learns one
        linear transform of the features from its own words, in some seconds."""
        from latgen.inference.speakers import adapted_model

        adapted = copy.copy(self)
        adapted._modules, adapted.scales = self._modules.copy(), dict(self.scales)
        adapted.acoustic = adapted_model(pipeline_of(self), list_sources(audio, sample_rate))
        return adapted

    @overload
    def transcribe(  # type: ignore[overload-overlap]
        self,
        audio: StrPath | np.ndarray | Tensor | Cut,
        sample_rate: int | None = None,
        *,
        hotwords: Hotwords | None = None,
    ) -> Transcript: ...

    @overload
    def transcribe(
        self,
        audio: Iterable[Recording],
        sample_rate: int | None = None,
        *,
        hotwords: Hotwords | None = None,
    ) -> list[Transcript]: ...

    def transcribe(
        self, audio: Audio, sample_rate: int | None = None, *, hotwords: Hotwords | None = None
    ) -> Transcript | list[Transcript]:
        """A file, an array with its `sample_rate` or a lhotse cut -> a `Transcript`.

        A folder, a list or a `CutSet` -> a list of them. A type checker takes a folder for a file,
        so give it `[folder]`. Bad audio raises `InputError`. `hotwords` are as for the `Decoder`.
        """
        transcripts = list(self.transcribe_each(audio, sample_rate, hotwords=hotwords))
        return transcripts[0] if is_single(audio) else transcripts

    def transcribe_each(
        self,
        audio: Audio,
        sample_rate: int | None = None,
        *,
        hotwords: Hotwords | None = None,
        on_error: OnError = None,
        split: Split | None = None,
    ) -> Iterator[Transcript]:
        """Transcripts in the inputs' order, as they are ready. With `on_error`, a bad input's error
        goes there and the rest carry on. With `split`, a recording gives a transcript for each of
        its "channels" or "tracks"."""
        pipeline, fail = pipeline_of(self, hotwords), partial(report, on_error=on_error)
        self.decoder([], hotwords=pipeline.phrases)  # a fault in them is no recording's
        sources = split_sources(list_sources(audio, sample_rate), split)
        for group in pipeline.load_groups(sources, fail):
            yield from pipeline.recognize(group, Stopwatch(), lambda _, error: fail(error))

    def align(
        self,
        audio: Recording,
        text: str,
        sample_rate: int | None = None,
        *,
        lexicon: StrPath | None = None,
    ) -> AlignedText:
        """One recording and its transcript, as prose -> each written word with its times.

        The `lexicon`'s pronunciations count before the model's own. It needs a CTC model.
        """
        from latgen.alignment.aligner import align_audio  # numba is slow to import

        graph, device = self.decoder.graph, self.decoder.device
        entries = read_lexicon(lexicon, graph.tokens) if lexicon else None
        return align_audio(self.acoustic, graph, audio, text, sample_rate, entries, device)

    def emissions(self, audio: Recording, sample_rate: int | None = None) -> Tensor:
        """One recording -> a CTC model's log-probabilities [frames, tokens], for a `Decoder`."""
        return score_audio(self.acoustic, audio, sample_rate, self.decoder.device)

    def stream(
        self, sample_rate: int | None = None, *, id: str = "stream", **options: Any
    ) -> AudioStream:
        """Open a stream of audio, by default at the model's own rate. `options` are those of
        `Decoder.stream`."""
        listener = family_of(self.acoustic).listen(self.decoder, id, **options)
        model_rate = self.acoustic.sample_rate
        return AudioStream(
            id, listener, sample_rate or model_rate, model_rate, self._finish_utterance
        )

    def advance(self, streams: Sequence[AudioStream]) -> None:
        """Recognize all that these streams have been fed, as one batch."""
        advance(list(dict.fromkeys(streams)))

    def _finish_utterance(self, lattice: Lattice, duration: float) -> Transcript:
        """A stream's first pass, a batch of one -> its words."""
        pipeline = pipeline_of(self)
        return pipeline.transcripts(pipeline.rescore(lattice), [duration])[0]


def recognizer_of(
    bundle: Bundle[AcousticModel], kind: type[Recognizer] = Recognizer, /, **options: Any
) -> Recognizer:
    """`options` override the bundle's settings. A scale among them holds for both passes."""
    family, tuned = family_of(bundle.model), bundle.rescoring
    check_options(family, options)
    decoder = family.make_decoder(bundle.graph, **asdict(bundle.decoding) | options)
    scales, calibration = {}, bundle.calibration
    if tuned:
        scales = {x: options.get(x, getattr(tuned, x)) for x in ("lm_scale", "word_penalty")}
        calibration = tuned.calibration
    recognizer = kind(bundle.model, decoder, rescorer_of(bundle), scales, calibration)
    recognizer._bundle = bundle
    if "beam" not in options:
        recognizer._least_hotword_beam = family.least_hotword_beam
    return recognizer


def pipeline_of(recognizer: Recognizer, hotwords: Hotwords | None = None) -> Pipeline:
    """Its stages with the settings that it has now, for one job."""
    decoder, phrases = recognizer.decoder, as_phrases(hotwords)
    if phrases and decoder.options.beam < recognizer._least_hotword_beam:
        decoder = copy.copy(decoder)
        decoder.options = replace(decoder.options, beam=recognizer._least_hotword_beam)
    return Pipeline(
        family=family_of(recognizer.acoustic),
        decoder=decoder,
        phrases=phrases,
        rescorer=recognizer.rescorer,
        scales=recognizer.scales,
        calibration=recognizer.calibration,
        uses_consensus=recognizer.uses_consensus,
    )


def _as_list(given: Any) -> list[Any]:
    """For an argument that is one value or several."""
    return [given] if isinstance(given, str | os.PathLike | float | int) else list(given or ())
