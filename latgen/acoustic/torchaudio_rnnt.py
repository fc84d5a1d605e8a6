"""torchaudio's `RNNT` and its pipelines behind `TransducerModel`."""

import pickle
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from latgen.acoustic.foreign_transducer import ForeignTransducer
from latgen.acoustic.transducer import TransducerModel
from latgen.errors import InputError, first_line
from latgen.lm.transducer_parts import TorchaudioJoiner, TorchaudioPredictor
from latgen.vocabulary.tokens import Tokens


class TorchaudioTransducer(ForeignTransducer):
    max_symbols = 10

    def __init__(
        self,
        rnnt: Any,
        extract: Callable[[Tensor], Any],
        tokens: Tokens,
        sample_rate: int,
        name: str,
    ) -> None:
        super().__init__(tokens, sample_rate, name)
        self._transcriber, self._extract = rnnt.transcriber, extract
        self.predictor = TorchaudioPredictor(rnnt.predictor)
        self.joiner = TorchaudioJoiner(rnnt.joiner)
        self.eval()
        self._probe(next(rnnt.parameters()).device)

    def _run_encoder(self, waveform: Tensor) -> Tensor:
        output = self._extract(waveform)
        features = output if isinstance(output, Tensor) else output[0]
        lengths = torch.full((1,), len(features), device=features.device)
        return self._transcriber(features[None], lengths)[0][0]


def from_rnnt(
    rnnt: nn.Module,
    feature_extractor: Callable[[Tensor], Any],
    tokens: Tokens | Sequence[str],
    sample_rate: int = 16_000,
    name: str = "the RNNT",
) -> TransducerModel:
    """`feature_extractor` maps a waveform [samples] to features [frames, bins], alone or with their
    length. In a plain list of tokens the blank is the last, as torchaudio's search has it."""
    if not isinstance(tokens, Tokens):
        tokens = Tokens(tuple(tokens), len(tokens) - 1, name)
    return TorchaudioTransducer(rnnt, feature_extractor, tokens, sample_rate, name)


def is_rnnt_pipeline(pipeline: Any) -> bool:
    return hasattr(pipeline, "get_decoder") and hasattr(pipeline, "get_token_processor")


def from_rnnt_pipeline(pipeline: Any, name: str = "the pipeline") -> TransducerModel:
    """An `RNNTBundle`, such as `torchaudio.pipelines.EMFORMER_RNNT_BASE_LIBRISPEECH`."""
    try:
        search, extractor = pipeline.get_decoder(), pipeline.get_feature_extractor()
        pieces = pipeline.get_token_processor().sp_model
    except (OSError, RuntimeError, pickle.UnpicklingError) as error:
        raise InputError(f"its files cannot be fetched: {first_line(error)}", name) from None
    names = [pieces.id_to_piece(i) for i in range(pieces.get_piece_size())]
    if search.blank == len(names):
        names.append("<blk>")
    tokens = Tokens(tuple(names), search.blank, name)
    return from_rnnt(search.model, extractor, tokens, pipeline.sample_rate, name)
