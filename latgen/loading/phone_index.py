"""Keywords in phone lattices, from the files that `latgen kws` is given."""

from collections.abc import Iterable
from itertools import product

from latgen.consensus.keywords import Hits, no_hits, words_in
from latgen.errors import InputError, StrPath
from latgen.formats.text.lexicon import read_lexicon
from latgen.lattice import Lattice
from latgen.lattice.base import holds_tokens
from latgen.lattice.combining import concatenate
from latgen.loading.bundle import file_in_bundle
from latgen.loading.robust_decoder import read_errors
from latgen.robust.errors import ErrorModel
from latgen.robust.phones import as_tokens
from latgen.robust.spotting import PhoneSpotter
from latgen.shipped import LETTERS_FILE
from latgen.vocabulary.lexicon import Pronunciation
from latgen.vocabulary.tokens import Tokens
from latgen.vocabulary.vocabulary import Vocabulary

_MOST_VARIANTS = 8


class PhoneIndex:
    """Finds any word or phrase in phone lattices, whether or not a lexicon has it.

    lexicon: a file of pronunciations. For other words, the letter-to-sound model of the bundle
        `model` guesses, or the shipped one; tokens that are letters need neither.
    errors: as for `RobustDecoder`.
    """

    def __init__(
        self,
        lattices: Lattice | Iterable[Lattice],
        *,
        lexicon: StrPath | None = None,
        model: StrPath | None = None,
        errors: StrPath | None = None,
    ) -> None:
        parts, tokens = [], None
        for lattice in [lattices] if isinstance(lattices, Lattice) else lattices:
            tokens = tokens or _tokens_of(lattice)
            parts.append(as_tokens(lattice.to("cpu"), tokens))
        if tokens is None:
            raise InputError("there are no phone lattices to search")
        self._lexicon = read_lexicon(lexicon, tokens) if lexicon else None
        letters = file_in_bundle(model, LETTERS_FILE, "letter-to-sound model") if model else None
        costs = (read_errors(errors) if errors else ErrorModel.untrained(())).over(tokens.names)
        self._vocabulary = Vocabulary(tokens, letter_to_sound=letters)
        self._spotter = PhoneSpotter(concatenate(parts), costs)
        self._between = tuple(tokens.ids[x] for x in [tokens.usual_separator()] if x)

    def search(self, keyword: str, *, seconds: float | None = None) -> Hits:
        """As `KeywordIndex.search`. The `unknown` words are those with no pronunciation."""
        words = words_in(keyword)
        known = {
            word: [Pronunciation(word, *spelling) for spelling in spellings]
            for word, spellings in self._vocabulary.pronounce(words, lexicon=self._lexicon).items()
        }
        if unknown := tuple(word for word in words if not known[word]):
            return no_hits(unknown)
        variants = known[words[0]]
        for word in words[1:]:
            joined = (
                Pronunciation(
                    keyword,
                    a.tokens + self._between + b.tokens,
                    a.log_probability + b.log_probability,
                )
                for a, b in product(variants, known[word])
            )
            variants = sorted(joined, key=lambda x: -x.log_probability)[:_MOST_VARIANTS]
        return self._spotter.search(variants, seconds)


def _tokens_of(lattice: Lattice) -> Tokens:
    if lattice.alignment and lattice.alignment.tokens:
        if not holds_tokens(lattice):
            raise InputError("these lattices hold words, not phones")
        return Tokens(lattice.alignment.tokens, lattice.alignment.blank)
    return Tokens(lattice.words, 0)
