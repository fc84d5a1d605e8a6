"""transformers' `ParakeetForRNNT` and `ParakeetForTDT` behind `TransducerModel`."""

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from latgen.acoustic.foreign_transducer import ForeignTransducer
from latgen.lm.transducer_parts import State
from latgen.vocabulary.tokens import Tokens


class _Predictor(nn.Module):
    """Tokens [n] and a state -> rows [n, P] and the next state, which is the LSTM's outputs and
    cells, each [n, layers, P]. The decoder's own cache could not follow hypotheses that branch."""

    def __init__(self, decoder: Any) -> None:
        super().__init__()
        self.decoder = decoder

    def forward(self, tokens: Tensor, state: State | None) -> tuple[Tensor, State]:
        by_layer = state and tuple(x.transpose(0, 1).contiguous() for x in state)
        outputs, by_layer = self.decoder.lstm(self.decoder.embedding(tokens[:, None]), by_layer)
        rows = self.decoder.decoder_projector(outputs[:, 0])
        return rows, tuple(x.transpose(0, 1) for x in by_layer)


class _Joiner(nn.Module):
    """Frames [n, P] and rows [n, P] -> logits [n, tokens + durations]."""

    def __init__(self, joint: nn.Module) -> None:
        super().__init__()
        self.joint = joint

    def forward(self, frames: Tensor, rows: Tensor) -> Tensor:
        return self.joint(encoder_hidden_states=frames, decoder_hidden_states=rows)


class ParakeetTransducer(ForeignTransducer):
    """`features_of` maps a waveform [samples] to the keywords of the model's encoder."""

    def __init__(
        self,
        model: Any,
        features_of: Callable[[Tensor], Any],
        tokens: Tokens,
        sample_rate: int,
        name: str,
    ) -> None:
        super().__init__(tokens, sample_rate, name)
        self._model, self._features_of = model, features_of
        self.predictor, self.joiner = _Predictor(model.decoder), _Joiner(model.joint)
        self.durations = tuple(getattr(model.config, "durations", ()))
        self.max_symbols = model.config.max_symbols_per_step
        self.eval()
        self._probe(model.device)

    def _run_encoder(self, waveform: Tensor) -> Tensor:
        features = self._features_of(waveform)
        output = self._model.get_audio_features(**features, output_attention_mask=True)
        frames, is_real = output.pooler_output[0], output.attention_mask
        # Even a waveform on its own may end in a frame of padding.
        return frames if is_real is None else frames[is_real[0].bool()]
