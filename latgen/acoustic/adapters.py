"""Loads CTC models from torchaudio, TorchScript and `torch.export`."""

import inspect
import io
import json
import pickle
import re
import warnings
import zipfile
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from latgen.acoustic.exported import ExportedModule
from latgen.acoustic.foreign import Call, ForeignModel
from latgen.acoustic.model import AcousticModel
from latgen.acoustic.torchaudio_rnnt import from_rnnt_pipeline, is_rnnt_pipeline
from latgen.errors import InputError, examples, first_line
from latgen.pretrained import require
from latgen.vocabulary.tokens import Tokens

# What `torch.export.save` writes for a model of plain tensors. The rest is pickled or compiled.
_PLAIN_ENTRY = re.compile(
    r"archive_format|archive_version|byteorder|\.data/\w+|extra/.*|models/\w+\.json"
    r"|data/(weights/weight|constants/tensor)_\d+|data/(weights|constants)/\w+_config\.json"
    r"|data/sample_inputs/\w+\.pt"
)


def from_torchaudio(name: str) -> AcousticModel:
    pipelines = vars(require("torchaudio", name).pipelines)
    if is_rnnt_pipeline(pipelines.get(name)):
        return from_rnnt_pipeline(pipelines[name], name)
    usable = [key for key, x in pipelines.items() if key.isupper() and hasattr(x, "get_labels")]
    if name not in usable:
        raise InputError(
            f"is not one of torchaudio's CTC or RNN-T pipelines ({examples(usable)})", name
        )
    bundle = pipelines[name]
    # MMS_FA adds a column for alignment, which matches anything and so would win every frame.
    has_star = "with_star" in inspect.signature(bundle.get_model).parameters
    try:
        module = bundle.get_model(
            **({"with_star": False} if has_star else {}), dl_kwargs={"weights_only": True}
        )
    except (OSError, RuntimeError, pickle.UnpicklingError) as error:
        raise InputError(f"its weights cannot be fetched: {first_line(error)}", name) from None
    labels = bundle.get_labels(star=None) if has_star else bundle.get_labels()
    tokens = Tokens(tuple(labels), 0, name)
    return ForeignModel(module, _call_plainly, tokens, int(bundle.sample_rate), name)


def from_file(path: Path, tokens: Tokens, sample_rate: int) -> ForeignModel:
    """A module that takes a waveform [1, samples], and perhaps its length [1]."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # TorchScript's deprecation is not the user's business here
        try:
            module, inputs = _load_program(path)
        except InputError:
            raise
        except Exception as error:  # from zipfile and from torch's two loaders
            cause = f"is not a TorchScript or exported model that loads: {first_line(error)}"
            raise InputError(cause, path) from None
    call: Call = _call_with_length if inputs > 1 else _call_plainly
    return ForeignModel(module, call, tokens, sample_rate, path)


def _load_program(path: Path) -> tuple[nn.Module, int]:
    """The module, and how many inputs it needs."""
    with zipfile.ZipFile(path) as archive:
        entries = {name.partition("/")[2]: name for name in archive.namelist()}
        if "constants.pkl" in entries:
            script = torch.jit.load(path, map_location="cpu").eval()
            arguments = script.forward.schema.arguments[1:]
            return script, sum(not argument.has_default_value() for argument in arguments)
        if "archive_format" not in entries:
            cause = "holds weights but no program; save it with torch.jit.save or torch.export.save"
            raise InputError(cause, path)
        for entry, name in entries.items():
            if _needs_unpickling(entry, archive.read(name)):
                raise InputError(
                    f"its {entry} is not plain data, and latgen does not unpickle", path
                )
    with open(path, "rb") as stream:
        program = torch.export.load(stream)
    return ExportedModule(program), len(program.graph_signature.user_inputs)


def _needs_unpickling(entry: str, content: bytes) -> bool:
    if not _PLAIN_ENTRY.fullmatch(entry):
        return True
    if entry.startswith("data/") and entry.endswith("_config.json"):
        return any(item["use_pickle"] for item in json.loads(content)["config"].values())
    if entry.startswith("data/sample_inputs/") and content:
        try:
            torch.load(io.BytesIO(content), weights_only=True)
        except pickle.UnpicklingError:
            return True
    return False


def _call_plainly(module: nn.Module, waveform: Tensor) -> Any:
    return module(waveform)


def _call_with_length(module: nn.Module, waveform: Tensor) -> Any:
    return module(waveform, torch.tensor([waveform.shape[1]], device=waveform.device))
