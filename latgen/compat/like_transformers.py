"""The interface of transformers' `Wav2Vec2ProcessorWithLM`."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from latgen.compat.like_pyctcdecode import BeamSearchDecoderCTC, LanguageModel
from latgen.compat.like_pyctcdecode.alphabet import standard_label
from latgen.compat.like_pyctcdecode.decoder import download_decoder
from latgen.compat.like_pyctcdecode.search import OutputBeam, Settings
from latgen.errors import InputError, StrPath, examples

_PADDING = -100.0  # with which transformers' Trainer fills up a batch of logits
_DEFAULTS = Settings(100, -10.0, -5.0, None, 10.0)
_HUB_OPTIONS = ("cache_dir", "force_download", "local_files_only", "revision", "subfolder", "token")


class Wav2Vec2DecoderWithLMOutput(dict[str, Any]):
    """As transformers' outputs, it is read by attribute, by name or by position.

    It has `text`, `logit_score`, `lm_score` and, if they were asked for, `word_offsets`.
    """

    def __getattr__(self, name: str) -> Any:
        if name in self or name == "word_offsets":
            return self.get(name)
        raise AttributeError(name)

    def __getitem__(self, key: str | int | slice) -> Any:
        return super().__getitem__(key) if isinstance(key, str) else self.to_tuple()[key]

    def to_tuple(self) -> tuple:
        return tuple(self.values())


class Wav2Vec2ProcessorWithLM:
    """A feature extractor and a tokenizer of transformers', with a `BeamSearchDecoderCTC`.

    It needs neither pyctcdecode, nor kenlm, nor the class that it stands in for.
    """

    def __init__(
        self, feature_extractor: Any, tokenizer: Any, decoder: BeamSearchDecoderCTC
    ) -> None:
        if not isinstance(decoder, BeamSearchDecoderCTC):
            raise InputError("decoder must come from latgen.compat, as from its build_ctcdecoder")
        if missing := self.get_missing_alphabet_tokens(decoder, tokenizer):
            raise InputError(
                f"the decoder's alphabet lacks the tokenizer's tokens ({examples(sorted(missing))})"
            )
        self.feature_extractor, self.tokenizer, self.decoder = feature_extractor, tokenizer, decoder

    @classmethod
    def from_pretrained(
        cls, pretrained_model_name_or_path: StrPath, **kwargs: Any
    ) -> "Wav2Vec2ProcessorWithLM":
        """From a folder or a hub name. `alpha`, `beta`, `unk_score_offset` and `score_boundary`
        replace the saved ones; other keywords go to transformers."""
        from transformers import AutoFeatureExtractor, AutoTokenizer

        name = os.fspath(pretrained_model_name_or_path)
        weights = [kwargs.pop(weight, None) for weight in LanguageModel.JSON_ATTRS]
        encoding = kwargs.pop("unigram_encoding", None)
        feature_extractor = AutoFeatureExtractor.from_pretrained(name, **kwargs)
        tokenizer = AutoTokenizer.from_pretrained(name, **kwargs)
        if os.path.isdir(name):
            folder = Path(name, kwargs.get("subfolder") or "")
        else:
            folder = download_decoder(name, **{x: kwargs[x] for x in _HUB_OPTIONS if kwargs.get(x)})
        decoder = BeamSearchDecoderCTC.load_from_dir(folder, encoding)
        decoder.reset_params(*weights)
        return cls(feature_extractor, tokenizer, decoder)

    def save_pretrained(self, save_directory: StrPath) -> None:
        """The original class loads this folder too."""
        from transformers import Wav2Vec2Processor

        self.decoder.save_to_dir(save_directory)
        # transformers writes the name of the class into its files, and `AutoProcessor` goes by it.
        named = type("Wav2Vec2ProcessorWithLM", (Wav2Vec2Processor,), {})
        named(self.feature_extractor, self.tokenizer).save_pretrained(os.fspath(save_directory))

    @property
    def language_model(self) -> LanguageModel | None:
        return self.decoder._language_model

    @property
    def model_input_names(self) -> list[str]:
        return list(self.feature_extractor.model_input_names)

    @staticmethod
    def get_missing_alphabet_tokens(decoder: BeamSearchDecoderCTC, tokenizer: Any) -> set[str]:
        alphabet, separator = decoder._alphabet, getattr(tokenizer, "word_delimiter_token", None)
        names = (standard_label(name, alphabet.is_bpe) for name in tokenizer.get_vocab())
        missing = set(names) - set(alphabet.labels)
        return missing - {separator} if " " in alphabet.labels else missing

    def __call__(
        self,
        audio: Any = None,
        *args: Any,
        sampling_rate: int | None = None,
        text: Any = None,
        **kwargs: Any,
    ) -> Any:
        """The features of `audio`, or the tokens of `text`, or the first with them as `labels`."""
        if audio is None and text is None:
            raise InputError("give audio, text or both")
        features = None
        if audio is not None:
            features = self.feature_extractor(audio, *args, sampling_rate=sampling_rate, **kwargs)
        return _together(features, None if text is None else self.tokenizer(text, **kwargs))

    def pad(self, input_features: Any = None, *args: Any, labels: Any = None, **kwargs: Any) -> Any:
        """Pads what calls have returned into a batch."""
        if input_features is not None:
            input_features = self.feature_extractor.pad(input_features, *args, **kwargs)
        if labels is not None:
            labels = self.tokenizer.pad(labels, **kwargs)
        return _together(input_features, labels)

    def decode(
        self,
        logits: Any,
        beam_width: int | None = None,
        beam_prune_logp: float | None = None,
        token_min_logp: float | None = None,
        hotwords: Iterable[str] | None = None,
        hotword_weight: float | None = None,
        alpha: float | None = None,
        beta: float | None = None,
        unk_score_offset: float | None = None,
        lm_score_boundary: bool | None = None,
        output_word_offsets: bool = False,
        n_best: int = 1,
    ) -> Wav2Vec2DecoderWithLMOutput:
        """[frames, tokens] -> its text and scores, or lists of them if `n_best` is above 1.

        As in the original, the LM's weights that are given stay for later calls.
        """
        self.decoder.reset_params(alpha, beta, unk_score_offset, lm_score_boundary)
        given = beam_width, beam_prune_logp, token_min_logp, hotwords, hotword_weight
        batch = self._decode([logits], given, output_word_offsets, n_best)
        return Wav2Vec2DecoderWithLMOutput({name: values[0] for name, values in batch.items()})

    def batch_decode(
        self,
        logits: Any,
        pool: Any = None,
        num_processes: int | None = None,
        beam_width: int | None = None,
        beam_prune_logp: float | None = None,
        token_min_logp: float | None = None,
        hotwords: Iterable[str] | None = None,
        hotword_weight: float | None = None,
        alpha: float | None = None,
        beta: float | None = None,
        unk_score_offset: float | None = None,
        lm_score_boundary: bool | None = None,
        output_word_offsets: bool = False,
        n_best: int = 1,
    ) -> Wav2Vec2DecoderWithLMOutput:
        """[batch, frames, tokens] -> lists of what `decode` gives. Frames of -100 are padding.

        torch's threads share the batch, so `pool` and `num_processes` are not used.
        """
        self.decoder.reset_params(alpha, beta, unk_score_offset, lm_score_boundary)
        given = beam_width, beam_prune_logp, token_min_logp, hotwords, hotword_weight
        return self._decode(_without_padding(logits), given, output_word_offsets, n_best)

    def _decode(
        self, batch: Iterable[Any], given: tuple, with_offsets: bool, n_best: int
    ) -> Wav2Vec2DecoderWithLMOutput:
        if n_best < 1:
            raise InputError(f"n_best must be 1 or more, not {n_best}")
        named = zip(Settings._fields, given, strict=False)
        settings = _DEFAULTS._replace(**{name: x for name, x in named if x is not None})
        found = self.decoder._search.beams(batch, settings, min(n_best, settings.beam_width))
        output = Wav2Vec2DecoderWithLMOutput(
            text=[[x.text for x in beams] for beams in found],
            logit_score=[[x.logit_score for x in beams] for beams in found],
            lm_score=[[x.lm_score for x in beams] for beams in found],
        )
        if with_offsets:
            output["word_offsets"] = [list(map(_word_offsets, beams)) for beams in found]
        if n_best == 1:
            output.update({name: [x[0] for x in lists] for name, lists in output.items()})
        return output


def _together(features: Any, tokens: Any) -> Any:
    if features is None:
        return tokens
    if tokens is not None:
        features["labels"] = tokens["input_ids"]
    return features


def _without_padding(batch: Iterable[Any]) -> Iterator[Any]:
    for logits in batch:
        if logits.ndim != 2:
            raise InputError("batch_decode takes [batch, frames, tokens]; for one, call decode")
        yield logits[(logits != _PADDING).any(1)]


def _word_offsets(beam: OutputBeam) -> list[dict[str, str | int]]:
    return [
        {"word": word, "start_offset": start, "end_offset": end}
        for word, (start, end) in beam.text_frames
    ]
