"""The written forms of a lattice's plain words, with their capitals, punctuation and spaces."""

import re
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from latgen.lattice.base import WRITTEN, AnyLattice
from latgen.text.plain_words import is_letter, split_marks
from latgen.text.scripts import stands_alone

_CHUNK = re.compile(r"(\s*)(\S+)")


def with_written_forms(lattice: AnyLattice, forms: Sequence[str], numbers: Tensor) -> AnyLattice:
    """`numbers` [arcs] index the `forms`. The first form is "", which stands for the plain word."""
    used, places = torch.cat([numbers.new_zeros(1), numbers]).unique(return_inverse=True)
    index: dict[str, int] = {}
    renumbered = [index.setdefault(forms[number], len(index)) for number in used.tolist()]
    attributes = {**lattice.attributes, WRITTEN: places.new_tensor(renumbered)[places[1:]].int()}
    return replace(lattice, written_forms=tuple(index), attributes=attributes)


def with_same_forms(parts: Sequence[AnyLattice]) -> Sequence[AnyLattice]:
    """The same batches, with one list of forms for all."""
    if all(part.written_forms == parts[0].written_forms for part in parts):
        return parts
    index, numbered = {"": 0}, []
    for part in parts:
        if WRITTEN in part.attributes:
            used, places = part.attributes[WRITTEN].unique(return_inverse=True)
            own = [index.setdefault(part.written_forms[x], len(index)) for x in used.tolist()]
            attributes = {**part.attributes, WRITTEN: used.new_tensor(own)[places]}
            part = replace(part, attributes=attributes)
        numbered.append(part)
    forms = tuple(index)
    return [replace(part, written_forms=forms) for part in numbered]


def written_words(forms: Sequence[tuple[str, int]]) -> list[tuple[str, list[int]]]:
    """A path's forms, each with its arc's place -> the words as a reader counts them, each with the
    places of its letters. "well-" and "known" make one, but Chinese characters stay apart."""
    groups: list[list[tuple[str, int]]] = []
    last = " "
    for form, place in forms:
        if _would_run_together(last, form[:1]):
            last = " "
        for space, chunk in _CHUNK.findall(form):
            if space or last.isspace() or (stands_alone(last) and stands_alone(chunk[0])):
                groups.append([])
            groups[-1].append((chunk, place))
            last = chunk[-1]
        last = form[-1:] or last
    return [("".join(chunk for chunk, _ in group), _places_of_letters(group)) for group in groups]


def _would_run_together(before: str, after: str) -> bool:
    """A form that followed a hyphen may follow another form on a later pass's path."""
    return all(x and is_letter(x) and not stands_alone(x) for x in (before, after))


def _places_of_letters(chunks: Sequence[tuple[str, int]]) -> list[int]:
    """An opening quote is on the arc before its word. A dash alone has the place of its arc."""
    return [place for chunk, place in chunks if split_marks(chunk)[1]] or [chunks[0][1]]
