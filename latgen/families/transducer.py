"""Models with a predictor and a joiner."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from latgen import defaults
from latgen.acoustic.transducer import TransducerModel
from latgen.families.family import Decoding
from latgen.families.frames import FrameFamily
from latgen.graph import Graph
from latgen.search import SearchOptions
from latgen.search.transducer.weights import default_weights
from latgen.search.transducer_decoder import TransducerDecoder
from latgen.vocabulary.kinds import Defaults

_QUIET = math.log(0.9)  # a frame with a less likely blank may hold a token


@dataclass(frozen=True)
class TransducerDecoding(Decoding):
    ilm_scale: float = 0.0
    max_active: int = defaults.TRANSDUCER_MAX_ACTIVE

    def __post_init__(self) -> None:
        SearchOptions(max_active=self.max_active, **self.common())
        if not 0 <= self.ilm_scale <= 10:
            raise ValueError("ilm_scale must be from 0 to 10")


# A transducer has its own idea of the language. A text so narrow that it earns this weight must
# count for more to overrule that. These were tuned on the dev sets of AN4 and LibriSpeech.
_NARROW_WEIGHT = 0.95
_FOR_NARROW_TEXT = TransducerDecoding(
    lm_scale=0.6, word_penalty=-1.0, beam=12.0, ilm_scale=0.2, max_active=40
)


class Transducer(FrameFamily[TransducerModel]):
    name = "transducer"
    description = "a transducer, whose scores of a frame depend on the tokens before it"
    model_type = TransducerModel
    settings_type = TransducerDecoding

    def is_spoken(self, frames: Tensor, decoder: TransducerDecoder) -> np.ndarray:
        return (self.model.blank_log_probs(frames) < _QUIET).cpu().numpy()

    def make_decoder(self, graph: Graph, **options: Any) -> TransducerDecoder:
        model = self.model
        own: dict[str, Any] = dict(
            context_size=model.context_size,
            start_context=model.start_context[-(model.context_size or 1) :],
            durations=model.durations,
            max_symbols=model.max_symbols,
        )
        return TransducerDecoder(graph, model.predictor, model.joiner, **own | options)

    def default_settings(self, graph: Graph, stated: Defaults | None = None) -> Decoding:
        """Weights that come with an LM are pyctcdecode's, which suit only CTC."""
        return TransducerDecoding(**default_weights(graph)._asdict(), beam=defaults.TRANSDUCER_BEAM)

    def settings_for_text(self, settings: Decoding, graph: Graph) -> Decoding:
        text = graph.vocabulary.text
        is_narrow = text is not None and text.weights.max() > _NARROW_WEIGHT
        return _FOR_NARROW_TEXT if is_narrow and not graph.vocabulary.joins_labels else settings
