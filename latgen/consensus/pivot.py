"""From lattices to confusion networks."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import torch
import warp as wp
from torch import Tensor

from latgen import defaults
from latgen.consensus import kernels
from latgen.consensus.network import ConfusionNetwork
from latgen.consensus.word_posteriors import WordPosteriors
from latgen.fsa import distances
from latgen.fsa.fsa import places_of, rows_of, splits_of, splits_of_sorted, sum_by
from latgen.fsa.kernels import sweep
from latgen.lattice import Lattice, Paths
from latgen.lattice.times import approximate_locations
from latgen.native import warp_bridge

Baseline = Literal["best", "longest", "random"] | Paths


def default_scale(lattice: Lattice) -> float:
    """The usual choice is to undo the LM scale. A little less suits overconfident models."""
    if lattice.posterior_scale is not None:
        return lattice.posterior_scale
    return defaults.POSTERIOR_SCALE / (lattice.scales.lm_scale or 1.0)


def flattened(lattice: Lattice, scale: float | None) -> Lattice:
    """With a posterior scale worked into its own."""
    scale = default_scale(lattice) if scale is None else scale
    return lattice.with_scales(**{name: scale * x for name, x in vars(lattice.scales).items()})


@torch.no_grad()
def confusion_network(
    lattice: Lattice,
    *,
    posterior_scale: float | None = None,
    baseline: Baseline = "best",
    chunks: Sequence[Sequence[float]] | None = None,
    use_times: bool = True,
) -> ConfusionNetwork:
    """Aligns every arc with a baseline path. Each path of the lattice is a path of the network.

    posterior_scale: multiplies paths' scores before posteriors are taken. 0 ignores the weights.
    baseline: the "best", "longest" or a "random" path, or given ones, such as `oracle_path`'s.
    chunks: in place of a baseline, each lattice's boundaries, in frames, or from 0 to 1 if times
        are not used. A chunk is split into slots only as far as the lattice's order demands.
    use_times: if False, or if there are none, states get approximate locations.
    """
    fsa, device = lattice.fsa, lattice.device
    scale = default_scale(lattice) if posterior_scale is None else posterior_scale
    posteriors = lattice.arc_posteriors(scale)
    if use_times and lattice.frames is not None and lattice.state_frames is not None:
        times, spans = lattice.state_frames.float(), lattice.frames.float()
    else:
        times = approximate_locations(fsa).float()
        spans = torch.stack([times[states] for states in fsa.ends], 1)
    if chunks is None:
        chunk_splits, starts, seeds = _baseline_slots(
            lattice, _baseline_paths(lattice, baseline), times
        )
    else:
        chunk_splits, starts, seeds = _given_slots(lattice, chunks)
    members = rows_of(chunk_splits, len(starts))
    is_last = torch.arange(len(starts), device=device) == chunk_splits[members + 1] - 1
    ends = torch.where(is_last, times[fsa.state_splits[members + 1].long() - 1], starts.roll(-1))

    capacity, work = lattice.num_arcs + len(starts), kernels.Work()
    places, owners = (
        torch.full((x,), kernels.NONE, dtype=torch.int32, device=device)
        for x in (lattice.num_arcs, capacity)
    )
    skips, reached = (
        owners.new_zeros(capacity + 1),
        owners.new_full((fsa.num_states,), kernels.NONE),
    )
    vectors = [chunk_splits, seeds.int(), posteriors.float(), reached, places, owners, skips]
    (
        work.chunk_splits,
        work.seeds,
        work.posteriors,
        work.reached,
        work.places,
        work.owners,
        work.skips,
    ) = warp_bridge.views(vectors)
    work.chunks, work.spans = (
        warp_bridge.view(x.contiguous(), wp.vec2f) for x in (torch.stack([starts, ends], 1), spans)
    )
    work.slots, work.entries = (
        warp_bridge.view(owners.new_empty(capacity, warp_bridge.columns(x)), x)
        for x in (kernels.Slot, kernels.Entry)
    )
    sweep(kernels.pivot, fsa, work)

    is_kept = torch.zeros(capacity + 1, dtype=torch.bool, device=device)
    is_kept[places.long()] = True  # an arc with no word marks the spare place at the end
    is_kept = is_kept[:-1] if chunks is None else owners != kernels.NONE
    is_skipped = (skips.cumsum(0)[:-1] > 0) & is_kept
    masks = fsa.labels > 0, is_kept, is_skipped
    counts = torch.stack([mask.sum() for mask in masks]).tolist()
    arcs, kept, skipped = map(places_of, masks, counts)
    numbers = splits_of(is_kept).long()
    network = _gather(
        lattice,
        posteriors,
        arcs=arcs,
        slots=numbers[places[arcs].long()],
        slot_splits=numbers[(fsa.member_splits + chunk_splits).long()].int(),
        num_slots=len(kept),
        skipped=numbers[skipped],
        chunks=None if chunks is None else owners[kept],
    )
    if lattice.word_boundary is None or lattice.frames is None or lattice.state_frames is None:
        return network
    return replace(network, _word_posteriors=WordPosteriors(lattice, scale))


def _baseline_paths(lattice: Lattice, baseline: Baseline) -> Paths:
    if isinstance(baseline, Paths):
        if baseline.lattice.fsa is not lattice.fsa or baseline.owners is not None:
            raise ValueError("a given baseline must be one path through each of these lattices")
        return baseline
    if baseline == "best":
        return lattice.best_path()
    if baseline not in ("longest", "random"):
        raise ValueError(
            f"the baseline must be 'best', 'longest', 'random' or paths, not {baseline!r}"
        )
    scores = (lattice.fsa.labels > 0).double() + 1e-9 * lattice.arc_scores().clamp(-1e5, 1e5)
    if baseline == "random":
        scores = torch.randn(len(scores), generator=torch.Generator().manual_seed(0)).to(scores)
    return Paths(lattice, *distances.best_paths(lattice.fsa, scores))


def _baseline_slots(lattice: Lattice, paths: Paths, times: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Splits, start times and arcs: a slot for each word, or one for a path with none."""
    fsa, is_word = lattice.fsa, lattice.fsa.labels[paths.arcs] > 0
    words_before = splits_of(is_word)
    word_splits = words_before[paths.splits.long()]
    splits = splits_of(torch.maximum(word_splits.diff(), (fsa.member_splits.diff() > 0).int()))
    members = rows_of(splits)
    ranks = (torch.arange(len(members), device=lattice.device) - splits[members]).int()
    places = torch.searchsorted(words_before[1:], word_splits[members] + ranks + 1)
    seeds = torch.cat([paths.arcs, paths.arcs.new_zeros(1)])[places]
    seeds.masked_fill_(word_splits.diff()[members] == 0, kernels.NONE)
    starts = times[fsa.ends[0][seeds]].masked_fill(ranks == 0, 0)
    return splits, starts, seeds


