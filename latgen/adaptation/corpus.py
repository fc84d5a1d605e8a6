"""A user's prose as sentences of the words that an LM should count."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from itertools import chain

from latgen.lm.word_forms import lower_case
from latgen.text.normalization import Normalizer, bare_word
from latgen.text.numbers import number_readings
from latgen.text.prose import join_known, sentence_spans, written_words
from latgen.vocabulary.vocabulary import Vocabulary

# Letters with digits or signs, such as R2D2, COVID-19, 3M, AT&T and C++. They stay one word.
_CODE = re.compile(r"[^\W\d]+-?\d[\w-]*|\d+[A-Z][A-Z\d]*|[A-Z]+(?:&[A-Z]+|\+\+|#)")
_LONGEST_ACRONYM = 5
_LONGEST_WORD = 50  # characters; anything longer is an address or noise


@dataclass
class Corpus:
    """`sentences` hold words in lower case, and `forms` says how the user wrote each."""

    sentences: list[list[str]] = field(default_factory=list)
    forms: dict[str, str] = field(default_factory=dict)
    only_initial: set[str] = field(default_factory=set)  # never seen inside a sentence
    sample: str = ""  # some of the prose, which shows its language

    def counts(self) -> Counter[str]:
        return Counter(chain.from_iterable(self.sentences))


def read_corpus(passages: Sequence[str], known: Collection[str], vocabulary: Vocabulary) -> Corpus:
    """`known` holds the words, in lower case, that can be recognized already."""
    corpus, normalizer_of = Corpus(sample="".join(passages[:1])), cache(partial(Normalizer, known))
    initial, inner = Counter[str](), Counter[str]()

    @cache
    def whole(written: str, normalizer: Normalizer) -> tuple[str, ...]:
        """The word, if it is not to be replaced by those that it is read as."""
        word = bare_word(written)
        if len(word) > _LONGEST_WORD:
            return ()
        is_code = _CODE.fullmatch(word) and not number_readings(word.lower())
        is_acronym = word.isalpha() and word.isupper() and len(word) <= _LONGEST_ACRONYM
        is_acronym = is_acronym and (lower_case(word),) in normalizer.readings(written)
        is_listed = lower_case(word) in known and not word.isalpha() and word[0].isalpha()
        return (lower_case(word),) if is_code or is_acronym or is_listed else ()

    for passage in passages:
        language = None if vocabulary.writes_digits else vocabulary.language_of_numbers(passage)
        normalizer = normalizer_of(language)
        for start, end in sentence_spans(passage):
            written = written_words(passage[start:end])
            spoken = [
                word
                for text, readings in zip(written, normalizer.read_sentence(written), strict=True)
                if readings
                for word in whole(text, normalizer) or readings[0]
                if len(word) <= _LONGEST_WORD
            ]
            if spoken:
                is_ascii = passage[start:end].isascii()
                corpus.sentences.append(spoken if is_ascii else join_known(spoken, known))
                initial[written[0]] += 1
                inner.update(written[1:])
    inside = _commonest_forms(inner)
    corpus.forms = _commonest_forms(initial) | inside
    corpus.only_initial = corpus.forms.keys() - inside.keys()
    if "".join(filter(str.isalpha, corpus.forms.values())).isupper() and len(corpus.forms) > 3:
        # A text in capitals shows no word's case.
        corpus.forms = {word: x for word, x in corpus.forms.items() if not word.isalpha()}
    return corpus


def _commonest_forms(counts: Counter[str]) -> dict[str, str]:
    forms = Counter[str]()
    for written, count in counts.items():
        word = bare_word(written)
        for form in {word, *re.split("[-/]", word)}:
            forms[form] += count
    return {lower_case(form): form for form, _ in reversed(forms.most_common()) if form}
