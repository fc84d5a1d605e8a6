"""The LM that a Hugging Face model carries for pyctcdecode."""

import logging
import math
from pathlib import Path
from typing import NamedTuple

from latgen.errors import InputError, StrPath
from latgen.formats.text.settings import load_json
from latgen.pretrained import is_hub_name, open_repository
from latgen.vocabulary.kinds import Defaults

_log = logging.getLogger(__name__)

_FOLDER = "language_model"
_SUFFIXES = (".arpa", ".bin", ".binary")  # in order of preference


class FolderLM(NamedTuple):
    lm: Path
    weights: Defaults


def pyctcdecode_model(model: StrPath) -> FolderLM | None:
    """The n-gram in `language_model/` of a folder or a name on the hub, with the alpha and beta of
    its `attrs.json`."""
    if not (Path(model).is_dir() or is_hub_name(model)):
        return None
    repository = open_repository(model)
    folder = repository.folder / _FOLDER
    names = [Path(x).name for x in repository.files if Path(x).parent == Path(_FOLDER)]
    if not names and not folder.is_dir():
        _warn_if_one_is_meant(repository.folder, model)
        return None
    ngrams = [name for name in names if name[0] != "." and Path(name).suffix in _SUFFIXES]
    if not ngrams:
        raise InputError(f"has no n-gram: no file ends in {', '.join(_SUFFIXES)}", folder)
    ngram = min(ngrams, key=lambda name: (_SUFFIXES.index(Path(name).suffix), name))
    for name in (ngram, "attrs.json", "unigrams.txt"):
        if name in names:
            repository.fetch(f"{_FOLDER}/{name}")
    settings = load_json(folder / "attrs.json")
    alpha, beta = (
        settings.get(x) if isinstance(settings, dict) else None for x in ("alpha", "beta")
    )
    if not (isinstance(alpha, int | float) and isinstance(beta, int | float)):
        raise InputError("must give the numbers alpha and beta", folder / "attrs.json")
    if not (0 <= alpha < math.inf and abs(beta) < math.inf):
        raise InputError("alpha must be 0 or more, and beta finite", folder / "attrs.json")
    _log.info(f"using the model's own LM, {Path(model, _FOLDER, ngram)}; --lm replaces it")
    return FolderLM(folder / ngram, Defaults(lm_scale=alpha, word_penalty=-beta))


def _warn_if_one_is_meant(folder: Path, model: StrPath) -> None:
    """A copy, or a cache that is used offline, may have the model without its LM."""
    if any(b"ProcessorWithLM" in config.read_bytes() for config in folder.glob("*_config.json")):
        _log.warning(f"{model} is meant to have an LM, but its {_FOLDER}/ is not here; give --lm")
