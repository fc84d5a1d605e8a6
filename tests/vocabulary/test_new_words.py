"""How new words are spelled: their accents, their numbers' language, and their length."""

from string import ascii_lowercase

from latgen.vocabulary.splits import Splitter
from latgen.vocabulary.tokens import Tokens
from latgen.vocabulary.vocabulary import Vocabulary

GERMAN = ("dreizehn", "vierzehn", "fünfzehn", "dreißig", "vierzig", "fünfzig")


def spelled(word, letters="", words=(), prose=""):
    tokens = Tokens(("<blk>", "|", *ascii_lowercase, *letters), 0)
    found = Vocabulary(tokens, ("<eps>", *words)).spell_all([word], prose=prose)[word]
    return ["".join(tokens.names[x] for x in spelling) for spelling, _ in found][:1]


def test_only_the_accents_that_the_tokens_lack_are_dropped():
    assert spelled("Renée") == ["renee"]
    assert spelled("Łódź") + spelled("Straße") + spelled("Søren") == ["lodz", "strasse", "soren"]
    assert spelled("Müsli-Café", "ü-") == ["müsli-cafe"]
    assert spelled("й", "и") == []


def test_numbers_are_read_in_the_language_of_the_vocabulary_or_the_text():
    assert spelled("11") == ["eleven"]
    assert spelled("11", "üß") == []
    assert spelled("11", "üß", [*GERMAN, *(f"w{i}" for i in range(1000))]) == ["elf"]
    assert spelled("11", prose="Wir haben das nicht, und die Kinder sind schon da.") == ["elf"]
    assert spelled("11", prose="Saya membeli 11 buku di pasar.") == []
    assert spelled("R2", prose="Kubernetes nginx R2") == ["rtwo"]


def test_a_very_long_word_is_split_in_parts():
    tokens = Tokens(("<blk>", "▁ab", "▁", "ab", "ba", "a", "b"), 0)
    splitter = Splitter(tokens)
    (split,) = splitter(" " + "ab" * 5000)
    assert b"".join(tokens.pieces[x] for x in split) == b" " + b"ab" * 5000
    assert max(map(len, splitter._best)) <= 1000
