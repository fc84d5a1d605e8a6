"""What the family needs of an encoder-decoder model."""

import math

import torch
from torch import Tensor

from latgen.acoustic.model import AcousticModel
from latgen.errors import InputError
from latgen.search.attention.network import AttentionNetwork


class AttentionModel(AcousticModel):
    """Calling it runs the encoder, on waveforms of at most `longest_seconds`."""

    network: AttentionNetwork
    name: str  # for messages
    start: tuple[int, ...]  # the tokens that the decoder reads before any text
    end: int
    suppressed: tuple[int, ...]
    longest_seconds: float
    most_tokens: int  # that the decoder can read
    allows_rounding = True  # of the weights to bfloat16, where that is quick

    def frames_of(self, samples: int) -> int:
        return math.ceil(samples / self.frame_samples)

    def start_after(self, prompt: str) -> tuple[int, ...]:
        """The `start` of a text that follows the prompt."""
        raise InputError("takes no prompt; give --hotwords or --text", self.name)

    def start_for(self, encoded: Tensor, start: tuple[int, ...]) -> tuple[int, ...]:
        """`start`, with all that it leaves open decided from one part [frames, width]."""
        return start

    def parts_at_once(self, device: torch.device) -> int:
        """How many to search as one batch."""
        return 16
