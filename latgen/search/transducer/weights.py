"""A transducer's default weights. docs/transducers.md says how they were tuned."""

from typing import NamedTuple

from latgen.graph.graph import Graph


class Weights(NamedTuple):
    lm_scale: float
    word_penalty: float
    ilm_scale: float


WITHOUT_LM = Weights(lm_scale=1.0, word_penalty=0.0, ilm_scale=0.0)
WORD_LM = Weights(lm_scale=0.35, word_penalty=-0.4, ilm_scale=0.35)
TOKEN_LM = Weights(lm_scale=0.3, word_penalty=-0.2, ilm_scale=0.2)  # its penalty is for each token


def default_weights(graph: Graph) -> Weights:
    if not graph.vocabulary.has_lm:
        return WITHOUT_LM
    return TOKEN_LM if graph.vocabulary.joins_labels else WORD_LM
