"""Writes bundles."""

import shutil
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import safetensors.torch
import yaml

from latgen import storage
from latgen.acoustic.model import AcousticModel, OwnModel
from latgen.errors import InputError
from latgen.families.family import ModelSource
from latgen.families.registry import family_of
from latgen.folders import atomic_folder, has_file_list
from latgen.formats.lm.kenlm.signature import lacks_words
from latgen.formats.text.tokens import write_tokens
from latgen.graph.unspelled import is_unspelled
from latgen.inputs import keeps_state_in
from latgen.lm import lstm
from latgen.loading import bundle as bundles
from latgen.loading.bundle import (
    CARD,
    CONFIG,
    MODEL_FOLDER,
    Bundle,
    SecondLm,
    is_bundle,
    licences_in,
)
from latgen.loading.language_models import is_causal_lm, tuned_mixing
from latgen.loading.ngrams import load_ngram
from latgen.loading.onnx_folder import is_onnx_folder
from latgen.pretrained import copy_model, is_pretrained

_TITLE = "# A saved latgen model\n"


def save_model(folder: Path, bundle: Bundle[AcousticModel]) -> None:
    """For `--save-model`. The folder must be new, empty, or one that this has written before."""
    card = folder / CARD
    is_ours = has_file_list(folder) or (
        card.is_file() and card.read_bytes().splitlines()[:1] == _TITLE.encode().splitlines()
    )
    if folder.exists() and not is_ours and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError("exists, and is no model that latgen has saved; choose a new name", folder)
    text = bundle.graph.vocabulary.text
    added = f"\nIt is adapted to {text.summary}.\n" if text else ""
    usage = "Name this folder as `--model`. The licences of the model that it was made from apply."
    save_bundle(folder, bundle, None, f"{_TITLE}{added}\n{usage}\n")


def save_bundle(folder: Path, bundle: Bundle[AcousticModel], graph: Path | None, card: str) -> None:
    """`graph` is the file of the bundle's graph, if it has one. latgen's own weights are stored in
    half precision, and the files of someone else's model are copied."""
    with atomic_folder(folder, last=CONFIG, written_before=_unlisted_parts(folder)) as fresh:
        if isinstance(bundle.model, OwnModel):
            config = _write_network(bundle.model, fresh)
        else:
            assert bundle.source is not None
            source = _copy_model(bundle.source, fresh, folder)
            version = 3 if is_unspelled(bundle.graph) else 2
            config = {"latgen_bundle": version, "source": asdict(source)}
        if own := bundle.decoding.own():
            config[family_of(bundle.model).name] = own
        config["decoding"] = bundle.decoding.common()
        config["calibration"] = bundle.calibration and asdict(bundle.calibration)
        config["rescoring"] = bundle.rescoring and asdict(bundle.rescoring)
        if bundle.lms:
            lms = [_copy_lm(bundle, lm, fresh, number) for number, lm in enumerate(bundle.lms, 1)]
            config |= {"latgen_bundle": 3, "rescore_lms": list(map(asdict, lms))}
        (fresh / CONFIG).write_bytes(yaml.safe_dump(config, sort_keys=False).encode())
        if graph:
            shutil.copyfile(graph, fresh / bundles.GRAPH)
        else:
            bundle.graph.save(fresh / bundles.GRAPH)
        if bundle.lstm:
            shutil.copyfile(bundle.lstm, fresh / bundles.LSTM_FILE)
        donors = [x.parent for x in (graph, bundle.lstm) if x and is_bundle(x.parent)]
        licences = [*bundle.licences, *(x for donor in donors for x in licences_in(donor))]
        for path in (*bundle.extras, *licences):
            shutil.copyfile(path, fresh / path.name)
        (fresh / CARD).write_bytes(card.encode())
        _check_no_other_model(folder, fresh)


