"""Loads a word grammar, for `Lattice.intersect` and `Rescorer`."""

from latgen.errors import StrPath
from latgen.formats.text.symbols import read_symbols
from latgen.graph.grammar import Grammar


def load_grammar(path: StrPath, words: StrPath | None = None) -> Grammar:
    """An OpenFst acceptor of words, text or binary. `words` is its symbol table, if it has ids."""
    from latgen.formats.graphs import read_grammar  # numba is slow to import

    return read_grammar(path, read_symbols(words) if words else None, words)
