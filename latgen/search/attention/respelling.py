"""Writes hotwords as the user wrote them, inside the model's own punctuation."""

from collections.abc import Iterable, Sequence

from latgen.search.attention.spelling import FULL_STOPS
from latgen.text.plain_words import plain_words, split_marks, word_spans

_POSSESSIVE = "'s"


class Respeller:
    def __init__(self, phrases: Iterable[str]) -> None:
        self._phrases = {"".join(f" {x}" for x in plain_words(text)): text for text in phrases}
        self._longest = max((key.count(" ") for key in self._phrases), default=0)

    def __bool__(self) -> bool:
        return bool(self._phrases)

    def respell(self, forms: Sequence[str], *, starts_sentence: bool) -> list[str]:
        """A path's written forms -> as many forms, with the longest hotwords from the left."""
        words = ["".join(f" {x}" for x in plain_words(form)) for form in forms]
        respelled: list[str] = []
        while len(respelled) < len(forms):
            first = len(respelled)
            size, phrase = self._longest_match(words[first : first + self._longest])
            own = forms[first : first + size]
            if phrase is None:
                respelled += own
                continue
            if first:
                starts_sentence = bool(FULL_STOPS.search(split_marks(forms[first - 1])[2]))
            if starts_sentence and phrase.islower() and split_marks(own[0])[1][:1].isupper():
                phrase = phrase[0].upper() + phrase[1:]
            respelled += _in_place_of(own, phrase)
        return respelled

    def _longest_match(self, words: Sequence[str]) -> tuple[int, str | None]:
        for size in range(len(words), 0, -1):
            key = "".join(words[:size])
            if key in self._phrases:
                return size, self._phrases[key]
            if key.endswith(_POSSESSIVE) and (owner := self._phrases.get(key[:-2])):
                return size, owner + _POSSESSIVE
        return 1, None


def _in_place_of(forms: Sequence[str], phrase: str) -> list[str]:
    """The phrase, cut into one part for each form, with the marks that stood around the forms."""
    before, after = split_marks(forms[0])[0], split_marks(forms[-1])[2]
    own_before, _, own_after = split_marks(phrase)
    spans, parts = word_spans(phrase), []
    start = words = 0
    for form in forms[:-1]:
        words += len(plain_words(form))
        end = len(phrase[: spans[words][0]].rstrip())
        parts.append(phrase[start:end])
        start = end
    parts.append(phrase[start:] + after.removeprefix(own_after))
    parts[0] = before.removesuffix(own_before) + parts[0]
    return parts
