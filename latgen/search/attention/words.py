"""Gives a lattice's arcs their plain words, and the forms in which the model wrote them."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from latgen.lattice import Lattice
from latgen.lattice.written import with_written_forms
from latgen.lm.ngram import EPSILON
from latgen.search.attention.lattices import LinkedLattice
from latgen.search.attention.links import Links
from latgen.search.attention.merging import NO_LINK
from latgen.search.attention.respelling import Respeller
from latgen.search.attention.spelling import in_sentence
from latgen.text.plain_words import plain_words
from latgen.text.scripts import join_words

_NO_TOKEN = -1


def with_words(
    linked: LinkedLattice, links: Links, pieces: Sequence[bytes], respeller: Respeller
) -> Lattice:
    lattice = linked.lattice
    arcs = (lattice.fsa.labels > 0).nonzero()[:, 0]
    rows, places = _tokens_of(links, linked.arc_links[arcs]).unique(dim=0, return_inverse=True)
    forms = [_written(row, pieces) for row in rows.tolist()]
    # A token may hold several words. They stay on one arc, whose word must have no space in it.
    words = [join_words(plain_words(form)).replace(" ", "-") or form.strip() for form in forms]

    index = {EPSILON: 0}
    labels = lattice.fsa.labels.clone()
    labels[arcs] = labels.new_tensor([index.setdefault(x, len(index)) for x in words])[places]
    lattice = replace(lattice, fsa=lattice.fsa.relabelled(labels), words=tuple(index))

    numbers = torch.zeros(lattice.num_arcs, dtype=torch.int64)
    numbers[arcs] = places + 1
    forms = ["", *forms]
    if respeller:
        forms, numbers = _respelled(lattice, forms, numbers, respeller)
    return with_written_forms(lattice, forms, numbers)


def _tokens_of(links: Links, closing: Tensor) -> Tensor:
    """The tokens of the words that these links closed, last first: [words, longest + 1].

    The first column says whether the word is its text's first.
    """
    link = links.parent[closing]
    origin = links.origin[link]
    columns = [(links.parent[origin] == NO_LINK).long()]
    is_inside = torch.ones_like(link, dtype=torch.bool)
    while is_inside.any():
        is_inside = is_inside & (link >= origin) & (links.parent[link] != NO_LINK)
        columns.append(links.token[link].masked_fill(~is_inside, _NO_TOKEN))
        link = links.parent[link]
    return torch.stack(columns, 1)


def _written(row: list[int], pieces: Sequence[bytes]) -> str:
    is_first, *tokens = row
    spelled = b"".join(pieces[token] for token in reversed(tokens) if token != _NO_TOKEN)
    form = spelled.decode(errors="replace")
    return in_sentence(form.lstrip()) if is_first else form  # other speech may be joined before it


def _respelled(
    lattice: Lattice, forms: list[str], numbers: Tensor, respeller: Respeller
) -> tuple[list[str], Tensor]:
    """A hotword of one word is respelled on every arc, and a longer one on the best paths."""
    best, numbers = lattice.best_path(), numbers.clone()
    respelled = [respeller.respell([form], starts_sentence=False)[0] for form in forms]
    for arcs in best.arcs.split(best.splits.diff().tolist()):
        arcs = arcs[numbers[arcs] > 0]
        sentence = [forms[number] for number in numbers[arcs].tolist()]
        numbers[arcs] = len(respelled) + torch.arange(len(arcs))
        respelled += respeller.respell(sentence, starts_sentence=True)
    return respelled, numbers
