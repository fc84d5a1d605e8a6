"""From users' files to an LM or a graph."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from latgen import storage
from latgen.errors import InputError, StrPath
from latgen.formats.lexicon import read_lexicon
from latgen.formats.sentencepiece import read_splitter
from latgen.formats.text import Progress
from latgen.formats.tokens import read_tokens
from latgen.graph import Graph, Lexicon, Tokens
from latgen.graph.compiler import build_graph
from latgen.graph.open_vocabulary import is_token_level, token_lexicon
from latgen.graph.spelling import spell_words
from latgen.lm import NGram

_KENLM_MAGIC = b"mmap lm "


def load_lm(path: StrPath, *, progress: Progress | None = None) -> NGram:
    """Read an ARPA file (plain, gz, bz2 or xz), or map a compiled LM or the LM in a graph.

    `progress` is told the bytes of ARPA text as they are read.
    """
    if path != "-" and storage.has_magic(path, _KENLM_MAGIC):
        raise InputError("is a KenLM binary, which latgen cannot read; give the ARPA file", path)
    if path == "-" or not storage.has_magic(path):
        from latgen.formats.arpa import read_arpa  # numba is slow to import

        return read_arpa(path, progress)
    if next(storage.read_records(path, "lm")).kind != "graph":
        return NGram.load(path)
    lm = Graph.load(path).lm
    if lm is None:
        raise InputError("is a static graph, whose LM cannot be taken out again", path)
    return lm


def compile_graph(
    *,
    tokens: StrPath | Tokens,
    lm: StrPath | NGram | None = None,
    lexicon: StrPath | Lexicon | None = None,
    static: bool = False,
    blank: str | int | None = None,
    separator: str | None = None,
    silence: str | None = None,
    sentencepiece: StrPath | None = None,
    unknown_penalty: float | None = None,
    progress: Progress | None = None,
    on_stage: Callable[[str], object] = lambda stage: None,
) -> Graph:
    """Do what `latgen compile` does; the arguments are its flags.

    `progress` is as for `load_lm`, and `on_stage` is told the name of each later stage.
    """
    if lexicon is not None and sentencepiece is not None:
        raise InputError("give a lexicon or a SentencePiece model, not both")
    if unknown_penalty == math.inf:
        unknown_penalty = None
    if static and unknown_penalty is not None:
        raise InputError("a static graph cannot spell out unknown words")
    # The small files first: a slip in one should not cost the wait for the LM.
    units = tokens if isinstance(tokens, Tokens) else read_tokens(tokens, blank)
    if separator is None and units.usual_separator() != silence:
        separator = units.usual_separator()
    separator_id = units.id_of(separator, "separator") if separator else None
    silence_id = units.id_of(silence, "silence") if silence else None
    if lexicon is not None and not isinstance(lexicon, Lexicon):
        lexicon = read_lexicon(lexicon, units)
    split = None if sentencepiece is None else read_splitter(sentencepiece)
    lm_name = "the LM" if lm is None or isinstance(lm, NGram) else lm
    if lm is not None and not isinstance(lm, NGram):
        lm = load_lm(lm, progress=progress)
    build = partial(build_graph, units, static=static, lm_name=lm_name, on_stage=on_stage)

    if lexicon is None:
        if lm is None or is_token_level(lm, units):
            lexicon, lm, boundary = token_lexicon(units, separator_id, lm, lm_name)
            return replace(build(lexicon, lm), word_boundary=boundary)
        lexicon = spell_words(lm.words, units, split)
    lm = lm or NGram.over(entry.word for entry in lexicon.pronunciations)
    return build(
        lexicon, lm, separator=separator_id, silence=silence_id, unknown_penalty=unknown_penalty
    )
