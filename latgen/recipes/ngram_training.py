"""From text files to an ARPA file."""

import logging
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import cache, partial

from latgen.errors import InputError, StrPath, examples
from latgen.formats.lm.arpa_writer import write_arpa
from latgen.formats.text.documents import read_passages
from latgen.formats.text.reading import Progress, read_lines
from latgen.lm.estimate import estimate
from latgen.lm.ngram import SENTENCE_END, SENTENCE_START
from latgen.lm.word_forms import lower_case
from latgen.text.accents import without_accents
from latgen.text.language import (
    ENGLISH,
    language_of_text,
    number_language_of_list,
    number_language_of_text,
)
from latgen.text.normalization import Normalizer
from latgen.text.prose import join_known

_log = logging.getLogger(__name__)

_RAW_WORD = re.compile(r"[\"“‘(]\w.*|.*\w\w[.,;:!?\"”)]+|.*[。，！？].*\w.*|.*\w[。，！？]")
_RAW_SHARE = 0.03  # of the words; prose has several times that
_WORDS_TO_JUDGE = 10_000


def read_sentences(
    paths: Iterable[StrPath], lower: bool = False, progress: Progress | None = None
) -> Iterator[list[str]]:
    """Each line that has words, without any `<s>` and `</s>` around it. Any kind of space
    parts words."""
    for path in paths:
        for line, text in read_lines(path, progress):
            if not (words := text.split()):
                continue
            words = words[words[0] == SENTENCE_START : len(words) - (words[-1] == SENTENCE_END)]
            if SENTENCE_START in words or SENTENCE_END in words:
                raise InputError(
                    "<s> or </s> is inside the line; give a sentence a line", path, line
                )
            yield " ".join(words).lower().split(" ") if lower and words else words


def read_prose(
    paths: Iterable[StrPath],
    vocabulary: Collection[str] | None = None,
    reads_numbers: bool = True,
    progress: Progress | None = None,
) -> Iterator[list[str]]:
    """The sentences as they are spoken: in lower case, or as the `vocabulary` has their words."""
    listed = {lower_case(word): word for word in sorted(vocabulary or ())}
    normalizer_of = cache(partial(Normalizer, listed))

    def as_listed(word: str) -> str:
        return listed.get(word) or listed.get(without_accents(word), word)

    for path in paths:
        normalizer = None
        for passage in read_passages(path, progress):
            if normalizer is None:
                language = _language_of_numbers(passage, listed, path) if reads_numbers else None
                normalizer = normalizer_of(language)
            for words in normalizer.spoken_sentences(passage):
                yield list(map(as_listed, join_known(words, listed))) if listed else words


def _language_of_numbers(text: str, vocabulary: Collection[str], path: StrPath) -> str | None:
    if language_of_text(text) is None and not vocabulary:
        return ENGLISH
    default = number_language_of_list(vocabulary) if vocabulary else None
    language = number_language_of_text(text, default)
    if language is None and re.search(r"\d", text):
        _log.warning(
            f"{path}: its numbers stay digits, since latgen cannot tell their language or cannot"
            " read it; --keep-digits says so"
        )
    return language


def warning_if_raw(sentences: Iterable[list[str]], name: StrPath) -> Iterator[list[str]]:
    """Passes the sentences on, and warns if punctuation clings to the first ones' words."""
    sentences, words = iter(sentences), list[str]()
    for sentence in sentences:
        words += sentence
        yield sentence
        if len(words) >= _WORDS_TO_JUDGE:
            break
    raw = [word for word in words if _RAW_WORD.fullmatch(word)]
    if len(raw) > _RAW_SHARE * len(words):
        _log.warning(
            f"{name} looks like raw prose, so words keep their punctuation"
            f" ({examples(dict.fromkeys(raw))}); add --normalize to count them as they are spoken"
        )
    yield from sentences


def estimate_arpa(
    path: StrPath,
    sentences: Iterable[Sequence[str]],
    min_counts: Sequence[int],
    vocabulary: Collection[str] | None,
    text_name: StrPath,
) -> list[int]:
    """Returns the number of n-grams of each order."""
    try:
        words, sections = estimate(sentences, min_counts, vocabulary)
    except InputError:
        raise
    except ValueError as error:
        raise InputError(str(error), text_name) from None
    write_arpa(path, words, sections)
    return [len(section.words) for section in sections]
