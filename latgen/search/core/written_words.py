"""Gives a lattice's arcs the text that their tokens write: unknown words, capitals and marks."""

from dataclasses import replace

import numpy as np
import torch

from latgen.fsa.fsa import rows_of, to_numpy
from latgen.lattice.lattice import Lattice
from latgen.vocabulary.vocabulary import Vocabulary


def with_written_words(lattice: Lattice, vocabulary: Vocabulary) -> Lattice:
    """New texts are added to the lattice's `words`."""
    alignment, labels = lattice.alignment, lattice.fsa.labels
    if alignment is None or not vocabulary.rewrites_words:
        return lattice
    unknown = vocabulary.unknown_label
    rewrites_all = vocabulary.any_case or vocabulary.reads_marks
    is_chosen = labels > 0 if rewrites_all else labels.eq(unknown or 0)
    arcs = is_chosen.nonzero()[:, 0]
    if not len(arcs):
        return lattice

    # Many arcs are alike, so each gets a row of its label and tokens, and each row is read once.
    own = alignment.select(arcs)
    splits, owners = to_numpy(own.splits), to_numpy(rows_of(own.splits))
    rows = np.full((len(arcs), 1 + np.diff(splits).max()), -1, np.int32)
    rows[:, 0] = to_numpy(labels[arcs])
    rows[owners, 1 + np.arange(len(owners)) - splits[owners]] = to_numpy(own.spans[:, 0])
    distinct, places = np.unique(rows, axis=0, return_inverse=True)
    new: dict[str, int] = {}
    relabelled = []
    for label, *row in distinct.tolist():
        tokens = [token for token in row if token >= 0]
        word = None if label == unknown else lattice.words[label]
        text = vocabulary.write(word, tokens) or lattice.words[label]
        listed = vocabulary.labels.get(text)
        relabelled.append(listed or new.setdefault(text, len(lattice.words) + len(new)))

    table = lattice.fsa.arcs.clone()
    table[arcs, 2] = torch.from_numpy(np.array(relabelled)[places.reshape(-1)]).to(table)
    words = (*lattice.words, *new) if new else lattice.words
    return replace(lattice, fsa=replace(lattice.fsa, arcs=table), words=words)
