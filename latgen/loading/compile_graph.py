"""From users' files to an LM or a graph."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, get_args

from latgen.errors import InputError, StrPath
from latgen.formats.text.lexicon import read_lexicon
from latgen.formats.text.reading import Progress
from latgen.formats.text.tokenizers import read_tokenizer
from latgen.formats.text.tokens import read_tokens
from latgen.graph import Graph
from latgen.graph.compiler import Blueprint, build_graph
from latgen.graph.layout import with_vocabulary
from latgen.graph.without_lexicon import (
    is_token_level,
    spelled_graph,
    token_graph,
    with_token_names,
)
from latgen.lm import NGram
from latgen.lm.ngram import flat_ngram_over
from latgen.loading.bundle import GRAPH, bundle_named
from latgen.loading.cache import cached
from latgen.loading.grammars import load_grammar
from latgen.loading.ngrams import with_listed_words, word_lists_of
from latgen.vocabulary import kinds
from latgen.vocabulary.boundaries import UNMARKED
from latgen.vocabulary.lexicon import Lexicon
from latgen.vocabulary.tokens import Tokens

if TYPE_CHECKING:
    from latgen.graph.hmms import Hmms

_SMALLEST_CACHED_LM = 1 << 18  # bytes


def compile_graph(
    *,
    tokens: StrPath | Tokens | None = None,
    lm: StrPath | NGram | None = None,
    lexicon: StrPath | Lexicon | None = None,
    static: bool = False,
    blank: str | int | None = None,
    language: str | None = None,
    separator: str | None = None,
    silence: str | None = None,
    sentencepiece: StrPath | None = None,
    unknown_penalty: float | None = None,
    grammar: StrPath | None = None,
    words: StrPath | None = None,
    tied_states: StrPath | None = None,
    topology: str = "linear",
    self_loop: float = 0.5,
    morphemes: bool = False,
    progress: Progress | None = None,
    on_stage: Callable[[str], object] = lambda stage: None,
) -> Graph:
    """Do what `latgen compile` does; the arguments are its flags.

    `progress` is as for `load_ngram`, and `on_stage` is told the name of each later stage.
    """
    spells_by_default = unknown_penalty is None and not (lexicon or static or grammar)
    has_penalty = unknown_penalty not in (None, math.inf)
    conflicts = {
        "give a lexicon or a SentencePiece model, not both": (
            lexicon is not None and sentencepiece is not None
        ),
        "a graph that is static, or has a grammar or HMMs, cannot spell out unknown words": (
            has_penalty and (static or grammar or tied_states)
        ),
        "give tokens, or else tied states and a lexicon": (
            (tokens is None) == (tied_states is None) or (tied_states and lexicon is None)
        ),
        "morphemes need a lexicon, and cannot go with spelling out unknown words": (
            morphemes and (lexicon is None or has_penalty)
        ),
        "give an LM or a grammar, not both": grammar and lm,
    }
    for cause, is_met in conflicts.items():
        if is_met:
            raise InputError(cause)

    # The small files come first, so that a slip in one does not cost the wait for the LM.
    hmms = None if tied_states is None else _read_hmms(tied_states, topology, self_loop)
    units = hmms.phones if hmms else _read_tokens(tokens, blank, language, sentencepiece)
    plan = Blueprint(units, static=static, hmms=hmms, morphemes=morphemes, on_stage=on_stage)
    plan = _with_fillers(plan, separator, silence)
    if unknown_penalty is not None and has_penalty:
        plan = replace(plan, unknown_cost=kinds.UnknownCost(token=unknown_penalty))
    if lexicon is not None and not isinstance(lexicon, Lexicon):
        lexicon = read_lexicon(lexicon, plan.tokens)
    if grammar is not None:
        plan = replace(plan, grammar=load_grammar(grammar, words), lm_name=grammar)
    if lm is not None and not isinstance(lm, NGram):
        plan = replace(plan, lm_name=lm)
    if lm is not None:
        known = [entry.word for entry in lexicon.pronunciations] if lexicon else []
        lm = with_listed_words(lm, progress=progress, words=known)
    if spells_by_default and lm is not None and plan.tokens.are_written:
        plan = replace(plan, unknown_cost=kinds.unknown_cost_for(plan.tokens, lm))
    return _build(plan, lexicon, lm, joins=separator != "")


def _build(plan: Blueprint, lexicon: Lexicon | None, lm: NGram | None, joins: bool) -> Graph:
    """Chooses among a graph of the lexicon's words, of the LM's words and of tokens."""
    if plan.grammar is not None:
        words = flat_ngram_over(plan.grammar.words[1:])
        return spelled_graph(plan, words) if lexicon is None else build_graph(plan, lexicon, words)
    if lm is None and lexicon is not None:
        words = flat_ngram_over(entry.word for entry in lexicon.pronunciations)
        return build_graph(plan, lexicon, words)
    if lm is None:
        return token_graph(plan, None, joins)

    is_of_tokens = False
    if lexicon is not None:
        graph = build_graph(plan, lexicon, lm)
    else:
        lm = with_token_names(lm, plan.tokens)
        is_of_tokens = is_token_level(lm, plan.tokens)
        graph = token_graph(plan, lm, joins) if is_of_tokens else spelled_graph(plan, lm)
    if plan.hmms:
        return graph
    return with_vocabulary(graph, defaults=kinds.defaults_for(plan.tokens, is_of_tokens))


def _read_tokens(
    tokens: StrPath | Tokens | None,
    blank: str | int | None,
    language: str | None,
    sentencepiece: StrPath | None,
) -> Tokens:
    if not isinstance(tokens, Tokens):
        tokens = read_tokens(tokens or "", blank, language)
    if sentencepiece is None:
        return tokens
    return replace(tokens, tokenizer=read_tokenizer(sentencepiece))


def _with_fillers(plan: Blueprint, separator: str | None, silence: str | None) -> Blueprint:
    """With the tokens of these names between words. A separator of "" is none."""
    if separator is None and silence is not None and plan.tokens.usual_separator() == silence:
        separator = ""
    tokens = _with_separator(plan.tokens, separator)
    separator = separator or tokens.usual_separator()
    return replace(
        plan,
        tokens=tokens,
        separator=tokens.id_of(separator, "separator") if separator else None,
        silence=tokens.id_of(silence, "silence") if silence else None,
    )


def _with_separator(tokens: Tokens, separator: str | None) -> Tokens:
    """The tokens with the word boundary that the user has stated, where "" is none."""
    if separator is None or tokens.are_pieces or not (separator or tokens.separators):
        return tokens
    return replace(tokens, boundary=separator or UNMARKED)


def _read_hmms(path: StrPath, topology: Any, self_loop: float) -> "Hmms":
    from latgen.formats.text.tied_states import read_tied_states
    from latgen.graph.hmms import Hmms, Topology

    if topology not in get_args(Topology) or not 0 < self_loop < 1:
        raise InputError(
            f"the topology must be one of {get_args(Topology)}, and a loop's probability in (0, 1)"
        )
    return Hmms(*read_tied_states(path), topology, self_loop)


def cached_graph(
    tokens: Tokens, lm: StrPath | NGram | None, lexicon: StrPath | None = None, **flags: Any
) -> Graph:
    """As `compile_graph`. A second call with the same tokens, files and flags maps the result."""
    make = partial(compile_graph, tokens=tokens, lm=lm, lexicon=lexicon, **flags)
    if lm is None or isinstance(lm, NGram):
        return make()
    bundle = bundle_named(lm)
    files = [bundle / GRAPH if bundle else Path(lm), *([Path(lexicon)] if lexicon else [])]
    # A pipe could not be recognized again, and a small LM compiles at once.
    if not all(file.is_file() for file in files) or files[0].stat().st_size < _SMALLEST_CACHED_LM:
        return make()
    return cached(Graph, [tokens, *files, *word_lists_of(lm), sorted(flags.items())], make)
