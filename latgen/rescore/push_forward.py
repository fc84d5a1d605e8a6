"""Time-synchronous push-forward decoding (Auli et al. 2013; Sundermeyer et al. 2014).

States are taken in waves. A wave has the next time stamps of every utterance, as many as no arc
connects. A hypothesis is an arrival at a state. Those that survive there are pushed over the
state's arcs, and make new arrivals.
"""

import math
from itertools import pairwise
from typing import Any, NamedTuple

import torch
import warp as wp
from torch import Tensor

from latgen.errors import InputError
from latgen.fsa.distances import shortest_distance
from latgen.fsa.fsa import FINAL_LABEL, rows_of, splits_of, splits_of_sorted
from latgen.lattice.lattice import Lattice
from latgen.lm.neural import NeuralScorer, end_word_of
from latgen.native import warp_bridge
from latgen.rescore import kernels
from latgen.rescore.arc_scorer import ArcScorer
from latgen.rescore.kernels import NONE

_TICKS_PER_FRAME = 2.0**20
_FADING = 0.5  # of the beam, with each word that a path shares with its state's best
_PUSHED = {
    "push-forward": kernels.WITHIN_BEAM,
    "replacement": kernels.EACH_ARC_ONCE,
    "traceback": kernels.ALL,
}


class Trace(NamedTuple):
    """Every arrival that was scored, by wave, state and rank; all are [arrivals].

    The first wave's are at the start states, with no parent and no arc. `survivors` gives the
    arrival that each was recombined with or pruned in favour of, or itself if it survived.
    """

    states: Tensor
    parents: Tensor
    arcs: Tensor
    lm: Tensor
    scores: Tensor
    survivors: Tensor
    wave_sizes: list[int]
    is_capped: Tensor  # [batch]: whether `most_per_state` pruned what the options would not


