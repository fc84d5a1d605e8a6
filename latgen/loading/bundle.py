"""Model bundles: a folder of config, weights, tokens and graph."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Generic, TypeVar

import safetensors.torch
import torch

from latgen import storage
from latgen.acoustic import features
from latgen.acoustic.model import AcousticModel, OwnModel
from latgen.acoustic.network import Network, NetworkConfig
from latgen.consensus import Calibration
from latgen.errors import InputError, StrPath, first_line
from latgen.families.family import Decoding, ModelSource
from latgen.families.registry import FAMILIES
from latgen.formats.text.settings import load_yaml, parse_settings
from latgen.formats.text.tokens import read_tokens
from latgen.graph import Graph
from latgen.graph.graph import FORMAT_VERSION as GRAPH_VERSION
from latgen.graph.layout import with_vocabulary
from latgen.inputs import note_inputs
from latgen.lm.interpolation import Interpolation, check_mixing
from latgen.loading.cache import cached
from latgen.search import SearchOptions
from latgen.shipped import LETTERS_FILE, shipped_folder

Model = TypeVar("Model", bound=AcousticModel, covariant=True)

# A bundle is written as the earliest version that can hold it. Version 2 adds other people's
# models, and version 3 a speaker's transform and any LMs for the second pass.
FORMAT_VERSION = 3
CONFIG = "config.yaml"
WEIGHTS = "model.safetensors"
TOKENS = "tokens.txt"
GRAPH = "graph"
CARD = "README.md"
MODEL_FOLDER, LMS_FOLDER = "acoustic", "rescoring"
LSTM_FILE, PHONES_FILE, ERRORS_FILE = "lstm", "phones", "errors.json"
SPEAKER_TRANSFORM = "speaker.change"  # among the weights
EXTRA_FILES = PHONES_FILE, ERRORS_FILE, LETTERS_FILE
PARTS = CONFIG, WEIGHTS, TOKENS, GRAPH, CARD, LSTM_FILE, *EXTRA_FILES
_SLOW_TO_UNPACK = 1 << 20  # bytes


@dataclass(frozen=True)
class Rescoring:
    """The LSTM's weight, and the scales and the calibration that hold after it."""

    weight: float = 0.5
    interpolation: Interpolation = "log-linear"
    lm_scale: float = 1.0
    word_penalty: float = 0.0
    calibration: Calibration | None = None

    def __post_init__(self) -> None:
        check_mixing(self.weight, self.interpolation)
        SearchOptions(lm_scale=self.lm_scale, word_penalty=self.word_penalty)


@dataclass(frozen=True)
class SecondLm:
    """An LM of the second pass. What is None is chosen to suit it."""

    name: str  # as for `load_lm`
    weight: float | None = None
    interpolation: Interpolation | None = None

    def __post_init__(self) -> None:
        check_mixing(self.weight or 0.0, self.interpolation or "linear")

    def mixing(self) -> dict[str, Any]:
        """The keywords that it gives a `Rescorer`."""
        given = {"weight": self.weight, "interpolation": self.interpolation}
        return {name: x for name, x in given.items() if x is not None}


@dataclass(frozen=True)
class Config:
    latgen_bundle: int
    decoding: Decoding
    network: NetworkConfig | None = None  # latgen's own, or else
    source: ModelSource | None = None  # someone else's, with paths from the bundle's folder
    calibration: Calibration | None = None  # of the first pass alone
    rescoring: Rescoring | None = None
    rescore_lms: tuple[SecondLm, ...] = ()  # in place of that, with paths from the bundle's folder

    def __post_init__(self) -> None:
        if (self.network is None) == (self.source is None):
            raise ValueError("a bundle needs either a network or a source")


@dataclass(frozen=True)
class Bundle(Generic[Model]):
    model: Model
    graph: Graph
    decoding: Decoding
    calibration: Calibration | None = None
    rescoring: Rescoring | None = None
    lstm: Path | None = None
    extras: tuple[Path, ...] = ()  # named as in `EXTRA_FILES`
    source: ModelSource | None = None  # of a model that is not latgen's own
    licences: tuple[Path, ...] = ()  # notices that must go with whatever is made from it
    lms: tuple[SecondLm, ...] = ()  # a second pass in place of the LSTM's

    def second_lms(self) -> tuple[SecondLm, ...]:
        if self.rescoring and self.lstm:
            return (SecondLm(str(self.lstm), self.rescoring.weight, self.rescoring.interpolation),)
        return self.lms


def is_bundle(folder: Path) -> bool:
    return (folder / CONFIG).exists() and not (folder / "config.json").exists()


