"""Finds the files of one exported model in a folder that may hold several variants of it."""

import logging
import re
from dataclasses import dataclass
from pathlib import Path

from latgen.errors import InputError, examples

_log = logging.getLogger(__name__)

_ROLE = re.compile(r"decoder_joint|encoder|decoder|joiner|joint")
_PRECISION = re.compile(r"[._-](int8|uint8|int4|fp16|quant|quantized)(?=[._-]|$)")
_CHECKPOINT = re.compile(r"(epoch|iter)-\d+-avg-\d+")
_TOKEN_LISTS = ("tokens.txt", "vocab.txt", "*tokens.txt", "*vocab.txt")
_HELPER = re.compile(r"vad|^nemo\d+$|preprocess")  # these come along with some models
# As Optimum names a decoder, and as sherpa-onnx names Whisper's.
_ATTENTION_PART = re.compile(
    r"decoder(_with_past)?_model.*|.*whisper.*"
    r"|(distil-)?(tiny|base|small|medium|large(-v\d)?|turbo)(\.en)?-decoder.*"
)
_LFS_POINTER = b"version https://git-lfs"


@dataclass(frozen=True)
class OnnxFiles:
    """A CTC model has only `encoder`. A transducer in two files has `decoder` and no `joiner`."""

    folder: Path
    tokens: Path
    encoder: Path
    decoder: Path | None = None
    joiner: Path | None = None


def list_onnx_files(folder: Path) -> list[Path]:
    """Those in the folder, or else those a level down, where icefall and Vosk keep them."""
    for pattern in ("*.onnx", "*/*.onnx"):
        if found := [x for x in sorted(folder.glob(pattern)) if not x.name.startswith(".")]:
            return found
    return []


def find_onnx_files(path: Path) -> OnnxFiles:
    """`path` is a folder, or a CTC model's or an encoder's file, which chooses among variants."""
    folder = path if path.is_dir() else path.parent
    files = [x for x in list_onnx_files(folder) if not _HELPER.search(x.stem)]
    if not path.exists() or not (files or path.is_file()):
        raise InputError("is no folder with the .onnx files of a speech model", path)
    is_chosen = path.is_file() and _role(path) in ("encoder", "model")
    encoder = _checked(path) if is_chosen else _choose_encoder(files, folder)
    tokens = _find_tokens(folder, encoder)
    if _role(encoder) == "model":
        return OnnxFiles(folder, tokens, encoder)
    files = [x for x in files if x.parent == encoder.parent]
    if any(_role(x) == "decoder_joint" for x in files):
        return OnnxFiles(folder, tokens, encoder, _partner(encoder, "decoder_joint", files))
    decoder, joiner = (_partner(encoder, role, files) for role in ("decoder", "joiner"))
    return OnnxFiles(folder, tokens, encoder, decoder, joiner)


def refuse_attention_models(path: Path) -> None:
    """Their exports have an encoder and a decoder, and would be taken for broken transducers."""
    folder = path if path.is_dir() else path.parent
    files = list_onnx_files(folder)
    roles = {_role(file) for file in files}
    if "decoder" not in roles or roles & {"joiner", "decoder_joint"}:
        return
    if any(_ATTENTION_PART.fullmatch(file.stem) for file in files):
        raise InputError(
            "is an ONNX export of Whisper or another attention model, which latgen cannot run;"
            " name its Hugging Face model or folder instead, such as openai/whisper-base",
            folder,
        )


def _role(path: Path) -> str:
    match = _ROLE.search(path.stem.lower())
    return "model" if not match else "joiner" if match[0] == "joint" else match[0]


def _variant(path: Path) -> str:
    """What a name says besides the role and the precision, such as the epoch or the chunk size."""
    return _PRECISION.sub("", _ROLE.sub("", path.stem.lower()))


def _is_pointer(path: Path) -> bool:
    with open(path, "rb") as stream:
        return stream.read(len(_LFS_POINTER)) == _LFS_POINTER


def _checked(path: Path) -> Path:
    if _is_pointer(path):
        raise InputError("is a Git LFS pointer, not the model itself; run git lfs pull", path)
    return path


def _best(files: list[Path]) -> Path:
    """Floats come before int8: they are exact, run on a GPU, and give the same in any batch."""
    return _checked(min(files, key=lambda x: (_is_pointer(x), bool(_PRECISION.search(x.stem)))))


def _choose_encoder(files: list[Path], folder: Path) -> Path:
    encoders = [x for x in files if _role(x) == "encoder"]
    if not encoders and (parts := [x.name for x in files if _role(x) != "model"]):
        raise InputError(f"has {examples(parts)}, but no encoder*.onnx", folder)
    candidates = encoders or files
    chosen = _best(candidates)
    others = [
        str(x.relative_to(folder))
        for x in files
        if _role(x) in ("encoder", "model")
        and (x.parent, _role(x), _variant(x)) != (chosen.parent, _role(chosen), _variant(chosen))
    ]
    if others:
        _log.warning(
            f"{folder}: took {chosen.relative_to(folder)}, and not {examples(others)};"
            " to choose, give a file as the model"
        )
    return chosen


def _partner(encoder: Path, role: str, files: list[Path]) -> Path:
    candidates = [x for x in files if _role(x) == role]
    if not candidates:
        raise InputError(f"has {encoder.name}, but no {role}*.onnx to go with it", encoder.parent)
    if alike := [x for x in candidates if _variant(x) == _variant(encoder)]:
        return _best(alike)
    own = _CHECKPOINT.search(encoder.name)
    possible = [x for x in candidates if not own or _may_be_of(x, own[0])]
    if not possible:
        cause = f"{encoder.name} and {candidates[0].name} are parts of different models"
        raise InputError(cause, encoder.parent)
    if len({_variant(x) for x in possible}) > 1:
        names = examples(x.name for x in possible)
        raise InputError(f"any of {names} may go with {encoder.name}; keep one", encoder.parent)
    return _best(possible)


def _may_be_of(path: Path, checkpoint: str) -> bool:
    named = _CHECKPOINT.search(path.name)
    return not named or named[0] == checkpoint


def _find_tokens(folder: Path, encoder: Path) -> Path:
    """Beside the encoder, or else in the folders where Vosk and icefall keep them."""
    places = [(encoder.parent, ""), (folder, ""), (folder, "*/"), (folder, "data/*/")]
    for root in (folder.parent,) if folder.name in ("exp", "am", "am-onnx") else ():
        places += [(root, "lang/"), (root, "data/*/")]
    for root, prefix in places:
        for name in _TOKEN_LISTS:
            found = [x for x in sorted(root.glob(prefix + name)) if not x.name.startswith(".")]
            if len(found) > 1:
                names = examples(str(x.relative_to(root)) for x in found)
                cause = f"has several token lists ({names}); copy the model's to tokens.txt"
                raise InputError(f"{cause} beside {encoder.name}", root)
            if found:
                return found[0]
    raise InputError(f"has {encoder.name}, but no tokens.txt or vocab.txt", folder)
