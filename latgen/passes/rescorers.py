"""Assembles the second pass's LMs, for every command and for the recognizer."""

from collections.abc import Mapping, Sequence
from itertools import zip_longest
from typing import Any

from torch import nn

from latgen.errors import InputError, StrPath
from latgen.lm import NGram
from latgen.lm.text_lm import TextLm
from latgen.loading.bundle import Bundle, SecondLm
from latgen.loading.language_models import load_lm, tuned_mixing
from latgen.rescore import Rescorer
from latgen.rescore.small_lm import NGramRescorer


def named_lms(names: Sequence[StrPath], weights: Sequence[float] = ()) -> tuple[SecondLm, ...]:
    if weights and (len(weights) != len(names) or not all(0 <= x <= 1 for x in weights)):
        raise InputError("give a weight from 0 to 1 for each of the second pass's LMs, or none")
    return tuple(SecondLm(str(name), weight) for name, weight in zip_longest(names, weights))


def make_rescorers(
    lms: Sequence[SecondLm],
    options: Mapping[str, Any],
    keeps_lattices: bool,
    tokens: Sequence[str],
    text: TextLm | None = None,
) -> list[Rescorer]:
    """One after another. A `method` is for the last; the others must leave lattices. Each LM is
    mixed with the `text` that the first pass had, so that its gain stays. `tokens` are those
    of the first pass's model."""
    rescorers: list[Rescorer] = []
    for place, named in enumerate(lms, 1):
        lm = load_lm(named.name)
        own = {**tuned_mixing(named.name, tokens), **options, **named.mixing()}
        if place < len(lms):
            own.pop("method", None)
        elif not keeps_lattices and not isinstance(lm, NGram):
            own.setdefault("method", "push-forward")
        if text:
            if isinstance(lm, NGram):
                own.setdefault("weight", 1.0)
            rescorers.append(Rescorer(text.mixed_into(lm), name=named.name, **own))
        elif isinstance(lm, NGram):
            rescorers.append(NGramRescorer(lm, name=named.name, **own))
        else:
            rescorers.append(Rescorer(lm, name=named.name, **own))
    return rescorers


def rescorer_of(bundle: Bundle) -> nn.Module | None:
    """Its whole second pass as one module, if it has one."""
    tokens, text = bundle.graph.tokens.names, bundle.graph.vocabulary.text
    rescorers = make_rescorers(bundle.second_lms(), {}, True, tokens, text)
    if len(rescorers) > 1:
        return nn.Sequential(*rescorers)
    return rescorers[0] if rescorers else None