def _given_slots(
    lattice: Lattice, chunks: Sequence[Sequence[float]]
) -> tuple[Tensor, Tensor, Tensor]:
    if len(chunks) != len(lattice) or any(list(cuts) != sorted(cuts) for cuts in chunks):
        raise ValueError("chunks needs a rising list of boundaries for each lattice")
    sizes = lattice.fsa.member_splits.diff().tolist()
    rows = [[0, *cuts] if size else [] for cuts, size in zip(chunks, sizes, strict=True)]
    starts = torch.tensor([start for row in rows for start in row], device=lattice.device).float()
    splits = splits_of(torch.tensor(list(map(len, rows)), dtype=torch.int64, device=lattice.device))
    return splits, starts, torch.full_like(starts, kernels.NONE, dtype=torch.int64)


def _gather(
    lattice: Lattice,
    posteriors: Tensor,
    *,
    arcs: Tensor,
    slots: Tensor,
    slot_splits: Tensor,
    num_slots: int,
    skipped: Tensor,
    chunks: Tensor | None,
) -> ConfusionNetwork:
    """Sum the word `arcs` by slot and label. What is left of a `skipped` slot is its epsilon's."""
    size, shares = len(lattice.words), posteriors[arcs]
    rest = 1 - sum_by(shares, slots, num_slots)[skipped]
    keys, entries = torch.cat([slots * size + lattice.fsa.labels[arcs], skipped * size]).unique(
        return_inverse=True
    )
    sums = sum_by(torch.cat([shares, rest.clamp(min=0)]), entries, len(keys))
    frames = None
    if lattice.frames is not None:  # those of each entry's likeliest arc
        peaks = torch.zeros_like(sums).scatter_reduce_(0, entries[: len(arcs)], shares, "amax")
        is_peak = shares == peaks[entries[: len(arcs)]]
        likeliest = torch.zeros_like(keys).scatter_reduce_(
            0, entries[: len(arcs)], arcs * is_peak, "amax"
        )
        frames = lattice.frames[likeliest] * (keys % size > 0)[:, None]
    owners = torch.div(keys, size, rounding_mode="floor")
    order = sums.sort(descending=True, stable=True)[1]
    order = order[owners[order].sort(stable=True)[1]]
    arc_entries = torch.full((lattice.num_arcs,), kernels.NONE, device=lattice.device)
    arc_entries[arcs] = order.argsort()[entries[: len(arcs)]]
    return ConfusionNetwork(
        _slot_splits=slot_splits,
        _entry_splits=splits_of_sorted(owners, num_slots),
        _labels=(keys % size).int()[order],
        _posteriors=sums.clamp(max=1)[order],
        words=lattice.words,
        ids=lattice.ids,
        _frames=None if frames is None else frames[order],
        _frame_seconds=lattice.frame_seconds,
        _word_boundary=lattice.word_boundary,
        chunks=chunks,
        _arc_entries=arc_entries,
    )
