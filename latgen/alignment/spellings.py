"""The sequences of tokens that may say each word of a transcript."""

from collections.abc import Collection
from typing import NamedTuple

from latgen.graph.graph import Graph
from latgen.graph.recovery import listed_spellings, tokens_between_words
from latgen.lm.ngram import UNKNOWN_NAMES
from latgen.lm.word_forms import fold_case
from latgen.text.language import language_of_text
from latgen.text.normalization import LONGEST_WORD, Normalizer, WrittenWord, bare_word
from latgen.text.pasted import Mended
from latgen.vocabulary.lexicon import Lexicon
from latgen.vocabulary.spelling import Spellings, in_a_row

Spelling = tuple[int, ...]
ANY_SPEECH: Spelling = ()


class SpelledWord(NamedTuple):
    written: WrittenWord
    spellings: list[Spelling]  # the likeliest first; none for a mark that stands alone
    begins_sentence: bool


def quiet_tokens(graph: Graph) -> list[int]:
    """The tokens that have no sound: the blank, separators, silences and punctuation."""
    tokens = graph.tokens
    unwritten = [
        token
        for token, piece in enumerate(tokens.pieces)
        if not piece.strip() and tokens.names[token] not in UNKNOWN_NAMES
    ]
    marks = tokens.punctuation if tokens.are_written else []
    return sorted({tokens.blank, *tokens_between_words(graph), *unwritten, *marks})


def spell_text(
    text: str, graph: Graph, lexicon: Lexicon | None, quiet: Collection[int]
) -> list[SpelledWord]:
    """Every written word. Its spellings hold no `quiet` token.

    A word that the tokens cannot say is `ANY_SPEECH`. A number may be that too unless the text is
    plainly English, since other languages inflect theirs.
    """
    vocabulary = graph.vocabulary
    given = {fold_case(entry.word) for entry in (lexicon.pronunciations if lexicon else [])}
    known = given.union(vocabulary.labels_in_any_case if vocabulary.unit == "word" else ())
    mended = Mended(text)
    normalizer = Normalizer(known, vocabulary.language_of_numbers(mended.text))
    sentences = [
        [_placed_in_source(word, mended) for word in sentence]
        for sentence in normalizer.sentences(mended.text)
    ]
    words = [word for sentence in sentences for word in sentence if word.readings]
    # A model may write digits or abbreviations itself, and a lexicon may list them.
    as_written = {word: fold_case(bare_word(word.text)) for word in words}
    read = {part for word in words for reading in word.readings for part in reading}
    parts = {part for part in read.union(as_written.values()) if len(part) <= LONGEST_WORD}
    listed = listed_spellings(graph, parts)
    if not graph.tokens.are_written:  # phones are guessed only for words as they are read
        parts &= read.union(given, listed)
    found = vocabulary.pronounce(sorted(parts), lexicon=lexicon, listed=listed, any_case=True)
    sounds = {part: _sounded(spellings, quiet) for part, spellings in found.items()}
    is_english = language_of_text(mended.text) == "english"

    def spellings_of(word: WrittenWord) -> list[Spelling]:
        if not word.readings:
            return []
        joined = (
            tokens
            for reading in (*word.readings, (as_written[word],))
            for tokens, _ in in_a_row([sounds.get(part, []) for part in reading])
        )
        spellings = list(dict.fromkeys(joined))
        is_foreign_number = not is_english and any(map(str.isdigit, word.text))
        return [*spellings, ANY_SPEECH] if is_foreign_number or not spellings else spellings

    return [
        SpelledWord(word, spellings_of(word), begins_sentence=place == 0)
        for sentence in sentences
        for place, word in enumerate(sentence)
    ]


def _placed_in_source(word: WrittenWord, mended: Mended) -> WrittenWord:
    start, last = mended.place_in_source(word.start), mended.place_in_source(word.end - 1)
    return word._replace(start=start, end=last + 1)


def _sounded(spellings: Spellings, quiet: Collection[int]) -> Spellings:
    distinct: dict[Spelling, float] = {}
    for tokens, score in spellings:
        if sounded := tuple(token for token in tokens if token not in quiet):
            distinct.setdefault(sounded, score)
    return list(distinct.items())
