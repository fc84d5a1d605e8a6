"""Lets a graph give words that no lexicon lists."""

from typing import NamedTuple

import numpy as np

from latgen.graph.layout import BEGINS_WORD, BETWEEN_WORDS, INSIDE_WORD, ROLE_BITS, ROLE_MASK
from latgen.graph.openfst import FlatFst, extended, with_arc_rows
from latgen.graph.spelling_model import SpellingScores, no_spelling_model, spelling_scores
from latgen.lm.ngram import NGram
from latgen.text.scripts import stands_alone, uses_spaces
from latgen.vocabulary import kinds
from latgen.vocabulary.boundaries import BYTE_LEVEL
from latgen.vocabulary.kinds import UnknownCost
from latgen.vocabulary.tokens import Tokens

_UNLISTED_SCORE = -200.0  # an <unk> below this is a stand-in for "never"
_LETTERS_PER_CHARACTER = 3  # a Chinese character says about as much as this many letters
_HYPHENS = frozenset("-‐–—/")
_JOINING_MARKS = _HYPHENS | frozenset("'’")


def unknown_unigram(lm: NGram, least: float = -np.inf) -> float:
    """The score of `<unk>`, or that of the rarest word if the LM rules `<unk>` out."""
    unigrams = lm.unigrams.numpy()[1:]
    rarest = unigrams[unigrams > _UNLISTED_SCORE].min(initial=0)
    return float(max(unigrams[lm.unknown_id - 1], rarest, least))


def with_unknown_words(
    fst: FlatFst,
    tokens: Tokens,
    lm: NGram,
    separator: int | None,
    cost: UnknownCost,
    left_out: set[int],
) -> FlatFst:
    """Let any tokens but those `left_out` spell the LM's `<unk>`. Inputs are `Graph`'s symbols."""
    spoken = [
        token
        for token, piece in enumerate(tokens.pieces)
        if piece and token not in left_out and token not in tokens.separators
    ]
    texts = [tokens.pieces[token].decode(errors="replace") for token in spoken]
    model = _spelling_model(lm, tokens, texts, cost)
    # The search adds only what the LM's score differs from the unigram's by.
    entry = unknown_unigram(lm, cost.least_unknown) - cost.word
    start, (after_space, first) = fst.start, range(len(fst.finals), len(fst.finals) + 2)
    inside = first + 1 + np.arange(len(model.end_scores))  # a state for each context
    # Byte-level tokenizers put no space before a text's first word.
    has_bare_start = tokens.word_boundary == BYTE_LEVEL
    marks = set(tokens.punctuation)
    arcs: list[tuple[int, int, int, int, float]] = []
    inner_arcs: list[tuple[np.ndarray | int, ...]] = []

    for column, (token, text) in enumerate(zip(spoken, texts, strict=True)):
        letters = sum(_LETTERS_PER_CHARACTER if stands_alone(x) else x != " " for x in text)
        own = kinds.PUNCTUATION_COST if token in marks else cost.letter * letters
        # What follows a hyphen is a word too. For less, any two unknown words would be joined.
        own -= entry * sum(x in _HYPHENS for x in text.lstrip(" "))
        place = _place_of(text, tokens, separator)
        contexts = model.next_contexts[:, column]
        scores, destinations = model.scores[:, column] - own - cost.token, inside[contexts]
        if place.ends:
            scores, destinations = scores + model.end_scores[contexts], np.full_like(inside, start)
        elif not letters and separator is None:
            destinations = np.full_like(inside, after_space)
        score, destination = scores[model.first_context], destinations[model.first_context]
        begins, goes_on = token << ROLE_BITS | BEGINS_WORD, token << ROLE_BITS | INSIDE_WORD
        if place.begins:
            arcs.append((start, destination, begins, lm.unknown_id, entry + score))
        elif has_bare_start:
            arcs.append((first, destination, begins, lm.unknown_id, entry + score))
        if place.follows_space:
            arcs.append((after_space, destination, goes_on, 0, score))
        if place.follows_letters:
            inner_arcs.append((inside, destinations, goes_on, 0, scores))

    if separator is not None or not tokens.mark_word_ends:
        leaving = 0 if separator is None else separator << ROLE_BITS | BETWEEN_WORDS
        inner_arcs.append((inside, start, leaving, 0, model.end_scores))
    if has_bare_start:
        arcs += [(first, start, 0, 0, 0.0), *_without_space(fst, tokens, first)]
    finals = [-np.inf, 0.0 if has_bare_start else -np.inf, *model.end_scores]
    fst = extended(fst, finals, arcs)
    fst = with_arc_rows(fst, inner_arcs)
    return fst._replace(start=first) if has_bare_start else fst


