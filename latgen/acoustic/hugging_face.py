"""Loads Hugging Face's CTC models and transducers, through transformers' own classes."""

from dataclasses import replace
from typing import Any, NamedTuple

from torch import Tensor, nn

from latgen import pretrained
from latgen.acoustic.foreign import ForeignModel
from latgen.acoustic.model import AcousticModel
from latgen.acoustic.parakeet import ParakeetTransducer
from latgen.errors import InputError, examples, first_line
from latgen.vocabulary.tokenizer import Tokenizer
from latgen.vocabulary.tokens import Tokens

_TRANSDUCERS = {"parakeet_rnnt": "ParakeetForRNNT", "parakeet_tdt": "ParakeetForTDT"}


class Pretrained(NamedTuple):
    module: Any
    extractor: Any
    tokenizer: Any

    def tokens(self, name: str, blank: int) -> Tokens:
        config = getattr(self.module.config, "decoder", self.module.config)
        found = _tokens_of(self.tokenizer, config, name)
        return replace(found, blank=blank, blank_is_guessed=False)


def load_pretrained(
    model_class: Any, name: str, language: str | None = None, **options: Any
) -> Pretrained:
    """In float32 and for inference. `options` go to the model's `from_pretrained`."""
    transformers = pretrained.require("transformers", name)
    folder = pretrained.local_folder(name, language)
    with pretrained.quiet_loading():
        try:
            module = pretrained.load_weights(model_class, folder, name, **options)
            extractor, tokenizer = (
                part.from_pretrained(folder, trust_remote_code=False)
                for part in (transformers.AutoFeatureExtractor, transformers.AutoTokenizer)
            )
        except InputError:
            raise
        except Exception as error:  # from the configs or the weights
            cause = f"is not a Hugging Face model that loads: {first_line(error)}"
            raise InputError(cause, name) from None
    return Pretrained(module.float().eval(), extractor, tokenizer)


def from_hugging_face(name: str, language: str | None = None) -> AcousticModel:
    """`language` chooses the adapter and the tokens of a model that has several, such as MMS."""
    kind = str(pretrained.read_config(name).get("model_type"))
    transformers = pretrained.require("transformers", name)
    module, extractor, tokenizer = load_pretrained(
        _class_for(kind, transformers, name), name, language
    )
    with pretrained.quiet_loading():
        if language is not None:
            _set_language(module, tokenizer, language, name)
        tokens = _tokens_of(tokenizer, module.config, name)

        def features_of(waveform: Tensor) -> Any:
            samples, rate = waveform.cpu().numpy(), extractor.sampling_rate
            return extractor(samples, sampling_rate=rate, return_tensors="pt").to(waveform.device)

        def call(module: nn.Module, waveforms: Tensor) -> Any:
            return module(**features_of(waveforms[0]))

        if kind in _TRANSDUCERS:
            return ParakeetTransducer(module, features_of, tokens, extractor.sampling_rate, name)
        return ForeignModel(module, call, tokens, extractor.sampling_rate, name)


def _class_for(kind: str, transformers: Any, name: str) -> Any:
    """Another kind of model is refused here, before its weights are downloaded."""
    if kind in _TRANSDUCERS and hasattr(transformers, _TRANSDUCERS[kind]):
        return getattr(transformers, _TRANSDUCERS[kind])
    if pretrained.is_of_kind(kind, transformers.MODEL_FOR_CTC_MAPPING):
        return transformers.AutoModelForCTC
    known = f"CTC model or Parakeet transducer of transformers {transformers.__version__}"
    others = "nor an encoder-decoder model that latgen can run"
    raise InputError(f"has the model_type {kind!r}, which is no {known}, {others}", name)


def _set_language(module: Any, tokenizer: Any, language: str, name: str) -> None:
    tables = getattr(tokenizer, "vocab", {})
    if not isinstance(tables.get(language), dict):
        languages = [key for key, table in tables.items() if isinstance(table, dict)]
        detail = f"it has {examples(languages)}" if languages else "it has only one"
        raise InputError(f"has no language {language!r}; {detail}", name)
    tokenizer.set_target_lang(language)
    try:
        module.load_adapter(language, use_safetensors=True)
    except Exception as error:  # from the hub or the weights
        cause = f"its adapter for {language!r} does not load: {first_line(error)}"
        raise InputError(cause, name) from None


def _tokens_of(tokenizer: Any, config: Any, name: str) -> Tokens:
    names = {i: token for token, i in tokenizer.get_vocab().items()}
    columns = tuple(names.get(i, f"<unused{i}>") for i in range(config.vocab_size))
    stated = [getattr(x, "blank_token_id", None) for x in (config, tokenizer)]
    # The tokenizer's padding is what its own decoding drops, even where the config disagrees.
    blanks = *stated, tokenizer.pad_token_id, config.pad_token_id, 0
    blank = next(i for i in blanks if i is not None and 0 <= i < len(columns))
    if backend := getattr(tokenizer, "backend_tokenizer", None):
        own = Tokenizer("tokenizers", backend.to_str().encode(), name)
    elif model := getattr(tokenizer, "sp_model", None):
        own = Tokenizer("sentencepiece", model.serialized_model_proto(), name)
    else:
        own = None
    tokens = Tokens(columns, blank, name, None, own, blank_is_guessed=blank not in stated)
    delimiter = str(getattr(tokenizer, "word_delimiter_token", None))
    is_separator = delimiter in tokens.ids and not tokens.are_pieces
    return replace(tokens, boundary=delimiter) if is_separator else tokens
