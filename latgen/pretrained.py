"""Finds, loads and copies the files of Hugging Face models, whatever their kind.

A name is a folder, or else a repository on the hub. With `hf:` before it, it may have any form.
"""

import json
import logging
import re
import shutil
import threading
import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager
from fnmatch import fnmatchcase
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

from latgen.errors import InputError, StrPath, examples, first_line
from latgen.inputs import note_inputs

_log = logging.getLogger(__name__)

HUB_PREFIX = "hf:"
_CONFIG = "config.json"
_HUB_NAME = re.compile(r"\w[\w.-]*/\w[\w.-]*")
# These are listed, since a repository's name may have a suffix too, as whisper-base.en has.
_FILE_SUFFIX = re.compile(
    r"\.(arpa|bin|binary|bz2|ckpt|fst|gguf|gz|jit|json|kenlm|klm|lm|nemo|onnx|pt|pt2|pth"
    r"|safetensors|scorer|tar|trie|ts|txt|xz|yaml|zip|zst)$",
    re.IGNORECASE,
)
_SMALL_FILES = (
    *("*config.json", "*token*.json", "normalizer.json", "tekken.json"),
    *("*vocab*.json", "vocab.txt", "merges.txt", "*.codes", "*.model", "*.spm", "*.tiktoken"),
    *("LICEN[CS]E*", "NOTICE*"),
)
_SAFE_WEIGHTS = "model.safetensors", "model.safetensors.index.json"
_PICKLED_WEIGHTS = "pytorch_model.bin", "pytorch_model.bin.index.json"
_TRAINING_WEIGHTS = "masked_spec_embed", "num_batches_tracked"  # sound models may lack these

_quiet = threading.RLock()  # the settings are global, so two threads would restore each other's


class Repository(NamedTuple):
    folder: Path
    files: list[str]  # by their paths within it, whether they are there yet or not
    fetch: Callable[[str], Path]  # downloads one of them, if need be


def is_hub_name(name: StrPath) -> bool:
    """Whether it has the form of one, and is no file or folder. The hub is not asked."""
    text = str(name)
    if text.startswith(HUB_PREFIX):
        return True
    is_path = _FILE_SUFFIX.search(text) or Path(text).exists()
    return bool(_HUB_NAME.fullmatch(text)) and not is_path


def is_pretrained(name: StrPath) -> bool:
    """Whether it is a Hugging Face model's folder, or may be a name on the hub."""
    return Path(name, _CONFIG).is_file() or is_hub_name(name)


def read_config(name: StrPath) -> dict[str, Any]:
    """The model's config.json, whose `model_type` tells its kind. Nothing else is downloaded."""
    folder = _as_folder(name)
    return _read_json(folder / _CONFIG if folder else _download(name, _CONFIG))


def local_folder(name: StrPath, language: str | None = None, *, may_unpickle: bool = True) -> Path:
    """A folder with the model's configs, its tokenizer and one copy of its weights. `language`
    adds an adapter of MMS. Pickled weights are taken only where there are no safetensors."""
    repository = open_repository(name)
    needed = _needed_files(repository, language)
    if is_hub_name(name) and not set(needed) & {*_SAFE_WEIGHTS, *_PICKLED_WEIGHTS}:
        raise InputError("has no weights for transformers, or the hub cannot be reached", name)
    if not may_unpickle and set(needed) & set(_PICKLED_WEIGHTS):
        raise InputError("has only pickled weights; convert them to safetensors", name)
    note_inputs(*(repository.fetch(file) for file in needed))
    return repository.folder


def copy_model(name: StrPath, copy: Path, language: str | None = None) -> None:
    """Makes the folder `copy`, from which the model loads with no hub and no cache."""
    repository = open_repository(name)
    copy.mkdir(parents=True)
    for file in _needed_files(repository, language):
        (copy / file).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(repository.fetch(file), copy / file)
    card = repository.folder / "README.md"  # which may state the licence
    if card.is_file():
        shutil.copyfile(card, copy / card.name)


def open_repository(name: StrPath) -> Repository:
    """Where the hub cannot be reached, a repository has what Hugging Face's cache holds of it."""
    if folder := _as_folder(name):
        return _on_disk(folder)
    snapshot = _download(name, _CONFIG).parent
    commit = snapshot.name  # all files must be of the same one
    hub = require("huggingface_hub", name)
    try:
        with _silenced("huggingface_hub"):
            files = hub.list_repo_files(_bare(name), revision=commit)
    except Exception:  # the library and its HTTP client have many ways to say so
        return _on_disk(snapshot)
    return Repository(snapshot, files, lambda file: _download(name, file, commit))


def require(package: str, name: StrPath) -> Any:
    """Imports a package that the model `name` needs."""
    try:
        return import_module(package)
    except Exception as error:  # a build for another torch raises OSError
        cause = f"needs {package}, which does not load ({first_line(error)}); pip install {package}"
        raise InputError(cause, name) from None


