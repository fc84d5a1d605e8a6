"""Adds favoured phrases to a compiled graph, as a tree of their own beside its words.

A phrase's path gains its boost bit by bit from its first token on, and ends dead if the phrase
fails. The ordinary words are still there, so failing gains nothing.
"""

import logging
import math
import unicodedata
from collections.abc import Iterable, Mapping

from latgen import defaults
from latgen.errors import InputError, examples
from latgen.graph import layout
from latgen.graph.graph import Graph
from latgen.graph.hotword_tree import Branch, with_tree
from latgen.graph.recovery import spell_new_words, spellings_of
from latgen.text.scripts import stands_alone, uses_spaces
from latgen.vocabulary.spelling import Spellings

_log = logging.getLogger(__name__)

Hotwords = Iterable[str | tuple[str, float]] | Mapping[str, float]
Phrases = tuple[tuple[str, float], ...]

LEAST_SCORE = -14.0  # of a word that is new or rarer, before its boost

_SHORT_WORD, _LONG_WORD = 3, 8  # letters
_LENGTH_STEP = 2.0
_LONG_LIST = 1000  # phrases; the weights were tuned on such a list


def default_weight(phrase: str, listed: int = _LONG_LIST) -> float:
    """For each of its words. A short word fits many sounds by chance, and a long one few. False
    alarms grow with the number of phrases `listed`, so a long word in a short list gets more."""
    if len(phrase.split()) > 1:
        return defaults.HOTWORD_WEIGHT
    # A digit or a Chinese character says about as much as three letters.
    letters = sum(3 if x.isdigit() or stands_alone(x) else x.isalnum() for x in phrase)
    if letters <= _SHORT_WORD:
        return defaults.HOTWORD_WEIGHT - _LENGTH_STEP
    if letters < _LONG_WORD:
        return defaults.HOTWORD_WEIGHT
    return defaults.HOTWORD_WEIGHT + _LENGTH_STEP + max(math.log(_LONG_LIST / listed) / 2, 0)


def as_phrases(hotwords: Hotwords | None) -> Phrases:
    """A phrase that is given twice keeps its larger weight."""
    if isinstance(hotwords, str):
        raise InputError("hotwords must be a list of phrases, not one string")
    weights: dict[str, float] = {}
    entries = list(hotwords.items() if isinstance(hotwords, Mapping) else hotwords or ())
    for x in entries:
        text, weight = (x, default_weight(x, len(entries))) if isinstance(x, str) else x
        if not 0 <= weight < math.inf:
            raise InputError(f"the weight of the hotword {text!r} must be 0 or more, not {weight}")
        if text := " ".join(unicodedata.normalize("NFC", text).split()):
            weights[text] = max(weight, weights.get(text, 0.0))
    return tuple(weights.items())


def with_hotwords(graph: Graph, phrases: Phrases) -> Graph:
    """The graph's own tables are copied, not changed; its LM is shared.

    Words that the graph lacks get labels after its own, and score their boost plus `LEAST_SCORE`.
    """
    if graph.has_topology or graph.vocabulary.unit == "morpheme" or graph._phrases:
        raise InputError("hotwords need a CTC graph of latgen's, of words or of tokens")
    texts = list(dict.fromkeys(word for text, _ in phrases for word in text.split()))
    look_up = _as_tokens if graph.vocabulary.joins_labels else _as_words
    words, labels, spellings, between = look_up(graph, texts)
    if unsaid := [text for text in texts if text not in labels]:
        _log.warning(f"left out the hotwords that these tokens cannot spell ({examples(unsaid)})")
    root = Branch()
    for text, weight in phrases:
        parts = text.split()
        if all(word in labels for word in parts):
            units = labels[parts[0]] + [x for word in parts[1:] for x in between + labels[word]]
            # Where letters are labels, a separator in front keeps a phrase from starting mid-word.
            lead = between if uses_spaces(text) else []
            root.add(lead, units, weight * len(parts), ends_word=uses_spaces(text[-1]))
    if not root.after:
        return graph
    return with_tree(layout.with_vocabulary(graph, words=words), root, spellings, between)


_Found = tuple[tuple[str, ...], dict[str, list[int]], dict[int, Spellings], list[int]]


def _as_words(graph: Graph, texts: list[str]) -> _Found:
    """All words, each text's labels, each label's spellings, and the labels between two texts."""
    listed = {text: graph.vocabulary.label_of(text) for text in texts}
    spellings: dict[int, Spellings] = {}
    for label, tokens, score in spellings_of(graph, {x for x in listed.values() if x}):
        spellings.setdefault(label, []).append((tokens, score))
    for own in spellings.values():
        lift = max(LEAST_SCORE - max(score for _, score in own), 0)
        own[:] = [(tokens, score + lift) for tokens, score in own]
    new, recase = dict[str, int](), graph.vocabulary.recase if graph.lm else str
    missing = [text for text in texts if listed[text] not in spellings]
    for text, found in spell_new_words(graph, missing).items():
        if found:
            is_name = not (text.islower() or (text.isupper() and text.isalpha()))
            name = text if is_name else recase(text)
            listed[text] = label = listed[text] or new.setdefault(name, len(graph.words) + len(new))
            spellings[label] = [(x, LEAST_SCORE + score) for x, score in found]
    labels = {text: [label] for text, label in listed.items() if label and label in spellings}
    return (*graph.words, *new) if new else graph.words, labels, spellings, []


def _as_tokens(graph: Graph, texts: list[str]) -> _Found:
    """As `_as_words`, for a graph whose words are its tokens."""
    spellings: dict[int, Spellings] = {}
    for label, tokens, score in spellings_of(graph):
        spellings.setdefault(label, []).append((tokens, score))
    of_token = {tokens[0]: label for label, own in spellings.items() for tokens, _ in own}
    words, labels = list(graph.words), dict[str, list[int]]()
    for text, found in spell_new_words(graph, texts).items():
        for token in found[0][0] if found and graph.vocabulary.spells_unknown else ():
            if token not in of_token:  # the LM lacks it
                of_token[token] = len(words)
                spellings[len(words)] = [((token,), LEAST_SCORE)]
                words.append(graph.tokens.names[token])
        if found and of_token.keys() >= set(found[0][0]):
            labels[text] = [of_token[token] for token in found[0][0]]
    parting = [of_token[x] for x in graph.tokens.separators[:1] if x in of_token]
    return tuple(words), labels, spellings, parting
