"""The LM that a Hugging Face model's folder carries for pyctcdecode."""

import logging
import math
from pathlib import Path
from typing import NamedTuple

from latgen.errors import InputError
from latgen.formats.text.settings import load_json
from latgen.vocabulary.kinds import Defaults

_log = logging.getLogger(__name__)

_SUFFIXES = (".arpa", ".bin", ".binary")  # in order of preference


class FolderLM(NamedTuple):
    lm: Path
    weights: Defaults


def pyctcdecode_model(model_folder: Path) -> FolderLM | None:
    """The n-gram in `language_model/`, with the alpha and beta of its `attrs.json`."""
    folder = model_folder / "language_model"
    if not folder.is_dir():
        return None
    files = [path for suffix in _SUFFIXES for path in sorted(folder.glob(f"[!.]*{suffix}"))]
    if not files:
        raise InputError(f"has no n-gram: no file ends in {', '.join(_SUFFIXES)}", folder)
    settings = load_json(folder / "attrs.json")
    alpha, beta = (
        settings.get(x) if isinstance(settings, dict) else None for x in ("alpha", "beta")
    )
    if not (isinstance(alpha, int | float) and isinstance(beta, int | float)):
        raise InputError("must give the numbers alpha and beta", folder / "attrs.json")
    if not (0 <= alpha < math.inf and abs(beta) < math.inf):
        raise InputError("alpha must be 0 or more, and beta finite", folder / "attrs.json")
    _log.info(f"using the model's own LM, {files[0]}; --lm replaces it")
    return FolderLM(files[0], Defaults(lm_scale=alpha, word_penalty=-beta))
