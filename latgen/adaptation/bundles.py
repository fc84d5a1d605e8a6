"""Adapts a bundle to a user's files, and keeps the result by what it was made from."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from latgen.acoustic.model import AcousticModel
from latgen.errors import InputError, StrPath, examples
from latgen.families.registry import family_of
from latgen.formats.text.documents import read_passages
from latgen.formats.text.lexicon import read_pronunciations
from latgen.graph import Graph
from latgen.graph.layout import with_vocabulary
from latgen.graph.unspelled import is_unspelled
from latgen.loading.bundle import Bundle
from latgen.loading.cache import cached
from latgen.vocabulary.lexicon import Pronunciation

_log = logging.getLogger(__name__)

_WORDS_SHOWN = 10


def adapt_bundle(
    bundle: Bundle[AcousticModel],
    paths: Sequence[StrPath],
    pronunciations: StrPath | None = None,
    weight: float | None = None,
) -> Bundle[AcousticModel]:
    """The bundle with the prose in these files, and with more pronunciations."""
    if weight is not None and not (paths and 0 < weight < 1):
        raise InputError("a text's weight needs a text, and must be above 0 and below 1")
    base, passages = bundle.graph, list[str]()
    for path in paths:
        own = list(read_passages(path))
        if not any(character.isalnum() for passage in own for character in passage):
            raise InputError(f"{path}: has no words")
        passages += own
    entries = (
        read_pronunciations(pronunciations, base.tokens).pronunciations if pronunciations else []
    )
    name = ", ".join(str(path) for path in (*paths, pronunciations) if path)

    make = partial(_adapt, base, passages, entries, weight, name)
    graph = cached(Graph, [base, entries, weight, *passages], make)
    graph = with_vocabulary(graph, letter_to_sound=base.vocabulary.letter_to_sound)
    added = graph.vocabulary.text
    if added is None:
        return replace(bundle, graph=graph)
    _log.info(f"added {name}: {added.summary}")
    if added.left_out:
        _log.warning(
            f"left out {len(added.left_out):,} words that these tokens cannot spell"
            f" ({examples(added.left_out, _WORDS_SHOWN)}); give them with --pronunciations"
        )
    family = family_of(bundle.model)
    decoding = bundle.decoding if base.vocabulary.has_lm else family.default_settings(graph)
    return replace(bundle, graph=graph, decoding=family.settings_for_text(decoding, graph))


def _adapt(
    graph: Graph, passages: list[str], entries: list[Pronunciation], weight: float | None, name: str
) -> Graph:
    from latgen.adaptation.adapt import adapt_graph  # numba is slow to import
    from latgen.adaptation.general_lm import with_english_lm
    from latgen.adaptation.unspelled import adapt_unspelled

    try:
        if is_unspelled(graph):
            return adapt_unspelled(graph, passages, bool(entries), weight)
        english = with_english_lm(graph, passages)
        if english is not None:
            _log.info(
                "the model has no LM, so the shipped English n-gram serves as the general one"
            )
        return adapt_graph(english or graph, passages, entries, weight)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
