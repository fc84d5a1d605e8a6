"""Spells words in the tokens of a model of letters, characters or subwords."""

import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import chain, islice, product

from latgen.errors import InputError, examples
from latgen.lm.word_forms import lower_case, shared_case, upper_case
from latgen.text.accents import without_accents
from latgen.text.scripts import uses_spaces
from latgen.vocabulary.lexicon import FEW_WORDS, Lexicon, Pronunciation, ordinary_words
from latgen.vocabulary.splits import Split, Splitter
from latgen.vocabulary.tokens import Tokens

Spellings = list[tuple[tuple[int, ...], float]]  # tokens, and their natural log probability

_MOST_IN_A_ROW = 6


class Speller:
    """Call it with a word, known or new, for the sequences of token ids that write it.

    The likeliest comes first, and there is none if the tokens lack one of its letters. A spelling
    holds no separator. A model of one letter case gets the word in that case. One of both gets it
    as it is written, or with `any_case` also in lower case, capitalized and in capitals.
    """

    def __init__(self, tokens: Tokens, any_case: bool = False) -> None:
        self._tokens, self._any_case = tokens, any_case and tokens.has_both_cases
        self._recase = shared_case(tokens.texts.values()) or str
        self._letters = {text: i for i, text in reversed(tokens.texts.items())}
        # Texts are read with their accents composed, which replaces a few letters by their twins.
        twins = {unicodedata.normalize("NFC", text): i for text, i in self._letters.items()}
        self._letters = twins | self._letters
        has_longer = any(len(name) > 1 for name in tokens.spelling_ids)
        self._splitter = Splitter(tokens) if has_longer and tokens.are_written else None
        self._template = "{} " if tokens.mark_word_ends else " {}" if tokens.are_pieces else "{}"

    def __call__(self, word: str) -> list[Split]:
        forms = [self._recase(word)]
        if self._any_case:
            lower = lower_case(word)
            forms = [word, lower, upper_case(lower[:1]) + lower[1:], upper_case(word)]
        elif self._recase is upper_case and "İ" in self._letters:
            forms.insert(0, upper_case(word.replace("i", "İ")))
        found = [split for form in dict.fromkeys(forms) for split in self._spell(form)]
        if found:
            return list(dict.fromkeys(found))
        return next(filter(None, map(self._spell, _other_forms(word))), [])

    def spell_nearly(self, word: str) -> list[Split]:
        """As a call, but if that fails, without the accents that the tokens lack."""
        return self(word) or self(without_accents(word, self._alphabet))

    @cached_property
    def _alphabet(self) -> set[str]:
        return set(lower_case("".join(self._letters)))

    def _spell(self, text: str) -> list[Split]:
        tokens = self._tokens
        if self._splitter is None:
            is_spelled = bool(text) and all(x in self._letters for x in text)
            return [tuple(self._letters[x] for x in text)] if is_spelled else []
        if tokens.tokenizer and tokens.are_pieces:
            names = tokens.tokenizer.split(text)
            is_spelled = bool(names) and all(name in tokens.spelling_ids for name in names)
            found = [tuple(tokens.ids[name] for name in names)] if is_spelled else []
        else:
            found = self._splitter(self._template.format(text))
        if tokens.are_pieces and not uses_spaces(text):
            found = self._splitter(text) + found  # inside a sentence, no space comes before it
        return found


def _other_forms(word: str) -> Iterator[str]:
    """What to try when the tokens lack a letter. An accent may be a token of its own."""
    for form in word, unicodedata.normalize("NFD", word):
        yield from (form, upper_case(form), lower_case(form), upper_case(form).replace("ß", "ẞ"))


def in_a_row(words: Sequence[Spellings], between: tuple[int, ...] = ()) -> Spellings:
    """The likeliest ways to say several words one after another, with these tokens `between`."""
    joined: Spellings = []
    for choice in islice(product(*words), _MOST_IN_A_ROW**2):
        tokens = tuple(chain.from_iterable(between + own for own, _ in choice))
        joined.append((tokens[len(between) :], sum(score for _, score in choice)))
    return sorted(joined, key=lambda spelling: -spelling[1])[:_MOST_IN_A_ROW]


def spell_words(words: Iterable[str], tokens: Tokens, any_case: bool = False) -> Lexicon:
    """Every word that can be spelled.

    With `any_case`, the first of the tokens that differ only in case stands for all of them.
    """
    wanted = ordinary_words(tuple(words))
    if tokens.are_ipa and not tokens.are_pieces and "".join(wanted).isascii():
        raise InputError("these tokens are phones, so they need a lexicon", tokens.path)
    spell = Speller(tokens, any_case and tokens.are_pieces)
    pronunciations, failed = [], []
    for word in wanted:
        found = spell(lower_case(word) if any_case else word)
        if any_case:
            found = list(dict.fromkeys(map(tokens.in_first_case, found)))
        pronunciations += [Pronunciation(word, spelling) for spelling in found]
        if not found:
            failed.append(word)
    if len(wanted) - len(failed) < max(1, FEW_WORDS * len(wanted)):
        raise InputError(
            f"these tokens spell only {len(wanted) - len(failed):,} of the LM's {len(wanted):,}"
            f" words (not {examples(failed)}); tokens that are phones need a lexicon",
            tokens.path,
        )
    return Lexicon(pronunciations)
