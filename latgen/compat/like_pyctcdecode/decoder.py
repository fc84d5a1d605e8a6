"""pyctcdecode's decoder, and the folder in which it is saved."""

import os
import posixpath
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import Any

from latgen.atomic import write_text
from latgen.compat.like_pyctcdecode.alphabet import Alphabet, alphabet_from, tokens_of
from latgen.compat.like_pyctcdecode.language_model import LanguageModel, State
from latgen.compat.like_pyctcdecode.search import OutputBeam, Search, Settings
from latgen.errors import InputError, StrPath
from latgen.formats.text.settings import load_json

_ALPHABET, _LANGUAGE_MODEL = "alphabet.json", "language_model"

PlainBeam = tuple[str, list[tuple[str, tuple[int, int]]], float, float]


class BeamSearchDecoderCTC:
    """What `build_ctcdecoder` returns. Logits are [frames, tokens], and may be probabilities.

    `prune_history` and `pool` only save pyctcdecode time, and are not used.
    """

    def __init__(self, alphabet: Alphabet, language_model: LanguageModel | None = None) -> None:
        if not isinstance(language_model, LanguageModel | None):
            raise InputError("language_model must be one latgen.compat.LanguageModel")
        self._alphabet, self._language_model = alphabet, language_model
        self._search = Search(tokens_of(alphabet), language_model)

    def __reduce__(self) -> tuple[type, tuple]:
        return type(self), (self._alphabet, self._language_model)

    def reset_params(
        self,
        alpha: float | None = None,
        beta: float | None = None,
        unk_score_offset: float | None = None,
        lm_score_boundary: bool | None = None,
    ) -> None:
        if self._language_model:
            self._language_model.reset_params(
                alpha=alpha,
                beta=beta,
                unk_score_offset=unk_score_offset,
                score_boundary=lm_score_boundary,
            )

    def cleanup(self) -> None:
        """It is here for code that calls it. The LM is freed with the decoder."""

    @classmethod
    def clear_class_models(cls) -> None:
        """It is here for code that calls it. The class keeps no models."""

    def decode(
        self,
        logits: Any,
        beam_width: int = 100,
        beam_prune_logp: float = -10.0,
        token_min_logp: float = -5.0,
        hotwords: Iterable[str] | None = None,
        hotword_weight: float = 10.0,
        lm_start_state: State | None = None,
    ) -> str:
        settings = Settings(
            beam_width, beam_prune_logp, token_min_logp, hotwords, hotword_weight, lm_start_state
        )
        return self._search.beams([logits], settings, 1)[0][0].text

    def decode_batch(
        self,
        pool: Any,
        logits_list: Iterable[Any],
        beam_width: int = 100,
        beam_prune_logp: float = -10.0,
        token_min_logp: float = -5.0,
        hotwords: Iterable[str] | None = None,
        hotword_weight: float = 10.0,
    ) -> list[str]:
        settings = Settings(beam_width, beam_prune_logp, token_min_logp, hotwords, hotword_weight)
        return [beams[0].text for beams in self._search.beams(logits_list, settings, 1)]

    def decode_beams(
        self,
        logits: Any,
        beam_width: int = 100,
        beam_prune_logp: float = -10.0,
        token_min_logp: float = -5.0,
        prune_history: bool = False,
        hotwords: Iterable[str] | None = None,
        hotword_weight: float = 10.0,
        lm_start_state: State | None = None,
    ) -> list[OutputBeam]:
        """Best first: (text, LM state, words with their frames, acoustic score, whole score)."""
        settings = Settings(
            beam_width, beam_prune_logp, token_min_logp, hotwords, hotword_weight, lm_start_state
        )
        return self._search.beams([logits], settings, beam_width)[0]

    def decode_beams_batch(
        self,
        pool: Any,
        logits_list: Iterable[Any],
        beam_width: int = 100,
        beam_prune_logp: float = -10.0,
        token_min_logp: float = -5.0,
        prune_history: bool = False,
        hotwords: Iterable[str] | None = None,
        hotword_weight: float = 10.0,
    ) -> list[list[PlainBeam]]:
        """As `decode_beams` for each, but the beams have no LM state."""
        settings = Settings(beam_width, beam_prune_logp, token_min_logp, hotwords, hotword_weight)
        return [
            [(x.text, x.text_frames, x.logit_score, x.lm_score) for x in beams]
            for beams in self._search.beams(logits_list, settings, beam_width)
        ]

    def save_to_dir(self, filepath: StrPath) -> None:
        """Writes `alphabet.json` and `language_model/`, which pyctcdecode reads too."""
        folder = Path(filepath)
        if self._language_model:
            self._language_model.save_to_dir(folder / _LANGUAGE_MODEL)
        elif (folder / _LANGUAGE_MODEL).exists():
            raise InputError("already holds an LM, and this decoder has none", folder)
        folder.mkdir(parents=True, exist_ok=True)
        write_text(folder / _ALPHABET, self._alphabet.dumps())

    @staticmethod
    def parse_directory_contents(filepath: StrPath) -> dict[str, str | None]:
        alphabet, lm = (os.path.join(filepath, name) for name in (_ALPHABET, _LANGUAGE_MODEL))
        if not os.path.isfile(alphabet):
            raise InputError(f"has no {_ALPHABET}, so it holds no saved decoder", filepath)
        return {"alphabet": alphabet, "language_model": lm if os.path.isdir(lm) else None}

    @classmethod
    def load_from_dir(
        cls, filepath: StrPath, unigram_encoding: str | None = None
    ) -> "BeamSearchDecoderCTC":
        folder = cls.parse_directory_contents(filepath)["language_model"]
        path = Path(filepath, _ALPHABET)
        alphabet = alphabet_from(load_json(path), path)
        # A model's folder with an alphabet and no LM has most likely lost its LM.
        if folder is None and Path(filepath, "config.json").exists():
            raise InputError(f"has a model and an {_ALPHABET}, but no {_LANGUAGE_MODEL}/", filepath)
        lm = LanguageModel.load_from_dir(folder, unigram_encoding) if folder else None
        return cls(alphabet, lm)

    @classmethod
    def load_from_hf_hub(
        cls, model_id: str, cache_dir: StrPath | None = None, **kwargs: Any
    ) -> "BeamSearchDecoderCTC":
        """Fetches only the decoder's files. `kwargs` go to the hub's `snapshot_download`."""
        return cls.load_from_dir(download_decoder(model_id, cache_dir=cache_dir, **kwargs))


def download_decoder(model_id: str, subfolder: str = "", **options: Any) -> Path:
    from huggingface_hub import snapshot_download

    patterns = [posixpath.join(subfolder, x) for x in (_ALPHABET, f"{_LANGUAGE_MODEL}/*")]
    options.setdefault("allow_patterns", patterns)
    return Path(snapshot_download(model_id, **options), subfolder)


def build_ctcdecoder(
    labels: Sequence[str],
    kenlm_model_path: StrPath | None = None,
    unigrams: Collection[str] | None = None,
    alpha: float = 0.5,
    beta: float = 1.5,
    unk_score_offset: float = -10.0,
    lm_score_boundary: bool = True,
) -> BeamSearchDecoderCTC:
    """Takes the arguments of pyctcdecode's function. `LanguageModel` explains the weights."""
    alphabet = Alphabet.build_alphabet(labels)
    if kenlm_model_path is None:
        return BeamSearchDecoderCTC(alphabet)
    lm = LanguageModel(kenlm_model_path, unigrams, alpha, beta, unk_score_offset, lm_score_boundary)
    return BeamSearchDecoderCTC(alphabet, lm)