@contextmanager
def quiet_loading() -> Iterator[None]:
    """Hides transformers' messages and progress bars, and then restores the user's settings."""
    from transformers.utils import logging as settings

    def hidden_bar(make_bar: Any, arguments: Any, options: dict[str, Any]) -> Any:
        return make_bar(*arguments, **options | {"disable": True})

    with _silenced("transformers"), ExitStack() as restore:
        if hasattr(settings, "set_tqdm_hook"):
            restore.callback(settings.set_tqdm_hook, settings.set_tqdm_hook(hidden_bar))
        elif settings.is_progress_bar_enabled():
            settings.disable_progress_bar()
            restore.callback(settings.enable_progress_bar)
        yield


def is_of_kind(model_type: object, models: Any) -> bool:
    """Whether one of transformers' tables, such as `MODEL_FOR_CTC_MAPPING`, has this type."""
    from transformers import CONFIG_MAPPING

    key = str(model_type)
    return key in CONFIG_MAPPING and CONFIG_MAPPING[key] in models


def load_weights(model_class: Any, folder: Path, name: StrPath, **options: Any) -> Any:
    """A quiet `from_pretrained`, which refuses weights that transformers would fill at random."""
    with quiet_loading():
        model, found = model_class.from_pretrained(
            folder,
            trust_remote_code=False,
            output_loading_info=True,
            ignore_mismatched_sizes=True,
            **options,
        )
    if found["mismatched_keys"]:
        key, stored, wanted = min(found["mismatched_keys"])
        cause = f"{key} has the shape {list(stored)}, and should have {list(wanted)}"
        raise InputError(f"its weights do not fit its config: {cause}", name)
    if missing := sorted(x for x in found["missing_keys"] if not x.endswith(_TRAINING_WEIGHTS)):
        cause = f"lacks {len(missing)} of the weights of a {type(model).__name__}"
        raise InputError(f"{cause} ({examples(missing)}); was it trained for this task?", name)
    # Weights for another task do no harm, but further layers of a kind that the model has do.
    kinds = {_in_any_layer(key) for key in model.state_dict()}
    if unused := sorted(x for x in found["unexpected_keys"] if _in_any_layer(x) in kinds):
        _log.warning(f"{name}: has more layers than its config says; unused are {examples(unused)}")
    return model


def _in_any_layer(key: str) -> str:
    return re.sub(r"\.\d+\.", ".*.", key)


def _bare(name: StrPath) -> str:
    return str(name).removeprefix(HUB_PREFIX)


def _as_folder(name: StrPath) -> Path | None:
    path = Path(_bare(name))
    return path if path.is_dir() else None


def _on_disk(folder: Path) -> Repository:
    """Only its first two levels, since a training run's folder may hold much else."""
    paths = [*folder.glob("*"), *folder.glob("*/*")]
    files = [path.relative_to(folder).as_posix() for path in paths if path.is_file()]
    return Repository(folder, sorted(files), folder.joinpath)


def _needed_files(repository: Repository, language: str | None) -> list[str]:
    on_top = [file for file in repository.files if "/" not in file and file[0] != "."]
    small = [file for file in on_top if any(fnmatchcase(file, x) for x in _SMALL_FILES)]
    adapters = {"adapter_model.safetensors", f"adapter.{language}.safetensors"} & set(on_top)
    return [*small, *sorted(adapters), *_weight_files(repository, on_top)]


def _weight_files(repository: Repository, on_top: Collection[str]) -> list[str]:
    first = next((x for x in (*_SAFE_WEIGHTS, *_PICKLED_WEIGHTS) if x in on_top), None)
    if first is None or not first.endswith(".json"):
        return [first] if first else []
    index = repository.fetch(first)
    places = _read_json(index).get("weight_map")
    if not isinstance(places, dict):
        raise InputError("has no weight_map", index)
    shards = sorted(set(map(str, places.values())))
    if missing := [shard for shard in shards if shard not in repository.files]:
        raise InputError(f"names weights that are not there: {examples(missing)}", index)
    return [first, *shards]


def _read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
    except ValueError as error:
        raise InputError(f"is damaged: {first_line(error)}", path) from None
    if not isinstance(content, dict):
        raise InputError("is damaged: it holds no JSON object", path)
    return content


def _download(name: StrPath, file: str, commit: str | None = None) -> Path:
    """The file in Hugging Face's cache. The library shows its progress if it has to fetch it."""
    hub, errors = require("huggingface_hub", name), require("huggingface_hub.errors", name)
    try:
        with _silenced("huggingface_hub"):
            return Path(hub.hf_hub_download(_bare(name), file, revision=commit))
    except errors.GatedRepoError:
        cause = "is gated: accept its terms on huggingface.co, and log in with `hf auth login`"
    except (errors.RepositoryNotFoundError, errors.HFValidationError):
        cause = "no such file or folder, nor a model that you can read on the Hugging Face hub"
    except errors.LocalEntryNotFoundError:
        what = f"its {file} is not" if commit else "no such file or folder, nor a model"
        cause = f"{what} in Hugging Face's cache, and the hub cannot be reached"
    except errors.EntryNotFoundError:
        cause = f"has no {file}, so transformers cannot load it"
    except Exception as error:  # from the network or the disk
        cause = f"its {file} cannot be fetched: {first_line(error)}"
    raise InputError(cause, name)


@contextmanager
def _silenced(library: str) -> Iterator[None]:
    logger = logging.getLogger(library)
    with _quiet, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        level = logger.level
        logger.setLevel(logging.CRITICAL)
        try:
            yield
        finally:
            logger.setLevel(level)