def bundle_named(name: StrPath) -> Path | None:
    """The folder, if the name is a bundle's; "default" is the shipped one."""
    return shipped_folder() if name == "default" else Path(name) if is_bundle(Path(name)) else None


def file_in_bundle(name: StrPath, file_name: str, kind: str) -> Path:
    """If `name` is a bundle, the file `file_name` in it. Otherwise `name` is the file itself.
    `kind` says in messages what the file holds."""
    bundle = bundle_named(name)
    if bundle and not (bundle / file_name).exists():
        raise InputError(f"is a bundle with no {kind}", bundle)
    return bundle / file_name if bundle else Path(name)


def licences_in(folder: Path) -> tuple[Path, ...]:
    return tuple(x for x in sorted(folder.glob("LICEN[CS]E*")) if x.is_file())


def load_config(folder: Path) -> Config:
    note_inputs(*(folder / name for name in PARTS))
    return read_config(folder / CONFIG)


def read_config(path: Path) -> Config:
    content = load_yaml(path)
    version = content.get("latgen_bundle") if isinstance(content, dict) else None
    if not isinstance(version, int):
        raise InputError("is not a bundle's config: it has no latgen_bundle version", path)
    storage.check_version("bundle", version, FORMAT_VERSION, path.parent)
    # The settings that a family adds to `decoding` stand in a section of its own.
    sections = {family: content.pop(family.name, None) for family in FAMILIES}
    config = parse_settings(content, Config, path)
    for family, section in sections.items():
        if section is not None:
            whole = config.decoding.common() | section if isinstance(section, dict) else section
            decoding = parse_settings(whole, family.settings_type, path, family.name)
            config = replace(config, decoding=decoding)
    return config


def read_calibration(name: StrPath) -> Calibration:
    """From the file that `latgen tune` writes, or from a bundle: that of its last pass."""
    path = bundle_named(name) or Path(name)
    if is_bundle(path):
        config = load_config(path)
        if found := (config.rescoring or config).calibration:
            return found
    content = load_yaml(path) if not path.is_dir() else None
    if not isinstance(content, dict) or not isinstance(content.get("latgen_calibration"), int):
        raise InputError("holds no calibration", path)
    storage.check_version("calibration", content.pop("latgen_calibration"), 1, path)
    return parse_settings(content, Calibration, path)


def load_bundle(folder: Path) -> Bundle[OwnModel]:
    """A bundle of latgen's own network."""
    config = load_config(folder)
    if config.network is None:
        raise InputError("holds someone else's model, but one of latgen's own is needed", folder)
    graph = load_graph(folder / GRAPH)
    if read_tokens(folder / TOKENS, graph.tokens.blank).names != graph.tokens.names:
        raise InputError("lists other tokens than the bundle's graph has", folder / TOKENS)
    with torch.device("meta"):
        network = Network(config.network, len(graph.tokens.names))
    try:
        weights = safetensors.torch.load((folder / WEIGHTS).read_bytes())
        change = weights.pop(SPEAKER_TRANSFORM, None)
        if change is not None and change.shape != (features.BINS + 1, features.BINS):
            raise RuntimeError("the speaker's transform has the wrong shape")
        network.load_state_dict({name: x.float() for name, x in weights.items()}, assign=True)
    except (safetensors.SafetensorError, RuntimeError) as error:
        cause = f"is damaged, or does not fit the config: {first_line(error)}"
        raise InputError(cause, folder / WEIGHTS) from None
    model = OwnModel(network, graph.tokens).eval()
    model.change = None if change is None else change.float()
    return bundle_around(model, graph, config, folder)


def bundle_around(model: Model, graph: Graph, config: Config, folder: Path) -> Bundle[Model]:  # type: ignore[misc]
    """The bundle in `folder`, given its acoustic model and its graph."""
    if (folder / LETTERS_FILE).exists():
        graph = with_vocabulary(graph, letter_to_sound=folder / LETTERS_FILE)
    return Bundle(
        model=model,
        graph=graph,
        decoding=config.decoding,
        calibration=config.calibration,
        rescoring=config.rescoring,
        lstm=folder / LSTM_FILE if config.rescoring else None,
        extras=tuple(folder / name for name in EXTRA_FILES if (folder / name).exists()),
        licences=licences_in(folder),
        lms=tuple(replace(x, name=str(folder / x.name)) for x in config.rescore_lms),
    )


def load_graph(path: Path) -> Graph:
    """A large packed graph is unpacked once into the cache, and mapped from there."""
    if path.stat().st_size < _SLOW_TO_UNPACK:
        return Graph.load(path)
    if not storage.load_record(path, "graph", GRAPH_VERSION).fields.get("packed"):
        return Graph.load(path)
    return cached(Graph, [path], partial(Graph.load, path), "compiling the model's graph")
