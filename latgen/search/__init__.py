"""Frame-synchronous beam search with co-hypotheses (Hori et al. 2004), and its lattices."""

from latgen.search.decoder import Decoder
from latgen.search.options import SearchOptions

__all__ = ["Decoder", "SearchOptions"]
