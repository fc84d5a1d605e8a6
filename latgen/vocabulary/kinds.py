"""The default weights for each kind of token. docs/models.md says how they were tuned."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from latgen.lm.coverage import coverage
from latgen.lm.ngram import NGram
from latgen.text.scripts import mostly_use_spaces
from latgen.vocabulary.tokens import ARPABET, Tokens


@dataclass(frozen=True)
class UnknownCost:
    """What a word that the LM lacks costs, beside the LM's `<unk>`: natural logs, unscaled.

    word, letter, token: for the word, and for each of its letters and tokens.
    spelling: the weight of its score under an n-gram of the letters of the LM's own words.
    least_unknown: `<unk>` scores at least this.
    """

    word: float = 0.0
    letter: float = 0.0
    token: float = 0.0
    spelling: float = 0.0
    least_unknown: float = -math.inf


class Defaults(NamedTuple):
    """The search options that a graph carries."""

    lm_scale: float = 1.0
    word_penalty: float = 0.0
    sum_alignments: bool | None = None


PLAIN = Defaults()  # for latgen's own phones, and wherever there is no LM
PHONES = Defaults(lm_scale=0.9, word_penalty=-0.5)
LETTERS = Defaults(lm_scale=0.5, word_penalty=-1.0)
SUBWORDS = Defaults(lm_scale=0.6, word_penalty=-2.0, sum_alignments=True)
TOKEN_LM = Defaults(lm_scale=0.5, word_penalty=-1.0)  # its penalty is for each token

# An LM whose own text had no unknown word gives <unk> far less than the rate of such words.
UNKNOWN_BY_SPELLING = UnknownCost(word=4.0, spelling=0.7, least_unknown=-6.0)
UNKNOWN_BY_LENGTH = UnknownCost(word=10.0, letter=1.0)
UNKNOWN_IN_CHARACTERS = UnknownCost(letter=2.5)  # of a script without spaces
PUNCTUATION_COST = 1.0  # of each mark, which the LM does not score
COMPOUND_LETTER_COST = 1.0  # of each letter after a hyphen or an apostrophe that follows a word

_FEWEST_TO_LEARN_SPELLING = 1000  # words
FEWEST_TOKENS = 20  # a smaller alphabet is of digits or symbols, unlike any model that was tuned on


def defaults_for(tokens: Tokens, lm_of_tokens: bool = False) -> Defaults:
    """The search options with which to decode these tokens under an LM."""
    names = {text.upper() for text in tokens.texts.values()}
    is_alphabet = not tokens.are_pieces and mostly_use_spaces(names)
    if len(tokens.spelling_ids) < FEWEST_TOKENS and (is_alphabet or lm_of_tokens):
        return PLAIN
    if names <= ARPABET and not tokens.are_written:
        return PLAIN
    if not tokens.are_written:
        return PLAIN if lm_of_tokens else PHONES
    return TOKEN_LM if lm_of_tokens else SUBWORDS if tokens.are_pieces else LETTERS


def unknown_cost_for(tokens: Tokens, lm: NGram) -> UnknownCost:
    if tokens.are_pieces:
        # Where unknown words are the rule, a cost for each would run them together.
        return replace(UNKNOWN_BY_LENGTH, word=UNKNOWN_BY_LENGTH.word * coverage(lm))
    if not mostly_use_spaces(lm.words):
        return UNKNOWN_IN_CHARACTERS
    return UNKNOWN_BY_SPELLING if len(lm.words) >= _FEWEST_TO_LEARN_SPELLING else UNKNOWN_BY_LENGTH