class _Arrivals:
    """The columns of `kernels.Arrivals` as tensors, which grow as they fill."""

    def __init__(self, device: torch.device, capacity: int) -> None:
        self.count = 0
        self.columns = {
            name: torch.empty(0, dtype=wp.dtype_to_torch(kind.dtype), device=device)
            for name, kind in warp_bridge.fields(kernels.Arrivals).items()
        }
        self._grow(capacity)

    def _grow(self, capacity: int) -> None:
        self._capacity, self.struct = capacity, kernels.Arrivals()
        for name, old in self.columns.items():
            self.columns[name] = torch.nn.functional.pad(old, (0, capacity - len(old)))
        _fill(self.struct, self.columns)

    def add(self, size: int) -> slice:
        self.count += size
        if self.count > self._capacity:
            self._grow(self.count + self.count // 2)
        return slice(self.count - size, self.count)


def _fill(struct: Any, tensors: dict[str, Tensor]) -> None:
    for name, array in zip(tensors, warp_bridge.views(list(tensors.values())), strict=True):
        setattr(struct, name, array)


def _schedule(lattice: Lattice, owners: Tensor) -> tuple[Tensor, Tensor]:
    """Each state's time, by its rank through the batch, and its wave. Arcs that take no time still
    lead to a later one."""
    fsa, frames = lattice.fsa, lattice.state_frames
    ticks = torch.ones(lattice.num_arcs, dtype=torch.float64, device=lattice.device)
    if frames is not None:
        lengths = frames[fsa.ends[1]] - frames[fsa.ends[0]]
        ticks = (lengths.double() * _TICKS_PER_FRAME).clamp(min=1)
    # A state with no arcs at all counts as a start.
    times = shortest_distance(fsa, ticks).clamp(min=0).unique(return_inverse=True)[1]
    distinct, times = (owners << 32 | times).unique(return_inverse=True)
    sources, destinations = (times[states] for states in fsa.ends)
    latest = torch.full_like(distinct, NONE).scatter_reduce(0, destinations, sources, "amax")
    waves = torch.empty_like(distinct)
    arrays = warp_bridge.views([splits_of_sorted(distinct >> 32, len(fsa)), latest, waves])
    warp_bridge.launch(kernels.join_times, len(fsa), arrays, lattice.device)
    return times, waves[times]


class PushForward:
    """One search. The lattice must be connected. `most_per_state` is what the memory allows."""

    def __init__(self, scorer: ArcScorer, most_per_state: int) -> None:
        self._scorer, options, lattice = scorer, scorer.options, scorer.lattice
        self._fsa = fsa = lattice.fsa
        self._device = lattice.device
        owners = rows_of(fsa.state_splits, fsa.num_states)
        times, own_waves = _schedule(lattice, owners)
        waves, self._by_wave = own_waves.sort(stable=True)
        self._wave_splits = splits_of_sorted(waves, int(waves[-1]) + 1)
        self._sizes = fsa.arcs.new_zeros(fsa.num_states)
        self._is_capped = fsa.arcs.new_zeros(len(fsa))
        self._arrivals = _Arrivals(self._device, len(fsa) + 2 * lattice.num_arcs)

        self._search = search = kernels.Search()
        wanted = options.max_hypotheses or math.inf
        search.most_per_state = int(min(wanted, most_per_state, 2**31 - 1))
        search.is_limit_memorys = most_per_state < wanted
        search.lm_scale = lattice.scales.lm_scale
        search.beam = options.beam or math.inf
        search.fading = _FADING
        search.looks_ahead = options.look_ahead != "none"
        search.pushed = _PUSHED[options.method]
        remembers_all = options.order is None or options.order >= len(self._wave_splits) - 1
        search.memory = NONE if remembers_all else int(options.order or 0) - 1
        if search.looks_ahead:  # an utterance has no more waves than states
            contests = fsa.state_splits[owners] + own_waves
        elif lattice.state_frames is not None:  # only arrivals of one time can be compared
            contests = times
        else:
            contests = torch.arange(fsa.num_states, device=self._device)
        tables = dict(
            arc_splits=fsa.arc_splits,
            destinations=fsa.ends[1],
            labels=fsa.labels,
            lm_words=self._lm_words(),
            owners=owners,
            contests=contests,
            by_wave=self._by_wave,
            last_arrivals=torch.full_like(self._sizes, NONE),
            sizes=self._sizes,
            spaces=torch.empty_like(self._sizes),
            best=torch.full_like(self._sizes, -math.inf, dtype=torch.float64),
            last_contests=torch.zeros_like(self._is_capped),
            is_capped=self._is_capped,
            used_space=fsa.arcs.new_zeros(1),
        )
        _fill(search, tables | self._old_scores())

    def _lm_words(self) -> Tensor:
        lm, words = self._scorer.lm, self._scorer.words.long()
        if isinstance(lm, NeuralScorer):
            return words.masked_fill(self._fsa.labels == FINAL_LABEL, end_word_of(lm))
        return words

    def _old_scores(self) -> dict[str, Tensor]:
        lattice, look_ahead = self._scorer.lattice, self._scorer.options.look_ahead
        scores, (sources, destinations) = lattice.arc_scores().detach(), self._fsa.ends
        ahead, losses = scores.new_zeros(self._fsa.num_states), torch.zeros_like(scores)
        if look_ahead != "none":
            semiring: Any = "log" if look_ahead == "sum" else "tropical"
            ahead = shortest_distance(self._fsa, scores, semiring, to_end=True)
            onward = scores + ahead[destinations]
            best = torch.full_like(ahead, -math.inf).scatter_reduce(0, sources, onward, "amax")
            losses = best[sources] - onward
        without_lm = scores - lattice.scales.lm_scale * lattice.lm.detach().double()
        return dict(without_lm=without_lm, ahead=ahead, arc_losses=losses)

    def run(self, lm_states: Tensor) -> Trace:
        """`lm_states` [batch] are those at the utterances' starts."""
        members = (self._fsa.state_splits.diff() > 0).nonzero()[:, 0]
        new, columns = self._arrivals.add(len(members)), self._arrivals.columns
        columns["states"][new] = self._fsa.state_splits[members]
        columns["lm_states"][new] = lm_states[members]
        for name in ("parents", "arcs", "last_words"):
            columns[name][new].fill_(NONE)
        self._launch(kernels.arrive, len(members), 0)
        for first, end in pairwise(self._wave_splits.tolist()):
            self._take_wave(first, end - first)
        return self._trace()

    def _launch(self, kernel: Any, threads: int, *arguments: Any) -> None:
        tables = [self._search, self._arrivals.struct]
        warp_bridge.launch(kernel, threads, [*tables, *arguments], self._device)

    def _take_wave(self, first: int, width: int) -> None:
        """Three launches, a call of the LM, and one wait to learn that call's size."""
        counts = self._sizes.new_empty(kernels.KINDS * width)
        self._launch(kernels.select, width, first, width, warp_bridge.view(counts, wp.int32))
        starts = splits_of(counts)
        words, asked, total = starts[width::width].tolist()
        if not total:
            return
        new = self._arrivals.add(total)
        self._launch(
            kernels.push, width, first, width, warp_bridge.view(starts, wp.int32), new.start
        )
        columns = self._arrivals.columns
        scores = self._ask_lm(columns["lm_states"][new], columns["lm_words"][new], words, asked)
        columns["lm"][new] = self._scorer.mixed(scores, columns["arcs"][new])
        self._launch(kernels.arrive, total, new.start)

    def _ask_lm(self, states: Tensor, words: Tensor, first_end: int, first_epsilon: int) -> Tensor:
        """Scores a wave's words and then its sentences' ends, and moves the `states` on."""
        lm = self._scorer.lm
        scores = torch.zeros_like(states, dtype=torch.float32)
        if isinstance(lm, NeuralScorer):
            first_end = first_epsilon  # it takes an end as a word, in the same call
        if first_end < first_epsilon:
            scores[first_end:first_epsilon] = lm.finish(states[first_end:first_epsilon].clone())
        if first_end:
            # The states are copied, since a user's scorer may keep what it is given.
            found, after = lm.score(states[:first_end].clone(), words[:first_end])
            scores[:first_end], states[:first_end] = found, after
        return scores

    def _trace(self) -> Trace:
        columns = {name: x[: self._arrivals.count] for name, x in self._arrivals.columns.items()}
        if columns["lm"].isnan().any():
            raise InputError("the LM gave a score that is NaN")
        splits = splits_of(self._sizes[self._by_wave]).long()
        firsts = torch.empty_like(self._by_wave)
        firsts[self._by_wave] = splits[:-1]
        places = firsts[columns["states"]] + columns["ranks"]
        order = torch.empty_like(places)
        order[places] = torch.arange(len(places), device=self._device)
        parents = columns["parents"][order]
        return Trace(
            states=columns["states"][order],
            parents=torch.where(parents == NONE, parents, places[parents]),
            arcs=columns["arcs"][order],
            lm=columns["lm"][order].to(self._scorer.lattice.lm.dtype),
            scores=columns["scores"][order],
            survivors=places[columns["survivors"][order]],
            wave_sizes=splits[self._wave_splits.long()].diff().tolist(),
            is_capped=self._is_capped.bool(),
        )
