"""Exported encoders, predictors and joiners behind `AcousticModel`."""

from collections.abc import Callable, Sequence

from torch import Tensor, nn

from latgen.acoustic.model import AcousticModel, FrameStream
from latgen.acoustic.onnx.encoders import Encoder
from latgen.acoustic.onnx.features import HOP, SAMPLE_RATE
from latgen.acoustic.transducer import TransducerModel
from latgen.vocabulary.tokens import Tokens


class OnnxModel(AcousticModel):
    """A CTC model, whose encoder's frames are its tokens' scores."""

    needs_usual_level = True  # even normalized features have a floor

    def __init__(self, encoder: Encoder, tokens: Tokens) -> None:
        super().__init__()
        self.encoder, self.tokens = encoder, tokens
        self.sample_rate, self.frame_samples = SAMPLE_RATE, HOP * encoder.subsampling
        self._use_utterance_windows()

    def forward(self, waveforms: Sequence[Tensor]) -> list[Tensor]:
        return self.encoder(waveforms)

    def open_stream(self) -> FrameStream | None:
        return self.encoder.open_stream()


class OnnxTransducer(OnnxModel, TransducerModel):
    def __init__(
        self,
        encoder: Encoder,
        predictor: nn.Module,
        joiner: Callable[[Tensor, Tensor], Tensor],
        tokens: Tokens,
        context_size: int | None,
    ) -> None:
        super().__init__(encoder, tokens)
        self.predictor, self.joiner = predictor, joiner
        self.context_size = context_size
        # icefall's decoder takes -1 for no token.
        self.start_context = (*[-1] * ((context_size or 1) - 1), tokens.blank)
