"""A graph's words: their unit, their language, their spelling and their written form."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from string import digits
from typing import Literal

from latgen.defaults import MORPHEMES
from latgen.lm.ngram import UNKNOWN_NAMES, are_tokens
from latgen.lm.text_lm import TextLm
from latgen.lm.word_forms import fold_case, lower_case, shared_case
from latgen.shipped import LETTERS_FILE, shipped_folder
from latgen.text.accents import without_accents
from latgen.text.language import (
    ENGLISH,
    Language,
    language_of_list,
    language_of_text,
    number_language_of_list,
    number_language_of_text,
)
from latgen.text.normalization import LONGEST_WORD, Normalizer
from latgen.vocabulary.boundaries import BYTE_CODES, is_byte_token
from latgen.vocabulary.joining import as_text
from latgen.vocabulary.kinds import PLAIN, Defaults
from latgen.vocabulary.letter_to_sound import LetterToSound
from latgen.vocabulary.lexicon import Lexicon, ordinary_words
from latgen.vocabulary.spelling import Speller, Spellings, in_a_row
from latgen.vocabulary.tokens import Tokens

Unit = Literal["word", "phone", "token", "morpheme"]
LookUp = Callable[[Collection[str]], Mapping[str, Spellings]]

_GUESSES = 3  # of a word's phones
_MOST_READINGS = 4
_MOST_LETTERS = 200  # more pieces than this include a language's commonest words
_LATER_READING = -1.0  # the score of every reading but the likeliest


@dataclass(frozen=True, eq=False, repr=False)
class Vocabulary:
    """What a graph's labels stand for.

    words: each label's name. A name with tabs in it is a phrase: several words on one arc.
    has_lm: false if every sequence of labels is as likely as any other.
    word_boundary: None if the labels are whole words. Otherwise they are parts of words, and this
        says how they join, as `boundaries` describes.
    separator: the token that must stand between words.
    spells_unknown: whether `<unk>` stands for whatever its tokens spell.
    unknown_lift: by how much the graph raises the LM's own score of `<unk>`.
    any_case: whether a word is also read in tokens of another letter case.
    reads_marks: whether punctuation may stand around a word.
    defaults: the options of a search that is given none.
    letter_to_sound: a bundle's own model for guessing phones, in place of the shipped one.
    text: the user's text that has been mixed into the LM.
    """

    tokens: Tokens
    words: tuple[str, ...] = ()
    has_lm: bool = True
    word_boundary: str | None = None
    separator: int | None = None
    spells_unknown: bool = False
    unknown_lift: float = 0.0
    any_case: bool = False
    reads_marks: bool = False
    defaults: Defaults = PLAIN
    letter_to_sound: Path | None = None
    text: TextLm | None = None

    @cached_property
    def unit(self) -> Unit:
        """Phones are the model's tokens too, but nothing joins them into words."""
        if self.word_boundary is None:
            return "phone" if are_tokens(self.words, self.tokens.names) else "word"
        return "morpheme" if self.word_boundary == MORPHEMES else "token"

    @property
    def joins_labels(self) -> bool:
        """Whether a path's labels are joined into words, as tokens and morphemes are."""
        return self.word_boundary is not None

    @property
    def rewrites_words(self) -> bool:
        """Whether the tokens on a lattice's arc decide how its word is written."""
        return self.spells_unknown or self.any_case or self.reads_marks

    @property
    def folds_tokens(self) -> bool:
        """Whether the first of the tokens that differ only in case stands for all in a spelling."""
        return self.any_case and not self.joins_labels

    @cached_property
    def labels(self) -> dict[str, int]:
        return {word: label for label, word in enumerate(self.words)}

    @cached_property
    def labels_in_any_case(self) -> dict[str, int]:
        """The keys are from `fold_case`."""
        return {fold_case(word): label for word, label in reversed(self.labels.items())}

    def label_of(self, word: str) -> int | None:
        """That of the word as it is written, or else in another letter case."""
        return self.labels.get(word) or self.labels_in_any_case.get(fold_case(word))

    @cached_property
    def unknown_label(self) -> int | None:
        """The label that stands for whatever its tokens spell, if there is one."""
        labels = (self.labels[name] for name in UNKNOWN_NAMES if name in self.labels)
        return next(labels, None) if self.spells_unknown else None

    @cached_property
    def known_words(self) -> frozenset[str]:
        """Its whole words, in lower case."""
        words = [] if self.joins_labels else ordinary_words(self.words)
        return frozenset(map(lower_case, words))

    @cached_property
    def language(self) -> Language | None:
        """None if it has too few words to tell."""
        return language_of_list(self.known_words)

    @cached_property
    def writes_digits(self) -> bool:
        texts = {text.strip() for text in self.tokens.texts.values()}
        return self.tokens.are_written and texts.issuperset(digits)

    def language_of_numbers(self, text: str = "") -> str | None:
        """The code of the language in which this text's numbers are read, or None to leave them
        alone. A text that shows no language of its own is taken to be in the vocabulary's."""
        own = self._own_language
        is_guess = self.language is None and language_of_text(text) is not None
        found = number_language_of_text(text, None if is_guess else own)
        return None if found == ENGLISH and self.language == "other" else found

    @cached_property
    def _own_language(self) -> str | None:
        """With too few words to tell, it is English unless they or the tokens say otherwise."""
        if self.language:
            return number_language_of_list(self.known_words)
        texts = {lower_case(text).strip() for text in self.tokens.texts.values()}
        if not self.tokens.are_written:
            is_english = not self.tokens.are_ipa
        elif len(texts) > _MOST_LETTERS and self.tokens.are_pieces:
            is_english = texts.issuperset(["the", "and"])
        else:
            is_english = "".join(filter(str.isalpha, "".join(texts))).isascii()
        words = " ".join(sorted(self.known_words))
        found = number_language_of_text(words, ENGLISH if is_english else None)
        return None if found == ENGLISH and not is_english else found

    def spell(self, word: str) -> Spellings:
        """The ways to say a new word in the tokens. There may be none."""
        return self.spell_all([word])[word]

    def spell_all(
        self, words: Collection[str], look_up: LookUp = lambda words: {}, prose: str = ""
    ) -> dict[str, Spellings]:
        """As `spell`. A word such as "R2D2" or "FBI" is also spelled as the words that it is read
        as, and `look_up` gives the phones of those that the graph has already. `prose` is some
        of the text that the words are from, which shows their language."""
        found: dict[str, Spellings] = {word: [] for word in words}
        if self.tokens.are_written:
            found = self._pronounce_for_graph(words, {})
        if self.language is None:
            prose = prose or " ".join(words)
        language = self.language_of_numbers(prose)
        if language is None and self.language is None:  # a list of codes shows no language
            language = number_language_of_text(prose, self._own_language)
        read = Normalizer(language=language).readings
        readings = {
            word: [x for x in read(word)[:_MOST_READINGS] if len(x) > 1 or not found[word]]
            for word in words
            if word.isalpha() or not found[word]
        }
        parts = sorted({part for own in readings.values() for reading in own for part in reading})
        spelled = self._pronounce_for_graph(
            parts, {} if self.tokens.are_written else look_up(parts)
        )
        for word, own in readings.items():
            best = dict(found[word])
            for reading in own:
                cost = _LATER_READING if best else 0.0
                for tokens, score in in_a_row([spelled[x] for x in reading], self._between_words):
                    best.setdefault(tokens, score + cost)
            found[word] = list(best.items())
        return found

    def spell_as_written(self, word: str) -> list[tuple[int, ...]]:
        """Its letters in any case, and never as the words that it is read as."""
        return self._speller_in_any_case.spell_nearly(word)

    def pronounce(
        self,
        words: Iterable[str],
        *,
        lexicon: Lexicon | None = None,
        listed: Mapping[str, Spellings] | None = None,
        any_case: bool = False,
    ) -> dict[str, Spellings]:
        """The tokens of plain words. A word in the user's `lexicon` gets only those. Any other gets
        what is `listed` for it, and its letters or pieces; phones are guessed if it has nothing."""
        given: dict[str, Spellings] = {}
        for entry in lexicon.pronunciations if lexicon else []:
            spelling = entry.tokens, entry.log_probability
            given.setdefault(fold_case(entry.word), []).append(spelling)
        found = {word: given.get(fold_case(word), []) for word in words}
        others = [word for word, spellings in found.items() if not spellings]
        found |= {word: list((listed or {}).get(word, [])) for word in others}
        if self.tokens.are_written:
            spell = self._speller_in_any_case if any_case else self._speller
            for word in others:
                found[word] += [(tokens, 0.0) for tokens in spell.spell_nearly(word)]
            return found
        return found | self._guess([x for x in others if not found[x] and len(x) <= LONGEST_WORD])

    def write(self, label: str | None, tokens: Sequence[int]) -> str:
        """The text of an arc that has read these tokens. `label` is its name, or None for `<unk>`.
        The text has the model's letter case if that writes both, and otherwise the LM's."""
        if self.joins_labels:
            return self._write_token(label, tokens)
        text = as_text(self.tokens.pieces[token].replace(b" ", b"") for token in tokens)
        if self.any_case:
            return text
        if label is None:
            return self.recase(text)
        start = fold_case(text).find(fold_case(label))
        if start < 0:
            has_marks = not set(self.tokens.punctuation).isdisjoint(tokens)
            return self.recase(text) if has_marks else label
        return text[:start] + label + self.recase(text[start + len(label) :])

    @cached_property
    def recase(self) -> Callable[[str], str]:
        """Puts a new word into the letter case that the LM's own words share, if they do."""
        general = self.words[: self.text.general_words] if self.text else self.words
        return shared_case(general) or str

    def _write_token(self, label: str | None, tokens: Sequence[int]) -> str:
        if not tokens or tokens[0] in self.tokens.separators:
            return label or ""
        name = self.tokens.names[tokens[0]]
        # The name of a byte or of a special token is a code, which another case would spoil.
        is_code = self.word_boundary in BYTE_CODES or is_byte_token(name) or "<" in name
        return name if self.any_case or is_code else self.recase(name)

    @property
    def _between_words(self) -> tuple[int, ...]:
        if self.joins_labels:
            return tuple(self.tokens.separators[:1])
        return () if self.separator is None else (self.separator,)

    def _pronounce_for_graph(
        self, words: Iterable[str], listed: Mapping[str, Spellings]
    ) -> dict[str, Spellings]:
        fold = self.tokens.in_first_case if self.folds_tokens else tuple
        found = self.pronounce(words, listed=listed, any_case=self.any_case)
        return {
            word: list({fold(tokens): score for tokens, score in own}.items())
            for word, own in found.items()
        }

    def _guess(self, words: list[str]) -> dict[str, Spellings]:
        if not words:
            return {}
        ids = {name.casefold(): i for name, i in self.tokens.ids.items()}
        guessed = self._guesser.pronounce(words, _GUESSES)
        for i, word in enumerate(words):
            if not guessed[i] and (plain := without_accents(word)) != word:
                (guessed[i],) = self._guesser.pronounce([plain], _GUESSES)
        return {
            word: [
                (tuple(ids[x.casefold()] for x in phones), score)
                for phones, score in guesses
                if all(x.casefold() in ids for x in phones)
            ]
            for word, guesses in zip(words, guessed, strict=True)
        }

    @cached_property
    def _guesser(self) -> LetterToSound:
        return LetterToSound.load(self.letter_to_sound or shipped_folder() / LETTERS_FILE)

    @cached_property
    def _speller(self) -> Speller:
        return Speller(self.tokens)

    @cached_property
    def _speller_in_any_case(self) -> Speller:
        return Speller(self.tokens, any_case=True)
