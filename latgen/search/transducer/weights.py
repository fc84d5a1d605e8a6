"""A transducer's default weights. docs/transducers.md says how they were tuned."""

from typing import NamedTuple

from latgen.graph.graph import Graph
from latgen.lm.coverage import coverage


class Weights(NamedTuple):
    lm_scale: float
    word_penalty: float
    ilm_scale: float


WITHOUT_LM = Weights(lm_scale=1.0, word_penalty=0.0, ilm_scale=0.0)
WORD_LM = Weights(lm_scale=0.35, word_penalty=-0.4, ilm_scale=0.35)
TOKEN_LM = Weights(lm_scale=0.3, word_penalty=-0.2, ilm_scale=0.2)  # its penalty is for each token
_LEAST_SHARE = 0.25  # of a word LM's weights


def default_weights(graph: Graph) -> Weights:
    if not graph.vocabulary.has_lm:
        return WITHOUT_LM
    if graph.vocabulary.joins_labels:
        return TOKEN_LM
    if graph.lm is None or not graph.vocabulary.spells_unknown:
        return WORD_LM
    # An LM of a few pages knows less of the language than the internal one that it would replace.
    share = 1 - (1 - _LEAST_SHARE) * (1 - coverage(graph.lm))
    return Weights(*(share * weight for weight in WORD_LM))
