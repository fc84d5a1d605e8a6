"""The settings of a training run. docs/training.md explains each."""

from dataclasses import dataclass
from typing import Literal


def _check(settings: object, positive: tuple[str, ...], shares: tuple[str, ...]) -> None:
    for name, value in vars(settings).items():
        if name in positive and not value > 0:
            raise ValueError(f"{name} must be positive, not {value}")
        if name in shares and not 0 <= value < 1:
            raise ValueError(f"{name} must be at least 0 and under 1, not {value}")
        if isinstance(value, int | float) and not value >= 0:
            raise ValueError(f"{name} must not be negative")


@dataclass(frozen=True)
class AugmentationConfig:
    tempo: float = 0.15  # the most that speech is slowed or quickened by
    frequency_warp: float = 0.12
    noisy_share: float = 0.25
    narrowband_share: float = 0.1
    silent_share: float = 0.01  # utterances replaced by noise or silence, with no words
    frequency_masks: int = 2
    frequency_mask_bins: int = 18
    time_mask_share: float = 0.25  # at most; half of it on average
    time_mask_frames: int = 20

    def __post_init__(self) -> None:
        shares = tuple(name for name in vars(self) if name.endswith("_share"))
        sizes = ("frequency_mask_bins", "time_mask_frames", "time_mask_share")
        _check(self, sizes, (*shares, "tempo", "frequency_warp"))


@dataclass(frozen=True)
class LearningConfig:
    epochs: int = 20
    optimizer: Literal["muon", "adamw"] = "muon"
    learning_rate: float = 3e-3
    weight_decay: float = 0.1
    warmup_steps: int = 200
    decay_share: float = 0.6  # of the run, over which the learning rate falls to 0
    averaging: float = 0.997  # per step; the average of the weights is what gets used
    precision: Literal["auto", "float32", "bfloat16", "float16"] = "auto"
    checkpoint_minutes: float = 5.0
    seed: int = 0

    def __post_init__(self) -> None:
        positive = ("epochs", "learning_rate", "batch_seconds", "batch_rows", "row_words")
        _check(self, positive, ("decay_share", "averaging", "joined_share"))


@dataclass(frozen=True)
class TrainingConfig(LearningConfig):
    batch_seconds: float = 70.0  # per process
    consistency: float = 0.2  # the weight of CR-CTC's term; 0 trains on one view
    loader_workers: int = 0


@dataclass(frozen=True)
class TextTrainingConfig(LearningConfig):
    epochs: int = 2
    averaging: float = 0.0
    batch_rows: int = 64  # per process
    row_words: int = 64
    joined_share: float = 0.4  # sentence ends left out, since utterances span sentences


# These may differ when a run is resumed.
ADJUSTABLE = ("epochs", "batch_seconds", "precision", "loader_workers", "checkpoint_minutes")
