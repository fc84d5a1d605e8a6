"""The default weights for each kind of token. docs/models.md says how they were tuned."""

from typing import NamedTuple

from latgen.text.scripts import mostly_use_spaces
from latgen.vocabulary.tokens import ARPABET, Tokens


class UnknownCost(NamedTuple):
    """What a word that the LM lacks costs, beside the LM's `<unk>`: natural logs, unscaled."""

    word: float = 0.0
    letter: float = 0.0
    token: float = 0.0


class Defaults(NamedTuple):
    """The search options that a graph carries."""

    lm_scale: float = 1.0
    word_penalty: float = 0.0
    sum_alignments: bool | None = None


PLAIN = Defaults()  # for latgen's own phones, and wherever there is no LM
PHONES = Defaults(lm_scale=0.9, word_penalty=-0.5)
LETTERS = Defaults(lm_scale=0.6, word_penalty=-1.0)
SUBWORDS = Defaults(lm_scale=0.6, word_penalty=-2.0, sum_alignments=True)
TOKEN_LM = Defaults(lm_scale=0.5, word_penalty=-1.0)  # its penalty is for each token

UNKNOWN_IN_LETTERS = UnknownCost(letter=2.5)
UNKNOWN_IN_SUBWORDS = UnknownCost(word=10.0, letter=1.0)
PUNCTUATION_COST = 1.0  # of each mark, which the LM does not score
COMPOUND_LETTER_COST = 1.0  # of each letter after a hyphen or an apostrophe that follows a word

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


def unknown_cost_for(tokens: Tokens) -> UnknownCost:
    return UNKNOWN_IN_SUBWORDS if tokens.are_pieces else UNKNOWN_IN_LETTERS
