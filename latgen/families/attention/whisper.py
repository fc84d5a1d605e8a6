"""Whisper, with its languages, prompts and `generation_config`."""

import logging
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from latgen.acoustic.hugging_face import Pretrained
from latgen.errors import InputError, examples
from latgen.families.attention.filters import Filters
from latgen.families.attention.model import AttentionModel
from latgen.families.attention.whisper_decoder import ANY_LANGUAGE, WhisperNetwork
from latgen.families.attention.whisper_encoder import encode_features
from latgen.precision import is_quick_at_bfloat16

_log = logging.getLogger(__name__)

_FIRST_MULTILINGUAL_SIZE = 51_865  # of the vocabulary
_MEMORY_BYTES = {"cpu": 1e9, "cuda": 4e9}  # for a batch's cross-attention keys and values
_MOST_PARTS = {"cpu": 16, "cuda": 64}


class Whisper(AttentionModel):
    def __init__(self, loaded: Pretrained, name: str, language: str | None) -> None:
        super().__init__()
        module, self._extractor, self._tokenizer = loaded
        config, generation = module.config, module.generation_config
        self.name, self.encoder, self._config = name, module.model.encoder, config
        self.sample_rate = self._extractor.sampling_rate
        self.frame_samples = 2 * self._extractor.hop_length
        self.longest_seconds = config.max_source_positions * self.frame_seconds
        self.most_tokens = config.max_target_positions

        self._ids: dict[str, int] = self._tokenizer.get_vocab()
        self.end = self._id_of("endoftext")
        self.tokens = loaded.tokens(name, blank=self.end)
        # Time stamps and the other special tokens all follow the end.
        specials = range(self.end + 1, config.vocab_size)
        self.suppressed = (*(generation.suppress_tokens or ()), *specials)

        first, languages = self._id_of("startoftranscript"), self._languages(generation)
        task = self._task(generation, languages, language)
        self.start = (first, *task, self._id_of("notimestamps"))
        heads = _timing_heads(config, generation)
        filters = Filters.of(generation)
        self.network = WhisperNetwork(module, first, list(languages.values()), heads, filters)

    def forward(self, waveforms: Sequence[Tensor]) -> list[Tensor]:
        """Each result has the whole window's frames, of which `frames_of` hold the audio."""
        weight = self.encoder.conv1.weight
        if self.allows_rounding and is_quick_at_bfloat16(weight.device):
            self.bfloat16()
        return [encode_features(self.encoder, self._features(x).to(weight)) for x in waveforms]

    def start_after(self, prompt: str) -> tuple[int, ...]:
        text = f" {prompt.strip()}"
        tokens = self._tokenizer(
            text, add_special_tokens=False, split_special_tokens=True, verbose=False
        ).input_ids
        room = self.most_tokens // 2 - 1
        if len(tokens) > room:
            _log.warning(
                f"the prompt has {len(tokens):,} tokens, and only its last {room} are read;"
                " --hotwords and --text have no such limit"
            )
        return (self._id_of("startofprev"), *tokens[-room:], *self.start)

    def start_for(self, encoded: Tensor, start: tuple[int, ...]) -> tuple[int, ...]:
        if ANY_LANGUAGE not in start:
            return start
        prompts = torch.tensor([start], device=encoded.device)
        return tuple(self.network.begin([encoded], prompts)[1][0].tolist())

    def parts_at_once(self, device: torch.device) -> int:
        config, kind = self._config, "cpu" if device.type == "cpu" else "cuda"
        numbers = 2 * config.decoder_layers * config.max_source_positions * config.d_model
        fitting = int(_MEMORY_BYTES[kind] / (numbers * self.encoder.conv1.weight.element_size()))
        return max(min(fitting, _MOST_PARTS[kind]), 1)

    def _features(self, waveform: Tensor) -> Tensor:
        samples, rate = waveform.cpu().numpy(), self.sample_rate
        return self._extractor(samples, sampling_rate=rate, return_tensors="pt").input_features[0]

    def _id_of(self, special: str) -> int:
        if f"<|{special}|>" not in self._ids:
            raise InputError(f"its tokenizer lacks Whisper's <|{special}|>", self.name)
        return self._ids[f"<|{special}|>"]

    def _languages(self, generation: Any) -> dict[str, int]:
        """Each code's token. An English-only model has none."""
        from transformers.models.whisper.tokenization_whisper import LANGUAGES

        is_large = self._config.vocab_size >= _FIRST_MULTILINGUAL_SIZE
        if not getattr(generation, "is_multilingual", is_large):
            return {}
        if listed := getattr(generation, "lang_to_id", None):
            return {name.strip("<|>"): token for name, token in listed.items()}
        return {code: self._id_of(code) for code in LANGUAGES if f"<|{code}|>" in self._ids}

    def _task(self, generation: Any, languages: dict[str, int], given: str | None) -> list[int]:
        """The tokens of the language and of the task. A fine-tuned model may state its own."""
        if not languages:
            if given is not None:
                raise InputError("knows only English, so it takes no language", self.name)
            return []
        forced = dict(getattr(generation, "forced_decoder_ids", None) or ())
        language = forced[1] if forced.get(1) in languages.values() else ANY_LANGUAGE
        if (name := getattr(generation, "language", None) if given is None else given) is not None:
            language = self._language_token(name, languages)
        translates = forced.get(2) == self._id_of("translate")
        task = getattr(generation, "task", None) or ("translate" if translates else "transcribe")
        return [language, self._id_of(task)]

    def _language_token(self, name: str, languages: dict[str, int]) -> int:
        """From "de", "German", "de-AT" or "<|de|>"."""
        from transformers.models.whisper.tokenization_whisper import TO_LANGUAGE_CODE

        plain = name.strip("<|>").lower()
        code = TO_LANGUAGE_CODE.get(plain, plain.replace("_", "-").partition("-")[0])
        if code not in languages:
            known = f"its {len(languages)} codes are {examples(languages, 8)}"
            raise InputError(f"has no language {name!r}; {known}", self.name)
        return languages[code]


def _timing_heads(config: Any, generation: Any) -> list[list[int]]:
    """A distilled model may list its teacher's heads, or none. Then its upper layers serve."""
    layers, heads = config.decoder_layers, config.decoder_attention_heads
    listed = getattr(generation, "alignment_heads", None)
    if not listed or any(layer >= layers or head >= heads for layer, head in listed):
        listed = [(layer, head) for layer in range(layers // 2, layers) for head in range(heads)]
    return [[head for own, head in listed if own == layer] for layer in range(layers)]