class _Place(NamedTuple):
    """Where in a word a token may stand."""

    begins: bool = False
    follows_space: bool = False  # a space that is a token of its own
    follows_letters: bool = False
    ends: bool = False  # the word ends with it


def _place_of(text: str, tokens: Tokens, separator: int | None) -> _Place:
    if separator is not None:
        return _Place(begins=True, follows_letters=True)
    if tokens.mark_word_ends:
        return _Place(begins=True, follows_letters=True, ends=text.endswith(" "))
    if text.startswith(" "):
        return _Place(begins=True)
    if stands_alone(text) or not tokens.are_written:
        return _Place(begins=True, follows_space=True, ends=True)
    is_inner_piece = tokens.are_pieces and uses_spaces(text)
    return _Place(begins=not is_inner_piece, follows_space=True, follows_letters=True)


def _spelling_model(
    lm: NGram, tokens: Tokens, texts: list[str], cost: UnknownCost
) -> SpellingScores:
    """The weighted scores of the tokens' letters."""
    if not cost.spelling:
        return no_spelling_model(texts)
    marks = {tokens.texts[token] for token in tokens.punctuation}
    model = spelling_scores(lm, ["" if x in marks else x.replace(" ", "") for x in texts])
    scores, end_scores = cost.spelling * model.scores, cost.spelling * model.end_scores
    return model._replace(scores=scores, end_scores=end_scores)


def with_compounds(
    fst: FlatFst, tokens: Tokens, separator: int | None, left_out: set[int]
) -> FlatFst:
    """After a word, a hyphen or an apostrophe may join any letters to it, as in "well-known"."""
    joiners = [x for x in tokens.punctuation if tokens.texts[x] in _JOINING_MARKS]
    if not joiners or tokens.mark_word_ends:
        return fst
    joined, ends = len(fst.finals), {fst.start}
    if separator is not None:
        leaving = separator << ROLE_BITS | BETWEEN_WORDS
        ends = set(fst.sources[fst.inputs == leaving].tolist()) - ends
    arcs = [(joined, fst.start, 0 if separator is None else leaving, 0, 0.0)]
    for token in joiners:
        symbol = token << ROLE_BITS | INSIDE_WORD
        arcs += [(end, joined, symbol, 0, -kinds.PUNCTUATION_COST) for end in ends]
    marks = set(tokens.punctuation)
    for token, text in tokens.texts.items():
        if token not in left_out and not text.startswith(" ") and uses_spaces(text):
            cost = (
                kinds.PUNCTUATION_COST if token in marks else kinds.COMPOUND_LETTER_COST * len(text)
            )
            arcs.append((joined, joined, token << ROLE_BITS | INSIDE_WORD, 0, -cost))
    return extended(fst, [0.0], arcs)


def _without_space(
    fst: FlatFst, tokens: Tokens, source: int
) -> list[tuple[int, int, int, int, float]]:
    """The arcs that begin words, from another state and on the same pieces without their space."""
    ids = {piece: token for token, piece in enumerate(tokens.pieces) if piece}
    begins = (fst.sources == fst.start) & (fst.inputs & ROLE_MASK == BEGINS_WORD)
    columns = (x[begins].tolist() for x in (fst.destinations, fst.inputs, fst.outputs, fst.scores))
    return [
        (source, destination, ids[bare] << ROLE_BITS | BEGINS_WORD, word, score)
        for destination, symbol, word, score in zip(*columns, strict=True)
        if (bare := tokens.pieces[symbol >> ROLE_BITS][1:]) in ids
    ]
