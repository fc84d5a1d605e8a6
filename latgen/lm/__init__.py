"""Language models behind one batched interface."""

from latgen.lm.ngram import NGram
from latgen.lm.scorer import Scorer

__all__ = ["NGram", "Scorer"]
