"""Adds favoured phrases to a compiled graph, as a tree of their own beside its words.

A phrase's path gains its boost bit by bit from its first token on, and ends dead if the phrase
fails. The ordinary words are still there, so failing gains nothing.
"""

import logging
import math
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import torch

from latgen import defaults
from latgen.errors import InputError, examples
from latgen.fsa.fsa import to_numpy
from latgen.graph import layout
from latgen.graph.graph import Graph
from latgen.graph.openfst import FlatFst
from latgen.graph.recovery import hub_of, spell_new_words, spellings_of
from latgen.graph.tables import laid_out
from latgen.graph.variants import token_variants, with_variants
from latgen.text.scripts import stands_alone
from latgen.vocabulary import kinds
from latgen.vocabulary.spelling import Spellings

_log = logging.getLogger(__name__)

Hotwords = Iterable[str | tuple[str, float]] | Mapping[str, float]
Phrases = tuple[tuple[str, float], ...]

# A boost beyond this waits for the phrase's end, or the ordinary words would fall out of the beam.
EARLY_BOOST = 6.0
LEAST_SCORE = -14.0  # of a word that is new or rarer, before its boost

_SHORT_WORD, _LONG_WORD = 3, 8  # letters
_LENGTH_STEP = 2.0


def default_weight(phrase: str) -> float:
    """For each of its words. A short word fits many sounds by chance, and a long one few."""
    if len(phrase.split()) > 1:
        return defaults.HOTWORD_WEIGHT
    # A digit or a Chinese character says about as much as three letters.
    letters = sum(3 if x.isdigit() or stands_alone(x) else x.isalnum() for x in phrase)
    if letters <= _SHORT_WORD:
        return defaults.HOTWORD_WEIGHT - _LENGTH_STEP
    return defaults.HOTWORD_WEIGHT + _LENGTH_STEP * (letters >= _LONG_WORD)


def as_phrases(hotwords: Hotwords | None) -> Phrases:
    """A phrase that is given twice keeps its larger weight."""
    if isinstance(hotwords, str):
        raise InputError("hotwords must be a list of phrases, not one string")
    weights: dict[str, float] = {}
    for entry in hotwords.items() if isinstance(hotwords, Mapping) else hotwords or ():
        text, weight = (entry, default_weight(entry)) if isinstance(entry, str) else entry
        if not 0 <= weight < math.inf:
            raise InputError(f"the weight of the hotword {text!r} must be 0 or more, not {weight}")
        if text := " ".join(unicodedata.normalize("NFC", text).split()):
            weights[text] = max(weight, weights.get(text, 0.0))
    return tuple(weights.items())


@dataclass(eq=False)
class _Boundary:
    """After some words of a phrase. `credit` is the boost so far, and `boost` a whole phrase's."""

    credit: float = 0.0
    boost: float | None = None
    after: dict[int, "_Boundary"] = field(default_factory=dict)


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
    root = _Boundary()
    for text, weight in phrases:
        if all(word in labels for word in text.split()):
            units = [x for word in text.split() for x in (*between, *labels[word])][len(between) :]
            boost, boundary = weight * len(text.split()), root
            for count, label in enumerate(units, 1):
                boundary = boundary.after.setdefault(label, _Boundary())
                boundary.credit = max(boundary.credit, min(boost * count / len(units), EARLY_BOOST))
            boundary.boost = max(boundary.boost or 0.0, boost)
    return _with_tree(layout.with_vocabulary(graph, words=words), root, spellings)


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


def _with_tree(graph: Graph, root: _Boundary, spellings: dict[int, Spellings]) -> Graph:
    hub = hub_of(graph)
    offset, first = len(graph._states), int(graph._states[hub, layout.FIRST_ARC])
    ends = graph._states[hub + 1 :, layout.FIRST_ARC][:1].tolist() or [len(graph._arcs)]
    symbols = to_numpy(graph._arcs[first : ends[0], layout.SYMBOL])
    variants = token_variants(graph.tokens, graph.vocabulary.folds_tokens)
    fillers = symbols[symbols & layout.ROLE_MASK == layout.BETWEEN_WORDS].tolist()
    fillers = [x for x in fillers if x >> layout.ROLE_BITS not in graph.tokens.separators[1:]]
    marks = set(graph.tokens.punctuation if graph.vocabulary.reads_marks else ())
    filler_scores = {x: -kinds.PUNCTUATION_COST * (x >> layout.ROLE_BITS in marks) for x in fillers}
    separator = (
        None
        if graph.vocabulary.separator is None
        else graph.vocabulary.separator << layout.ROLE_BITS | layout.BETWEEN_WORDS
    )
    arcs: list[tuple[int, int, int, int, float]] = []
    finals = [-math.inf]

    def new_state(final: float = -math.inf) -> int:
        finals.append(final)
        return len(finals) - 1

    def way_to(state: int, final: float = -math.inf) -> int:
        """Where a word ends if the next one begins at this state."""
        if separator is None:
            return state
        before = new_state(final)
        arcs.extend(
            (before, state if x == separator else before, x, 0, filler_scores[x]) for x in fillers
        )
        return before

    way_out = way_to(hub - offset, float(graph._states.view(torch.float32)[hub, layout.FINAL]))
    waiting = [(root, 0)]
    while waiting:
        boundary, state = waiting.pop()
        exits: list[tuple[tuple[int, ...], int, int, float]] = []
        pushed: dict[tuple[int, ...], float] = {}
        for label, after in boundary.after.items():
            targets = [] if after.boost is None else [(way_out, after.boost)]
            if after.after:
                waiting.append((after, inner := new_state()))
                arcs.extend((inner, inner, x, 0, filler_scores[x]) for x in fillers)
                targets.append((way_to(inner), after.credit))
            for tokens, score in spellings[label]:
                exits += [
                    (tokens, label, x, score + boost - boundary.credit) for x, boost in targets
                ]
                for size in range(1, len(tokens)):  # the boost comes token by token
                    early = min(score + (after.credit - boundary.credit) * size / len(tokens), 0)
                    pushed[tokens[:size]] = max(early, pushed.get(tokens[:size], early))
        nodes = {(): state} | {prefix: new_state() for prefix in pushed}
        inside = [(prefix, 0, nodes[prefix], score) for prefix, score in pushed.items()]
        for tokens, label, target, score in [*inside, *exits]:
            symbol = tokens[-1] << layout.ROLE_BITS | (
                layout.INSIDE_WORD if tokens[1:] else layout.BEGINS_WORD
            )
            arcs.append(
                (nodes[tokens[:-1]], target, symbol, label, score - pushed.get(tokens[:-1], 0))
            )
    if not root.after:
        return graph
    tree = FlatFst(0, np.array(finals, np.float32), *map(np.array, zip(*arcs, strict=True)))
    states, table = laid_out(with_variants(tree, variants))
    states[:, layout.FIRST_ARC] += len(graph._arcs)
    table[:, layout.DESTINATION] += offset
    table[table[:, layout.NEXT_ARC] != layout.NO_ARC, layout.NEXT_ARC] += len(graph._arcs)
    states = torch.cat([graph._states, states.to(graph.device)])
    states[hub, layout.FALLBACK], states[hub, layout.FALLBACK_SCORE] = offset, 0
    return replace(graph, _states=states, _arcs=torch.cat([graph._arcs, table.to(graph.device)]))
