"""Decoding graphs, and what they are compiled from."""

from latgen.graph.graph import Graph
from latgen.graph.lexicon import Lexicon, Pronunciation
from latgen.graph.tokens import Tokens

__all__ = ["Graph", "Lexicon", "Pronunciation", "Tokens"]