def _unlisted_parts(folder: Path) -> tuple[str, ...]:
    """What latgen wrote into a bundle that has no list of its files, as earlier releases' lack."""
    if has_file_list(folder) or not is_bundle(folder):
        return ()
    keeps_state_in(folder)  # reading the old config must not make an input of it
    config = bundles.load_config(folder)
    parts = [CONFIG, CARD, bundles.GRAPH]
    if config.network:
        parts += [bundles.WEIGHTS, bundles.TOKENS, *bundles.EXTRA_FILES]
    return (*parts, bundles.LSTM_FILE) if config.rescoring else tuple(parts)


def _check_no_other_model(folder: Path, fresh: Path) -> None:
    """Without a list, a copied model's files cannot be told from the user's. They may not be
    removed, and beside another model's they could be loaded in its place."""
    if not _unlisted_parts(folder):
        return
    for file in (folder / MODEL_FOLDER).rglob("*"):
        if not (fresh / file.relative_to(folder)).exists():
            cause = "may be a file of your own; move it away, or choose a new folder"
            raise InputError(cause, file, is_output=True)


def _write_network(model: OwnModel, folder: Path) -> dict[str, Any]:
    """Returns the first entries of the config."""
    weights = {name: x.half().cpu().contiguous() for name, x in model.network.state_dict().items()}
    if model.change is not None:
        weights[bundles.SPEAKER_TRANSFORM] = model.change.cpu().contiguous()
    (folder / bundles.WEIGHTS).write_bytes(safetensors.torch.save(weights))
    write_tokens(folder / bundles.TOKENS, model.tokens)
    version = 1 if model.change is None else 3
    return {"latgen_bundle": version, "network": asdict(model.network.config)}


def _copy_model(source: ModelSource, fresh: Path, folder: Path) -> ModelSource:
    """Returns the source of the copy in `fresh`, which is to become `folder`. A torchaudio
    pipeline's name stays as it is."""
    path, copy = Path(source.model), fresh / MODEL_FOLDER
    if is_pretrained(source.model) and not is_onnx_folder(path):
        copy_model(source.model, copy, source.language)
        return replace(source, model=MODEL_FOLDER)
    if not path.exists():
        return source
    if path.is_dir() or path.suffix == ".onnx":  # whose other parts lie beside it
        root = path if path.is_dir() else path.parent
        _copy_folder(root, copy, folder)
        return replace(source, model=Path(MODEL_FOLDER, path.relative_to(root)).as_posix())
    copy.mkdir()

    def copied(file: str) -> str:
        shutil.copyfile(file, copy / Path(file).name)
        return f"{MODEL_FOLDER}/{Path(file).name}"

    return replace(
        source, model=copied(source.model), tokens=source.tokens and copied(source.tokens)
    )


def _copy_lm(bundle: Bundle, lm: SecondLm, fresh: Path, number: int) -> SecondLm:
    """Returns the copy in `fresh`. An n-gram is compiled, so that it loads at once."""
    name = f"{bundles.LMS_FOLDER}/{number}"
    copy = fresh / name
    copy.parent.mkdir(exist_ok=True)
    if donor := bundles.bundle_named(lm.name):
        shutil.copyfile(donor / bundles.LSTM_FILE, copy)
        for licence in licences_in(donor):
            shutil.copyfile(licence, fresh / licence.name)
    elif is_causal_lm(lm.name) and not Path(lm.name).is_file():
        copy_model(lm.name, copy)
    elif is_causal_lm(lm.name) or storage.kind_of(lm.name) == lstm.KIND or lacks_words(lm.name):
        shutil.copyfile(lm.name, copy)
    else:
        load_ngram(lm.name).save(copy)
    mixing: dict[str, Any] = tuned_mixing(lm.name, bundle.graph.tokens.names) | lm.mixing()
    return SecondLm(name, **mixing)


def _copy_folder(original: Path, copy: Path, bundle: Path) -> None:
    """Hidden files are left out, and so is the `bundle` if it lies within the original."""

    def left_out(parent: str, names: list[str]) -> list[str]:
        return [x for x in names if x[0] == "." or Path(parent, x).resolve() == bundle.resolve()]

    shutil.copytree(original, copy, ignore=left_out, copy_function=shutil.copyfile)
    for directory in (copy, *(x for x in copy.rglob("*") if x.is_dir())):
        directory.chmod(0o755)  # the original may be read-only
