"""From users' files to an LM or a graph."""

from collections.abc import Callable

from latgen import storage
from latgen.errors import InputError, StrPath
from latgen.formats.lexicon import read_lexicon
from latgen.formats.sentencepiece import read_splitter
from latgen.formats.text import Progress
from latgen.formats.tokens import read_tokens
from latgen.graph import Graph
from latgen.graph.compiler import build_graph
from latgen.graph.spelling import spell_words
from latgen.lm import NGram


def load_lm(path: StrPath, *, progress: Progress | None = None) -> NGram:
    """Read an ARPA file (plain, gz, bz2 or xz), or map a compiled LM or the LM in a graph.

    `progress` is told the bytes of ARPA text as they are read.
    """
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
    tokens: StrPath,
    lm: StrPath | NGram,
    lexicon: StrPath | None = None,
    static: bool = False,
    blank: str | int | None = None,
    separator: str | None = None,
    silence: str | None = None,
    sentencepiece: StrPath | None = None,
    progress: Progress | None = None,
    on_stage: Callable[[str], object] = lambda stage: None,
) -> Graph:
    """Do what `latgen compile` does; the arguments are its flags.

    `progress` is as for `load_lm`, and `on_stage` is told the name of each later stage.
    """
    if lexicon is not None and sentencepiece is not None:
        raise InputError("give a lexicon or a SentencePiece model, not both")
    # The small files first: a slip in one should not cost the wait for the LM.
    units = read_tokens(tokens, blank)
    if separator is None and units.usual_separator() != silence:
        separator = units.usual_separator()
    separator_id = units.id_of(separator, "separator") if separator else None
    silence_id = units.id_of(silence, "silence") if silence else None
    spellings = None if lexicon is None else read_lexicon(lexicon, units)
    split = None if sentencepiece is None else read_splitter(sentencepiece)
    model = lm if isinstance(lm, NGram) else load_lm(lm, progress=progress)
    return build_graph(
        units,
        spellings or spell_words(model.words, units, split),
        model,
        static=static,
        separator=separator_id,
        silence=silence_id,
        lm_name="the LM" if isinstance(lm, NGram) else lm,
        on_stage=on_stage,
    )
