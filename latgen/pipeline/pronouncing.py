"""Finds the tokens of words that a graph or a lattice does not list."""

from collections.abc import Iterable
from functools import cached_property

from latgen.errors import StrPath
from latgen.formats.lexicon import read_lexicon
from latgen.graph import Tokens
from latgen.graph.letter_to_sound import LetterToSound
from latgen.graph.lexicon import Pronunciation
from latgen.graph.spelling import are_written, speller
from latgen.pipeline.bundle import LETTERS_FILE, bundle_named

_GUESSES = 3


class Pronouncer:
    """A word's entries in the `lexicon` count first. Otherwise tokens that are letters or pieces
    spell
    it, and for phones the letter-to-sound model of the `bundle` guesses."""

    def __init__(
        self, tokens: Tokens, lexicon: StrPath | None = None, bundle: StrPath | None = "default"
    ) -> None:
        self.tokens, self._bundle = tokens, bundle
        self._listed: dict[str, list[Pronunciation]] = {}
        for entry in read_lexicon(lexicon, tokens).pronunciations if lexicon else []:
            self._listed.setdefault(entry.word.casefold(), []).append(entry)

    @cached_property
    def _guesser(self) -> LetterToSound | None:
        folder = self._bundle and bundle_named(self._bundle)
        return (
            LetterToSound.load(folder / LETTERS_FILE)
            if folder and (folder / LETTERS_FILE).exists()
            else None
        )

    def __call__(self, words: Iterable[str]) -> dict[str, list[Pronunciation]]:
        """A word that cannot be said in these tokens gets an empty list."""
        found = {word: self._listed.get(word.casefold(), []) for word in words}
        missing = [word for word, entries in found.items() if not entries]
        if are_written(self.tokens):
            spell = speller(self.tokens)
            found |= {word: [Pronunciation(word, x) for x in spell(word)] for word in missing}
        elif missing and self._guesser:
            ids = {name.casefold(): i for name, i in self.tokens.ids.items()}
            for word, guesses in zip(
                missing, self._guesser.pronounce(missing, _GUESSES), strict=True
            ):
                found[word] = [
                    Pronunciation(word, tuple(ids[x.casefold()] for x in phones), score)
                    for phones, score in guesses
                    if all(x.casefold() in ids for x in phones)
                ]
        return found
