"""The file that `latgen evaluate` takes. docs/scale.md explains each setting."""

import re
from dataclasses import dataclass

from latgen.search import SearchOptions


@dataclass(frozen=True)
class FirstPass:
    """What is None stays as the model has it."""

    lm: str | None = None
    lexicon: str | None = None
    hotwords: str | None = None
    text: tuple[str, ...] | str = ()
    text_weight: float | None = None
    pronunciations: str | None = None
    beam: float | None = None
    max_active: int | None = None
    lattice_beam: float | None = None
    acoustic_scale: float | None = None
    lm_scale: float | None = None
    word_penalty: float | None = None

    def __post_init__(self) -> None:
        SearchOptions(**self.search_options)

    @property
    def search_options(self) -> dict:
        numbers = {name: x for name, x in vars(self).items() if isinstance(x, int | float)}
        return {name: x for name, x in numbers.items() if name != "text_weight"}

    @property
    def texts(self) -> tuple[str, ...]:
        return (self.text,) if isinstance(self.text, str) else self.text


@dataclass(frozen=True)
class Rescoring:
    """With no `lms`, the bundle's own second pass runs, if it has one."""

    enabled: bool = True
    lms: tuple[str, ...] = ()
    weights: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        if self.weights and (
            len(self.weights) != len(self.lms) or not all(0 <= x <= 1 for x in self.weights)
        ):
            raise ValueError("weights needs a number from 0 to 1 for each of the lms")


@dataclass(frozen=True)
class Scoring:
    case_sensitive: bool = False
    normalize: bool | None = None  # None: where the references or the hypotheses are punctuated
    normalize_english: bool = False  # as Whisper does, in place of that
    shown: int = 50  # utterances in the HTML report

    def __post_init__(self) -> None:
        if self.shown < 0:
            raise ValueError("shown must be 0 or more")


@dataclass(frozen=True)
class EvaluationConfig:
    sets: dict[str, str]
    output: str = "exp/evaluation"
    model: str | None = None
    first_pass: FirstPass = FirstPass()
    rescoring: Rescoring = Rescoring()
    consensus: bool = False
    scoring: Scoring = Scoring()
    lattices: bool = False
    batch_seconds: float = 300.0
    device: str = "cpu"

    def __post_init__(self) -> None:
        if not self.sets or not all(re.fullmatch(r"\w[\w.-]*", name) for name in self.sets):
            raise ValueError(
                "sets needs one or more 'NAME: PATH' entries, named with letters, digits, . and -"
            )
        if not self.batch_seconds > 0:
            raise ValueError("batch_seconds must be positive")
