"""Makes word lattices of the search's links."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from latgen import defaults
from latgen.fsa.fsa import FINAL_LABEL, Fsa
from latgen.lattice import Lattice, Scales
from latgen.lattice.base import PRONUNCIATION
from latgen.lm.ngram import EPSILON
from latgen.search.attention.links import Links, Trace
from latgen.search.attention.merging import NO_LINK
from latgen.search.attention.options import AttentionOptions
from latgen.search.attention.records import each

_TOKENS_LEFT_OUT = 5  # fewer may be only another way to write the same words
_SOME_WORD = 1  # the label of every word, until the arcs that are kept get their own


class LinkedLattice(NamedTuple):
    """Lattices with scores, but with no words or times yet."""

    lattice: Lattice
    arc_links: Tensor  # [arcs], the link that closed each one's word, or ended its text
    state_links: Tensor  # [states]; a final state has a number beyond the links'


class _Arcs(NamedTuple):
    """States are named by their links."""

    links: Tensor
    sources: Tensor
    destinations: Tensor
    labels: Tensor
    acoustic: Tensor
    gains: Tensor


def wordless_lattices(ids: Sequence[str], options: AttentionOptions) -> Lattice:
    """For utterances with no frames."""
    count = len(ids)
    zeros = torch.zeros(2 * count + 1, dtype=torch.int32)
    fsa = Fsa.linear(zeros[: count + 1], zeros[:0])
    lattice = _lattice(fsa, torch.zeros(count), torch.zeros(count), ids, options)
    frames, attributes = zeros[1:].view(count, 2), {PRONUNCIATION: lattice.lm}
    return replace(lattice, frames=frames, state_frames=zeros[1:], attributes=attributes)


def link_lattices(
    trace: Trace, ids: Sequence[str], options: AttentionOptions, *, must_end: bool
) -> LinkedLattice:
    """If a text `must_end`, as under a grammar, one that was stopped in a loop gives no words."""
    links, count = trace.links, len(ids)
    ends = (links.is_end & (links.winner != NO_LINK)).nonzero()[:, 0]
    if options.end_beam < math.inf and not must_end:
        ends = _without_truncated(links, ends)
    finals = _final_arcs(links, ends, {} if must_end else trace.loops, count)
    arcs = each(lambda *parts: torch.cat(parts), _word_arcs(links), finals)

    fsa, states, order = _sorted_automata(arcs, torch.cat([links.utterance, torch.arange(count)]))
    whole = replace(
        _lattice(fsa, arcs.acoustic[order], arcs.gains[order], ids, options),
        partial=tuple(trace.is_cut_off),
        state_frames=states,  # so that they follow the pruning
        attributes={"link": arcs.links[order]},
    )
    pruned = whole.prune(options.lattice_beam)
    assert pruned.state_frames is not None
    # The gains are no LM's scores, so a second pass must keep them.
    lattice = replace(pruned, state_frames=None, attributes={PRONUNCIATION: pruned.lm})
    return LinkedLattice(lattice, pruned.attributes["link"], pruned.state_frames)


def _sorted_automata(arcs: _Arcs, owners: Tensor) -> tuple[Fsa, Tensor, Tensor]:
    """`owners` are the utterances of all links and final states. Also returns each state's link,
    and each arc's place among the `arcs`.

    Merges into earlier steps might form a cycle. An utterance where they do goes without them.
    """
    from latgen.fsa.ordering import CycleError, top_sort  # numba is slow to import

    states = torch.cat([arcs.sources, arcs.destinations]).unique()
    states = states[owners[states].sort(stable=True)[1]]
    numbers = torch.empty_like(owners)
    numbers[states] = torch.arange(len(states))
    kept = torch.arange(len(arcs.links))
    while True:
        ends = numbers[arcs.sources[kept]], numbers[arcs.destinations[kept]]
        fsa, order = Fsa.from_arcs(owners[states].bincount(), *ends, arcs.labels[kept])
        try:
            fsa, state_map, arc_map = top_sort(fsa)
        except CycleError as error:
            has_cycle = torch.isin(owners[arcs.sources[kept]], torch.tensor(list(error.cycles)))
            kept = kept[~has_cycle | (ends[0] < ends[1])]
        else:
            return fsa, states[state_map], kept[order[arc_map]]


def _lattice(
    fsa: Fsa, acoustic: Tensor, gains: Tensor, ids: Sequence[str], options: AttentionOptions
) -> Lattice:
    return Lattice(
        fsa=fsa,
        acoustic=acoustic,
        lm=gains / defaults.ATTENTION_LM_SCALE,
        words=(EPSILON, "<unk>"),
        ids=tuple(ids),
        partial=(False,) * len(ids),
        scales=Scales(options.acoustic_scale, options.lm_scale, options.word_penalty),
        frame_seconds=options.frame_seconds,
        posterior_scale=1 / options.acoustic_scale,
    )


def _word_arcs(links: Links) -> _Arcs:
    """An arc for each link that closed a word, into the state of the link that went on for it."""
    closing = (links.closes & (links.winner != NO_LINK)).nonzero()[:, 0]
    closing, destinations = _with_replacements(links, closing, links.winner[closing])
    sources = links.origin[links.parent[closing]]
    is_kept = links.winner[destinations] == destinations
    closing, sources, destinations = closing[is_kept], sources[is_kept], destinations[is_kept]

    # A state's own token is the first of the next word, so its score belongs to the next arc.
    reached = links.acoustic[closing] - links.token_score[destinations]
    return _Arcs(
        links=closing,
        sources=sources,
        destinations=destinations,
        labels=torch.full_like(closing, _SOME_WORD),
        acoustic=reached - _score_before(links, sources),
        gains=links.gain[closing] - links.gain[sources],
    )


def _with_replacements(links: Links, closing: Tensor, states: Tensor) -> tuple[Tensor, Tensor]:
    """An arc into a state that a better path has replaced also leads into that path's state."""
    replacing = (links.replaced != NO_LINK).nonzero()[:, 0]
    replacements = torch.full_like(links.replaced, NO_LINK)
    replacements.scatter_reduce_(0, links.replaced[replacing], replacing, "amax")
    all_closing, all_states = [closing], [states]
    while len(closing):
        is_replaced = replacements[states] != NO_LINK
        closing, states = closing[is_replaced], replacements[states[is_replaced]]
        all_closing.append(closing)
        all_states.append(states)
    return torch.cat(all_closing), torch.cat(all_states)


