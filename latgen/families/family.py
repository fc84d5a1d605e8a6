"""What a family of models must do for the recognizer."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

from torch import Tensor

from latgen import defaults
from latgen.acoustic.model import AcousticModel
from latgen.errors import InputError
from latgen.graph import Graph
from latgen.graph.hotwords import Phrases
from latgen.lattice import Lattice
from latgen.search import SearchOptions
from latgen.search.attention_decoder import AttentionDecoder
from latgen.search.core.graph_search import GraphSearch
from latgen.search.core.stream import Partial
from latgen.stopwatch import Stopwatch
from latgen.vocabulary.kinds import Defaults

Model = TypeVar("Model", bound=AcousticModel)
AnyDecoder = GraphSearch | AttentionDecoder


@dataclass(frozen=True)
class ModelSource:
    """What loads someone else's model: `--model`, and the flags that go with it."""

    model: str
    tokens: str | None = None
    blank: str | None = None
    sample_rate: int | None = None
    language: str | None = None


@dataclass(frozen=True)
class Decoding:
    """The keywords of a decoder that a bundle keeps. A family may add its own, in a subclass."""

    lm_scale: float = 1.0
    word_penalty: float = 0.0
    beam: float = defaults.BEAM

    def __post_init__(self) -> None:
        SearchOptions(**self.common())  # refuses what the search would

    def common(self) -> dict[str, Any]:
        """Those that every family has."""
        return {field.name: getattr(self, field.name) for field in fields(Decoding)}

    def own(self) -> dict[str, Any]:
        """Those that a family has added."""
        return {name: x for name, x in asdict(self).items() if name not in self.common()}


class EndedUtterance(NamedTuple):
    lattice: Lattice  # a batch of one, with times from the utterance's start
    start: float  # in seconds, from the stream's start
    seconds: float


class Listener(ABC):
    """One stream of audio on its way through a model and its decoder. The caller takes utterances
    out of `ended`."""

    def __init__(self) -> None:
        self.ended: list[EndedUtterance] = []
        self.is_closed = False  # the caller sets this after the last samples

    @abstractmethod
    def feed(self, samples: Tensor) -> None:
        """[samples], at the model's rate. They wait for `advance`."""

    @classmethod
    @abstractmethod
    def advance(cls, listeners: Sequence[Self]) -> None:
        """Recognizes what has been fed, as one batch. A closed stream's last utterance ends."""

    @abstractmethod
    def partial(self) -> Partial:
        """The words of the utterance that is under way, with times from the stream's start."""


class Family(ABC, Generic[Model]):
    """A model, seen through what its family knows. `registry.FAMILIES` lists the subclasses."""

    name: ClassVar[str]  # of its own section in a bundle's config
    description: ClassVar[str]  # completes "this model is"
    model_type: ClassVar[type[AcousticModel]]
    settings_type: ClassVar[type[Decoding]] = Decoding
    least_hotword_beam: ClassVar[float] = 0.0
    needs_spellings: ClassVar[bool] = True  # false if the model writes words with no graph's help
    own_options: ClassVar[frozenset[str]] = frozenset()  # that other families' decoders refuse

    def __init__(self, model: Model) -> None:
        self.model = model

    @classmethod
    def load(cls, source: ModelSource) -> AcousticModel | None:
        """The model, if only this family can read it. Formats that hold several families, such as
        ONNX folders, are read by `loading`."""
        return None

    @abstractmethod
    def search(
        self,
        recordings: Sequence[Tensor],
        ids: Sequence[str],
        decoder: Any,
        hotwords: Phrases,
        watch: Stopwatch,
    ) -> tuple[Lattice, list[int]]:
        """Waveforms of any length, each [samples] -> the lattices of their consecutive parts, under
        their recordings' `ids`, and how many parts each recording has."""

    @abstractmethod
    def make_decoder(self, graph: Graph, **options: Any) -> AnyDecoder:
        """The module that `search` and `listen` are given."""

    @abstractmethod
    def listen(self, decoder: Any, name: str, **options: Any) -> Listener:
        """Opens a stream. `options` are those of `Decoder.stream`."""

    @abstractmethod
    def default_settings(self, graph: Graph, stated: Defaults | None = None) -> Decoding:
        """Those that suit the graph. `stated` are the weights that came with the model's LM."""

    def settings_for_text(self, settings: Decoding, graph: Graph) -> Decoding:
        """For a graph that has just been adapted to a user's text."""
        return settings

    def settings_to_save(self, decoder: Any) -> Decoding:
        names = (field.name for field in fields(self.settings_type))
        return self.settings_type(**{name: getattr(decoder, name) for name in names})

    def require_emissions(self, job: str) -> None:
        """Refuses a `job` that needs the tokens' scores of each frame, unless it has them."""
        raise InputError(f"{job} needs a CTC model, and this one is {self.description}")
