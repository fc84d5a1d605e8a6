"""latgen behind other decoders' interfaces. docs/migrating.md lists what differs."""

from latgen.compat.like_pyctcdecode import build_ctcdecoder
from latgen.compat.like_torchaudio import CTCHypothesis, ctc_decoder

__all__ = ["CTCHypothesis", "build_ctcdecoder", "ctc_decoder"]
