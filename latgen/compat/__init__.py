"""latgen behind other decoders' interfaces. docs/migrating.md lists what differs."""

from latgen.compat.like_pyctcdecode import (
    Alphabet,
    BeamSearchDecoderCTC,
    LanguageModel,
    build_ctcdecoder,
)
from latgen.compat.like_torchaudio import CTCHypothesis, ctc_decoder
from latgen.compat.like_transformers import Wav2Vec2ProcessorWithLM

__all__ = [
    "Alphabet",
    "BeamSearchDecoderCTC",
    "CTCHypothesis",
    "LanguageModel",
    "Wav2Vec2ProcessorWithLM",
    "build_ctcdecoder",
    "ctc_decoder",
]
