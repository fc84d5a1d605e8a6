"""The interface of pyctcdecode."""

from latgen.compat.like_pyctcdecode.alphabet import Alphabet
from latgen.compat.like_pyctcdecode.decoder import BeamSearchDecoderCTC, build_ctcdecoder
from latgen.compat.like_pyctcdecode.language_model import LanguageModel

__all__ = ["Alphabet", "BeamSearchDecoderCTC", "LanguageModel", "build_ctcdecoder"]