def _without_truncated(links: Links, ends: Tensor) -> Tensor:
    """A text that leaves out some of the speech pays for fewer tokens, and could win by that alone.
    So it is dropped where a much longer one has a better score per token."""
    lengths, utterances = links.length[ends], links.utterance[ends]
    rates = links.acoustic[ends] / lengths
    is_beaten = (utterances[:, None] == utterances) & (rates[:, None] < rates)
    is_beaten &= lengths[:, None] + _TOKENS_LEFT_OUT <= lengths
    return ends[~is_beaten.any(1)]


def _final_arcs(links: Links, ends: Tensor, loops: Mapping[int, int], count: int) -> _Arcs:
    """An utterance in a loop ends by where the loop begins, and one with no end at its start."""
    cuts = links.origin[ends.new_tensor(list(loops.values()))]
    longest = torch.full((count,), int(links.length.max()))
    longest[links.utterance[cuts]] = links.length[cuts]
    ends = torch.cat([ends[links.length[ends] <= longest[links.utterance[ends]]], cuts])
    starts = torch.arange(count)
    ends = torch.cat([ends, starts[~torch.isin(starts, links.utterance[ends])]])
    sources = links.origin[ends]
    return _Arcs(
        links=ends,
        sources=sources,
        destinations=len(links.parent) + links.utterance[ends],
        labels=torch.full_like(ends, FINAL_LABEL),
        acoustic=links.acoustic[ends] - _score_before(links, sources),
        gains=links.gain[ends] - links.gain[sources],
    )


def _score_before(links: Links, states: Tensor) -> Tensor:
    return links.acoustic[states] - links.token_score[states]
