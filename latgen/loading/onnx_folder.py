"""Loads a CTC model or a transducer that was exported for sherpa-onnx or for onnx-asr."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from latgen.acoustic.model import AcousticModel
from latgen.acoustic.onnx.encoders import Encoder, OfflineEncoder, StreamingEncoder
from latgen.acoustic.onnx.features import SAMPLE_RATE, Fbank, NemoMel
from latgen.acoustic.onnx.models import OnnxModel, OnnxTransducer
from latgen.acoustic.onnx.pauses import PauseJoiner
from latgen.acoustic.onnx.predictors import (
    DecoderJoint,
    Joiner,
    RecurrentPredictor,
    StatelessPredictor,
)
from latgen.acoustic.onnx.session import Session, import_extra
from latgen.errors import InputError, StrPath, examples
from latgen.formats.text.settings import load_json
from latgen.loading.onnx_files import (
    OnnxFiles,
    find_onnx_files,
    list_onnx_files,
    refuse_attention_models,
)
from latgen.loading.onnx_tokens import check_width, load_tokens
from latgen.vocabulary.tokens import Tokens

_TORCH_WEIGHTS = ("*.safetensors", "pytorch_model*.bin")
_KNOWN = "latgen reads the CTC models and transducers of Zipformer and NeMo"
# Values of `model_type`: those read in a file's metadata, and those refused in config.json.
_ICEFALL_TYPES = ("", "zipformer", "zipformer2", "zipformer2_ctc", "conformer", "lstm")
_OTHER_TYPES = ("gigaam", "whisper", "t-one", "nemo-conformer-aed", "nemo-canary")

_NEMO_MAX_SYMBOLS, _SHERPA_TDT_MAX_SYMBOLS = 10, 5
_USUAL_DURATIONS, _MOST_DURATIONS = 5, 16
# sherpa-onnx approximates NeMo's features with Kaldi's, differently for each kind of model.
_NEMO_TRANSDUCER = Fbank(low_hz=0, removes_offset=False, has_slaney_filters=True)
_NEMO_CTC = replace(_NEMO_TRANSDUCER, high_hz=0, window="hann")


def is_onnx_folder(path: StrPath) -> bool:
    """Whether `load_onnx_model` is the loader for this folder or file. A Hugging Face folder that
    has its torch weights too is not one."""
    path = Path(path)
    if not path.is_dir():
        return path.suffix == ".onnx"
    has_weights = any(any(path.glob(pattern)) for pattern in _TORCH_WEIGHTS)
    return bool(list_onnx_files(path)) and not (has_weights and (path / "config.json").exists())


def load_onnx_model(path: StrPath) -> AcousticModel:
    """A `TransducerModel`, or a CTC model. `path` is a folder, or a file in it that chooses among
    its variants. Every part is run once, so that a fault shows before any audio is read."""
    for package in ("onnxruntime", "kaldi_native_fbank"):
        import_extra(package, path)
    refuse_attention_models(Path(path))
    config = _read_config(Path(path))
    files = find_onnx_files(Path(path))
    session = _open(files.encoder)
    is_nemo = session.input_names[:1] == ["audio_signal"]
    encoder = _nemo_encoder(session, files) if is_nemo else _icefall_encoder(session)
    tokens = load_tokens(files, blank_is_last=is_nemo)
    if is_nemo and "vocab_size" in session.metadata:
        size = _number(session, "vocab_size")
        if size != len(tokens.names):  # some exports count the blank, and others do not
            check_width(tokens, size + 1, files.encoder)
    if files.decoder is None:
        check_width(tokens, encoder.width, files.encoder)
        return OnnxModel(encoder, tokens)
    if is_nemo:
        return _nemo_transducer(encoder, _open(files.decoder), files, tokens, config)
    return _icefall_transducer(encoder, _open(files.decoder), files, tokens)


def _open(path: Path) -> Session:
    try:
        return Session(path)
    except UnicodeDecodeError:
        raise InputError("is damaged: its metadata or its names are not UTF-8", path) from None


def _read_config(model: Path) -> dict[str, Any]:
    path = (model if model.is_dir() else model.parent) / "config.json"
    config = load_json(path) if path.is_file() else {}
    if not isinstance(config, dict):
        raise InputError("must be a JSON object", path)
    if str(config.get("model_type")).startswith(_OTHER_TYPES):
        raise InputError(f"describes a model of type {config['model_type']!r}; {_KNOWN}", path)
    most = config.get("max_tokens_per_step", 1)
    if type(most) is not int or most < 1:
        raise InputError(f"max_tokens_per_step is {most!r}, not a positive whole number", path)
    return config


def _number(session: Session, key: str, default: int | None = None) -> int:
    text = session.metadata.get(key, str(default or ""))
    if not (text.isdecimal() and int(text) > 0):
        found = f"has {key} {text!r}" if key in session.metadata else f"has no {key}"
        raise InputError(f"{found} in its metadata, where a positive number belongs", session.path)
    return int(text)


def _refuse_kind(session: Session) -> InputError:
    kind = session.metadata.get("model_type")
    what = f"is a model of type {kind!r}, which takes" if kind else "takes"
    return InputError(f"{what} {examples(session.input_names)}; {_KNOWN}", session.path)


def _bins(session: Session, axis: int) -> int:
    """Also checks that the features are those of 16 kHz audio."""
    shape = session.input_shapes[0]
    if len(shape) != 3:
        raise _refuse_kind(session)
    if (rate := _number(session, "sample_rate", SAMPLE_RATE)) != SAMPLE_RATE:
        raise InputError(f"is for audio at {rate} Hz, and only 16000 is supported", session.path)
    return shape[axis] or _number(session, "feat_dim", 80)


def _icefall_encoder(session: Session) -> Encoder:
    metadata = session.metadata
    if metadata.get("model_type", "") not in _ICEFALL_TYPES or session.input_names[:1] != ["x"]:
        raise _refuse_kind(session)
    if metadata.get("feature", "fbank") != "fbank":
        cause = f"takes features of the kind {metadata['feature']!r}, which latgen does not compute"
        raise InputError(cause, session.path)
    fbank = Fbank(_bins(session, 2))
    if "decode_chunk_len" in metadata or len(session.input_names) > 2:
        chunk, shift = _number(session, "T"), _number(session, "decode_chunk_len")
        return StreamingEncoder(session, fbank, chunk, shift)
    if len(session.input_names) != 2:
        raise _refuse_kind(session)
    return OfflineEncoder(session, fbank)


def _nemo_encoder(session: Session, files: OnnxFiles) -> Encoder:
    if any("cache" in name for name in session.input_names):
        cause = "is a cache-aware streaming NeMo model; give an export without caches"
        raise InputError(cause, session.path)
    if len(session.input_names) != 2:
        raise _refuse_kind(session)
    is_transducer = files.decoder is not None
    features = _nemo_features(session, is_transducer)
    return OfflineEncoder(session, features, takes_time_last=True, gives_time_last=is_transducer)


def _nemo_features(session: Session, is_transducer: bool) -> Fbank | NemoMel:
    bins, metadata = _bins(session, 1), session.metadata
    if "normalize_type" not in metadata and "vocab_size" not in metadata:
        return NemoMel(bins)  # NeMo's export as it comes, which is what onnx-asr takes
    if metadata.get("is_giga_am") == "1":
        raise InputError(f"is a GigaAM model, with features of its own; {_KNOWN}", session.path)
    normalization = metadata.get("normalize_type", "")
    if normalization not in ("", "NA", "per_feature"):
        cause = f"has the normalize_type {normalization!r}, and only per_feature is supported"
        raise InputError(cause, session.path)
    fbank = _NEMO_TRANSDUCER if is_transducer else _NEMO_CTC
    return replace(fbank, bins=bins, normalizes=normalization == "per_feature")


def _icefall_transducer(
    encoder: Encoder, decoder: Session, files: OnnxFiles, tokens: Tokens
) -> OnnxTransducer:
    if files.joiner is None:
        raise _different_models(files.encoder, decoder.path, "only the second is NeMo's")
    predictor, joiner = StatelessPredictor(decoder), Joiner(_open(files.joiner))
    context_size = _number(decoder, "context_size", decoder.input_shapes[0][-1])
    model = OnnxTransducer(encoder, predictor, joiner, tokens, context_size)
    width = _joiner_width(model, decoder, joiner.session)
    if (size := _number(decoder, "vocab_size", width)) != width:
        raise _different_models(decoder.path, files.joiner, f"they have {size} and {width} tokens")
    check_width(tokens, width, files.joiner)
    if isinstance(encoder, StreamingEncoder) and encoder.shift % encoder.subsampling == 0:
        encoder.marks_pauses = True
        model.joiner = PauseJoiner(joiner, encoder.width, tokens.blank)
    return model


def _nemo_transducer(
    encoder: Encoder, decoder: Session, files: OnnxFiles, tokens: Tokens, config: dict[str, Any]
) -> OnnxTransducer:
    if files.joiner is None:
        joiner, both = decoder, DecoderJoint(decoder, encoder.width)
        model = OnnxTransducer(encoder, both, both.join, tokens, None)
    else:
        joiner = _open(files.joiner)
        model = OnnxTransducer(encoder, RecurrentPredictor(decoder), Joiner(joiner), tokens, None)
    if not _knows_token(model, tokens.blank) and _knows_token(model, 0):
        cause = (
            f"lists {len(tokens.names)} tokens with the blank, but {decoder.path.name} has fewer"
        )
        raise InputError(f"{cause}, so they are not of one model", tokens.path)
    width = _joiner_width(model, decoder, joiner)
    extra = width - len(tokens.names)
    # The exports say only by name that they are TDTs, and not which durations they have.
    names = config.get("model_type") or f"{encoder.session.metadata} {files.folder.resolve().name}"
    is_tdt = "tdt" in str(names).lower() and 2 <= extra <= _MOST_DURATIONS
    if is_tdt and (extra == _USUAL_DURATIONS or not _knows_token(model, len(tokens.names))):
        model.durations = tuple(range(extra))
    check_width(tokens, width - len(model.durations), joiner.path)
    usual = _SHERPA_TDT_MAX_SYMBOLS if model.durations and files.joiner else _NEMO_MAX_SYMBOLS
    model.max_symbols = config.get("max_tokens_per_step", usual)
    return model


def _knows_token(model: OnnxTransducer, token: int) -> bool:
    """Whether a recurrent predictor has an embedding for it."""
    try:
        model.predictor(torch.tensor([token]), None)
    except InputError:
        return False
    return True


def _joiner_width(model: OnnxTransducer, decoder: Session, joiner: Session) -> int:
    """The number of its logits, once it is seen to take what the other parts give."""

    def check(part: Session, given: int, index: int) -> None:
        taken = (joiner.input_shapes[index][1:2] or [None])[0]
        if taken not in (None, given):
            why = f"the first gives {given} values a row, and the second takes {taken}"
            raise _different_models(part.path, joiner.path, why)

    check(model.encoder.session, model.encoder.width, 0)
    row = model.start_row(torch.device("cpu"))
    if joiner is not decoder:
        check(decoder, row.shape[1], 1)
    return model.joiner(torch.zeros(1, model.encoder.width), row).shape[1]


def _different_models(first: Path, second: Path, why: str) -> InputError:
    cause = f"{first.name} and {second.name} are parts of different models: {why}"
    return InputError(cause, first.parent)
