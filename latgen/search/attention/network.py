"""What the search needs of a model's decoder."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from latgen.errors import InputError

DecoderCall = Callable[[Tensor, Tensor, Tensor], Tensor | tuple[Tensor, Tensor]]


class Prediction(NamedTuple):
    logits: Tensor  # [utterances, hypotheses, positions, tokens]
    attention: Tensor | None  # [utterances, hypotheses, frames], at the last position


class DecoderState(ABC):
    """What a decoder has read, for the same number of hypotheses in each of some utterances."""

    @abstractmethod
    def select(self, utterances: Sequence[int], parents: Tensor) -> "DecoderState":
        """Some of its utterances, in rising order, and in each the hypotheses `parents`
        [utterances, hypotheses]. A state from `begin` stays usable; any other is used up."""

    @abstractmethod
    def read(self, tokens: Tensor, positions: int = 1) -> Prediction:
        """Adds tokens [utterances, hypotheses, n], and predicts what follows the last few."""


class AttentionNetwork(nn.Module, ABC):
    @abstractmethod
    def begin(self, encoded: Sequence[Tensor], prompts: Tensor) -> tuple[DecoderState, Tensor]:
        """Encoder outputs, each [frames, width], and their prompts [utterances, n] -> a state of
        one hypothesis each, and the prompts' tokens that it has yet to read [utterances, >= 1]."""

    def limit_frames(self, frames: Tensor, length: int) -> Tensor:
        """What the decoder attends to, of an encoder's output whose first frames hold audio."""
        return frames[:length]


class UncachedNetwork(AttentionNetwork):
    """A user's decoder, which reads all of each hypothesis again at every step."""

    def __init__(self, decoder: DecoderCall) -> None:
        super().__init__()
        self.decoder = decoder

    def begin(self, encoded: Sequence[Tensor], prompts: Tensor) -> tuple[DecoderState, Tensor]:
        padded = pad_sequence(list(encoded), batch_first=True)
        lengths = prompts.new_tensor([len(frames) for frames in encoded])
        return _UncachedState(self.decoder, padded, lengths, prompts[:, None, :0]), prompts


@dataclass(eq=False)
class _UncachedState(DecoderState):
    decoder: DecoderCall
    encoded: Tensor  # [utterances, frames, width]
    lengths: Tensor  # [utterances]
    tokens: Tensor  # [utterances, hypotheses, n]

    def select(self, utterances: Sequence[int], parents: Tensor) -> DecoderState:
        kept = parents.new_tensor(utterances)
        tokens = self.tokens[kept[:, None], parents]
        return replace(self, encoded=self.encoded[kept], lengths=self.lengths[kept], tokens=tokens)

    def read(self, tokens: Tensor, positions: int = 1) -> Prediction:
        self.tokens = torch.cat([self.tokens, tokens], 2)
        grid, rows = self.tokens.shape[:2], self.tokens.flatten(0, 1)
        output = self.decoder(
            rows,
            self.encoded.repeat_interleave(grid[1], 0),
            self.lengths.repeat_interleave(grid[1]),
        )
        logits, attention = output if isinstance(output, tuple) else (output, None)
        if logits.dim() != 3 or logits.shape[:2] != rows.shape:
            raise InputError(
                f"the decoder gives {list(logits.shape)} for tokens {list(rows.shape)};"
                " it must give logits [hypotheses, positions, tokens]"
            )
        return Prediction(
            logits[:, -positions:].unflatten(0, grid),
            None if attention is None else attention[:, -1].unflatten(0, grid),
        )
