"""Ragged batches of acyclic automata, in k2's layout."""

from latgen.fsa.fsa import Fsa

__all__ = ["Fsa"]
