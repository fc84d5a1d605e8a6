"""Lets a graph give words that no lexicon lists."""

import numpy as np

from latgen.graph.layout import BEGINS_WORD, BETWEEN_WORDS, INSIDE_WORD, ROLE_BITS, ROLE_MASK
from latgen.graph.openfst import FlatFst, extended
from latgen.lm.ngram import NGram
from latgen.text.scripts import stands_alone, uses_spaces
from latgen.vocabulary import kinds
from latgen.vocabulary.boundaries import BYTE_LEVEL
from latgen.vocabulary.kinds import UnknownCost
from latgen.vocabulary.tokens import Tokens

_UNLISTED_SCORE = -200.0  # an <unk> below this is a stand-in for "never"
_LETTERS_PER_CHARACTER = 3  # a Chinese character says about as much as this many letters
_JOINING_MARKS = frozenset("-‐–—/'’")


def unknown_unigram(lm: NGram) -> float:
    """The score of `<unk>`, or that of the rarest word if the LM rules `<unk>` out."""
    unigrams = lm.unigrams.numpy()[1:]
    rarest = unigrams[unigrams > _UNLISTED_SCORE].min(initial=0)
    return float(max(unigrams[lm.unknown_id - 1], rarest))


def with_unknown_words(
    fst: FlatFst,
    tokens: Tokens,
    lm: NGram,
    separator: int | None,
    cost: UnknownCost,
    left_out: set[int],
) -> FlatFst:
    """Let any tokens but those `left_out` spell the LM's `<unk>`. Inputs are `Graph`'s symbols."""
    # The search adds only what the LM's score differs from the unigram's by.
    entry = unknown_unigram(lm) - cost.word
    start = fst.start
    inside, after_space, first = range(len(fst.finals), len(fst.finals) + 3)
    # Byte-level tokenizers put no space before a text's first word.
    has_bare_start = tokens.word_boundary == BYTE_LEVEL
    bare_start = [first] if has_bare_start else []
    marks = set(tokens.punctuation)
    arcs: list[tuple[int, int, int, int, float]] = []

    for token, piece in enumerate(tokens.pieces):
        if not piece or token in left_out or token in tokens.separators:
            continue
        text = piece.decode(errors="replace")
        letters = sum(_LETTERS_PER_CHARACTER if stands_alone(x) else x != " " for x in text)
        own = kinds.PUNCTUATION_COST if token in marks else cost.letter * letters
        if separator is not None:
            sources, destination = [start, inside], inside
        elif tokens.mark_word_ends:
            sources, destination = [start, inside], start if text.endswith(" ") else inside
        elif text.startswith(" "):
            sources, destination = [start], inside if letters else after_space
        elif stands_alone(text) or not tokens.are_written:
            sources, destination = [start, after_space], start
        elif tokens.are_pieces and uses_spaces(text):
            sources, destination = [after_space, inside, *bare_start], inside
        else:
            sources, destination = [start, after_space, inside], inside
        for source in sources:
            if source in (start, first):
                symbol, word, score = token << ROLE_BITS | BEGINS_WORD, lm.unknown_id, entry
            else:
                symbol, word, score = token << ROLE_BITS | INSIDE_WORD, 0, 0.0
            arcs.append((source, destination, symbol, word, score - own - cost.token))

    if separator is not None:
        arcs.append((inside, start, separator << ROLE_BITS | BETWEEN_WORDS, 0, 0.0))
    elif not tokens.mark_word_ends:
        arcs.append((inside, start, 0, 0, 0.0))
    if not has_bare_start:
        return extended(fst, [0.0, -np.inf], arcs)
    arcs += [(first, start, 0, 0, 0.0), *_without_space(fst, tokens, first)]
    return extended(fst, [0.0, -np.inf, 0.0], arcs)._replace(start=first)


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
