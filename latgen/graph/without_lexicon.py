"""Graphs for which the tokens themselves say how words are written."""

from collections.abc import Callable, Iterable
from dataclasses import replace

from latgen.errors import InputError, examples
from latgen.graph.compiler import Blueprint, build_graph
from latgen.graph.graph import Graph
from latgen.graph.layout import with_vocabulary
from latgen.graph.open_vocabulary import unknown_unigram
from latgen.lm.ngram import NGram, flat_ngram_over
from latgen.lm.word_forms import fold_case, shared_case
from latgen.text.scripts import mostly_use_spaces
from latgen.vocabulary import kinds
from latgen.vocabulary.boundaries import BYTE_CODES, SEPARATOR_NAMES, UNMARKED, piece_of
from latgen.vocabulary.lexicon import Lexicon, Pronunciation, ordinary_words
from latgen.vocabulary.spelling import spell_words
from latgen.vocabulary.tokens import Tokens

_TOKEN_SHARE = 0.9
_NEMO_OFFSET = 100
_UNSPOKEN = "<token-"


def spelled_graph(plan: Blueprint, lm: NGram, words: Iterable[str] | None = None) -> Graph:
    """The LM's words, or some, in the model's own case and punctuation."""
    tokens, listed = plan.tokens, ordinary_words(lm.words)
    any_case = tokens.has_both_cases and shared_case(listed) is not None
    lexicon = spell_words(listed if words is None else words, tokens, any_case)
    if tokens.separators and not mostly_use_spaces(listed) and plan.silence is None:
        # In a script without spaces, the model may never emit its separator.
        plan = replace(plan, separator=None, silence=tokens.separators[0])
    return build_graph(replace(plan, any_case=any_case, reads_marks=True), lexicon, lm)


def with_token_names(lm: NGram, tokens: Tokens) -> NGram:
    """NeMo's LMs of subwords write the token with id i as chr(100 + i). This names them again."""
    words = ordinary_words(lm.words)
    names = [name for i, name in enumerate(tokens.names) if i or name]  # no unlisted first blank
    by_letter = {chr(_NEMO_OFFSET + i): name for i, name in enumerate(names)}
    if not tokens.are_pieces or not words or not all(word in by_letter for word in words):
        return lm
    # NeMo's code for <unk> stays apart from the LM's own <unk>.
    renamed = {x: name for x, name in by_letter.items() if name in tokens.spelling_ids}
    renamed = {x: f"{_UNSPOKEN}{ord(x) - _NEMO_OFFSET}>" for x in by_letter} | renamed
    return replace(lm, words=tuple(renamed.get(word, word) for word in lm.words))


def is_token_level(lm: NGram, tokens: Tokens) -> bool:
    words = [x for x in ordinary_words(lm.words) if x not in SEPARATOR_NAMES]
    words = [x for x in words if not x.startswith(_UNSPOKEN)]
    if tokens.are_pieces and mostly_use_spaces(words):
        # Some conventions write a whole word as it is, so an LM of words may seem to be of pieces.
        pieces = (piece_of(word, tokens.word_boundary).strip() for word in words)
        if all(piece == word.encode() for piece, word in zip(pieces, words, strict=True)):
            return False
    folded = {fold_case(name) for name in tokens.ids}
    return sum(fold_case(word) in folded for word in words) >= max(_TOKEN_SHARE * len(words), 1)


def token_graph(plan: Blueprint, lm: NGram | None, joins: bool) -> Graph:
    """Each token is a label of its own, and paths join them into words if they are written.

    Unless it `joins`, tokens that mark no word boundary stay apart in any case.
    """
    # The separator is a label like any other here, and every token can be read already.
    plan = replace(plan, separator=None, silence=None, unknown_cost=None)
    tokens = plan.tokens
    spoken = {name: i for name, i in tokens.spelling_ids.items() if i not in tokens.separators}
    separator = tokens.usual_separator()
    others = [tokens.names[i] for i in tokens.separators[1:]]
    listed = [x for x in (*tokens.spelling_ids, separator) if x is not None and x not in others]
    lm = lm or flat_ngram_over(listed)
    fold: Callable[[str], str] = str if tokens.word_boundary in BYTE_CODES else fold_case
    known = {fold(word): word for word in lm.words} | {word: word for word in lm.words}
    labels = {i: known.get(name, known.get(fold(name), name)) for name, i in spoken.items()}

    boundary = None
    if tokens.are_pieces or (joins and _form_words(tokens)):
        boundary = tokens.word_boundary if tokens.are_pieces else UNMARKED
    if separator is not None:
        if names := [name for name in (separator, *SEPARATOR_NAMES) if name in known]:
            boundary = labels[tokens.ids[separator]] = names[0]
        elif mostly_use_spaces(ordinary_words(lm.words)):
            cause = f"is a model of tokens, but has no word separator ({examples(SEPARATOR_NAMES)})"
            raise InputError(cause, plan.lm_name)
        else:
            boundary, plan = UNMARKED, replace(plan, silence=tokens.ids[separator])

    entries = [Pronunciation(label, (i,)) for i, label in labels.items()]
    is_open = bool(boundary) and tokens.are_written and not all(x.word in known for x in entries)
    if is_open:
        entries = [x if x.word in known else _as_unknown(x, tokens, lm) for x in entries]
    graph = build_graph(plan, Lexicon(entries, tokens.path), lm)
    is_recased = any(labels[i] != name and name not in known for name, i in spoken.items())
    return with_vocabulary(
        graph,
        word_boundary=boundary,
        spells_unknown=is_open,
        any_case=bool(boundary) and tokens.has_both_cases and is_recased,
    )


def _form_words(tokens: Tokens) -> bool:
    """Whether tokens that mark no boundary are still text. A few letters may be any symbols."""
    is_alphabet = len(tokens.texts) >= kinds.FEWEST_TOKENS or tokens.boundary == UNMARKED
    return tokens.are_written and (is_alphabet or not mostly_use_spaces(tokens.texts.values()))


def _as_unknown(entry: Pronunciation, tokens: Tokens, lm: NGram) -> Pronunciation:
    """A token that the LM lacks is its `<unk>`, so that the model can still write it."""
    is_mark = entry.tokens[0] in tokens.punctuation
    score = -kinds.PUNCTUATION_COST if is_mark else unknown_unigram(lm)
    listed = float(lm.unigrams[lm.unknown_id])
    return Pronunciation(lm.words[lm.unknown_id], entry.tokens, score - listed)
