"""How a path's parts add up."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Scales:
    """A path scores acoustic_scale * acoustic + lm_scale * lm - word_penalty * words."""

    acoustic_scale: float = 1.0
    lm_scale: float = 1.0
    word_penalty: float = 0.0
