"""Phone lattices: made ready for a search, and measured."""

from dataclasses import replace
from typing import NamedTuple

import torch

from latgen.errors import InputError, examples
from latgen.fsa.fsa import FINAL_LABEL, Fsa, rows_of
from latgen.lattice import Lattice
from latgen.lattice.alignments import frame_tokens
from latgen.lattice.base import PRONUNCIATION
from latgen.lattice.determinizing import without_epsilons
from latgen.lm.ngram import EPSILON
from latgen.vocabulary.tokens import Tokens


class PhoneStatistics(NamedTuple):
    """Density is the distinct phones over a frame, and the event rate the arcs that start in one.
    Fan-out is the arcs that leave a state."""

    density: float
    event_rate: float
    fan_out: float


def statistics_of(lattice: Lattice) -> PhoneStatistics:
    fsa, times = lattice.fsa, lattice.state_frames
    if times is None:
        raise InputError("a phone lattice's statistics need times")
    lengths = lattice.lengths
    _, arcs, frames, _ = frame_tokens(replace(lattice, alignment=None))
    cells = (fsa.owners[arcs] * int(times.max()) + frames) * len(lattice.words) + fsa.labels[arcs]
    total, phones = max(int(lengths.sum()), 1), int((fsa.labels > 0).sum())
    return PhoneStatistics(
        len(cells.unique()) / total,
        phones / total,
        lattice.num_arcs / max(fsa.num_states - len(lengths), 1),
    )


def as_tokens(lattice: Lattice, tokens: Tokens, *, merges_times: bool = True) -> Lattice:
    """With labels that are `tokens` plus one, no epsilons, and the phone LM's scores taken out.

    Without those, a CTC model's score for a phone depends only on its frames. So states of one time
    are merged, which makes the lattice smaller and gives it more paths.
    """
    present, places = lattice.fsa.labels.unique(return_inverse=True)
    names = [lattice.words[label] if label > 0 else None for label in present.tolist()]
    ids = {name.casefold(): i for name, i in tokens.ids.items()} | tokens.ids
    labels = [0 if x is None else ids.get(x, ids.get(x.casefold(), -1)) + 1 for x in names]
    if missing := [name for name, label in zip(names, labels, strict=True) if name and not label]:
        raise InputError(
            f"the lattices have {len(missing):,} phones that the graph lacks:"
            f" {examples(missing, 8)}"
        )
    plain = replace(
        lattice,
        fsa=lattice.fsa.relabelled(present.new_tensor(labels)[places]),
        words=(EPSILON, *tokens.names),
        lm=torch.zeros_like(lattice.lm),
        alignment=None,
        word_boundary=None,
        attributes={name: x for name, x in lattice.attributes.items() if name != PRONUNCIATION},
    ).with_scales(lm_scale=1, word_penalty=0)
    is_ctc = lattice.alignment is not None and lattice.alignment.blank >= 0
    return without_epsilons(
        _merged(plain) if is_ctc and merges_times and lattice.num_arcs else plain
    )


def _merged(lattice: Lattice) -> Lattice:
    fsa, times = lattice.fsa, lattice.state_frames
    assert times is not None
    if ((times[fsa.ends[1]] <= times[fsa.ends[0]]) & (fsa.labels != FINAL_LABEL)).any():
        return lattice
    owners, span = rows_of(fsa.state_splits), int(times.max()) + 2
    is_final = torch.arange(fsa.num_states, device=fsa.device) == fsa.state_splits[1:][owners] - 1
    keys, numbers = (owners * span + times.masked_fill(is_final, span - 1)).unique(
        return_inverse=True
    )
    sources, destinations = (numbers[states] for states in fsa.ends)
    groups = (
        (sources * span + destinations - sources) * (len(lattice.words) + 1) + fsa.labels + 1
    ).unique(return_inverse=True)[1]
    size, scores = int(groups.max()) + 1, lattice.acoustic.detach()
    is_best = (
        scores
        == scores.new_full((size,), -torch.inf).scatter_reduce(0, groups, scores, "amax")[groups]
    )
    kept = groups.new_zeros(size).scatter_reduce(
        0, groups[is_best], is_best.nonzero()[:, 0], "amax"
    )
    state_map = torch.zeros_like(keys).scatter_(
        0, numbers, torch.arange(fsa.num_states, device=fsa.device)
    )
    merged, order = Fsa.from_arcs(
        owners[state_map].bincount(minlength=len(fsa)),
        sources[kept],
        destinations[kept],
        fsa.labels[kept],
    )
    return lattice.mapped(merged, state_map, kept[order])
