"""Models whose frames are the scores of their tokens."""

from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from latgen import defaults
from latgen.acoustic.model import AcousticModel
from latgen.errors import InputError
from latgen.families.family import Decoding
from latgen.families.frames import FrameFamily
from latgen.graph import Graph
from latgen.search import Decoder
from latgen.search.ctc.search import quiet_columns
from latgen.vocabulary.kinds import Defaults


class Ctc(FrameFamily[AcousticModel]):
    name = "ctc"
    description = "a CTC model"
    model_type = AcousticModel
    # A guessed pronunciation seldom fits all through, so hotwords need a wide beam.
    least_hotword_beam = defaults.BEAM

    def is_spoken(self, frames: Tensor, decoder: Decoder) -> np.ndarray:
        return ~np.isin(frames.argmax(1).cpu().numpy(), quiet_columns(decoder, frames))

    def make_decoder(self, graph: Graph, **options: Any) -> Decoder:
        if "ilm_scale" in options:
            raise InputError("only a transducer has an internal LM to take off; this model is CTC")
        return Decoder(graph, **options)

    def default_settings(self, graph: Graph, stated: Defaults | None = None) -> Decoding:
        weights = stated or graph.vocabulary.defaults
        return Decoding(weights.lm_scale, weights.word_penalty)

    def settings_for_text(self, settings: Decoding, graph: Graph) -> Decoding:
        # Prefixes are judged by their unigrams, in which the text counts for little.
        return replace(settings, beam=max(settings.beam, defaults.BEAM))

    def require_emissions(self, job: str) -> None:
        pass
