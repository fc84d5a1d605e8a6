"""Time-synchronous push-forward decoding (Auli et al. 2013; Sundermeyer et al. 2014).

States are taken in waves, a time stamp of every utterance at once. A hypothesis is an arrival at a
state. Those that survive there are pushed over the state's arcs, and make new arrivals.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from latgen.fsa.distances import shortest_distance
from latgen.fsa.fsa import rows_of, select_rows
from latgen.lattice.lattice import Lattice
from latgen.rescore.arc_scorer import ArcScorer

NONE = -1
_MIX = 0x1E3779B97F4A7C15
_TICKS_PER_FRAME = 2.0**20


class Trace(NamedTuple):
    """Every arrival that was scored, wave by wave; all are [arrivals].

    The first of a search are at the start states, with no parent and no arc. `hosts` gives the
    survivor that stands in for each at its state; a survivor is its own.
    """

    states: Tensor
    parents: Tensor
    arcs: Tensor
    lm: Tensor
    scores: Tensor
    hosts: Tensor
    wave_sizes: list[int]
    is_squeezed: Tensor  # [batch]: whether `most_per_state` pruned what the options would not


class _Arrivals(NamedTuple):
    states: Tensor
    parents: Tensor
    arcs: Tensor
    lm: Tensor
    scores: Tensor
    lm_states: Tensor
    recent: Tensor  # [n, order - 1] words, or [n, 1]: a hash of them all
    # A ghost was pruned, and goes on only so that every arc gets a score. It never wins, and never
    # prunes another, so the search is the same with ghosts and without.
    is_ghost: Tensor

    def at(self, rows: Tensor) -> "_Arrivals":
        return _Arrivals(*(column[rows] for column in self))


def _firsts(keys: Tensor) -> Tensor:
    """For sorted keys, the place where each one's run begins."""
    return torch.searchsorted(keys, keys)


def _group_max(values: Tensor, groups: Tensor, size: int) -> Tensor:
    return values.new_full((size,), -math.inf).scatter_reduce(0, groups, values, "amax")


def _waves(lattice: Lattice) -> Tensor:
    """Each state's rank by time in its lattice. Arcs that take no time still lead to a later
    one."""
    fsa, frames = lattice.fsa, lattice.state_frames
    ticks = torch.ones(lattice.num_arcs, dtype=torch.float64, device=lattice.device)
    if frames is not None:
        ticks = ((frames[fsa.ends[1]] - frames[fsa.ends[0]]).double() * _TICKS_PER_FRAME).clamp(
            min=1
        )
    owners = rows_of(fsa.state_splits)
    times = shortest_distance(fsa, ticks).unique(return_inverse=True)[1]
    ranks = (owners * fsa.num_states + times).unique(return_inverse=True)[1]
    return ranks - ranks[fsa.state_splits[owners].long()]


class PushForward:
    """The lattice must be connected. `most_per_state` is what the memory allows."""

    def __init__(self, scorer: ArcScorer, most_per_state: int) -> None:
        self._scorer, self._options, lattice = scorer, scorer.options, scorer.lattice
        self._fsa, self._scale = lattice.fsa, lattice.scales.lm_scale
        self._owners, self._waves = rows_of(self._fsa.state_splits), _waves(lattice)
        self._most = most_per_state
        self._has_times = lattice.state_frames is not None
        self._is_squeezed = torch.zeros(len(lattice), dtype=torch.bool, device=lattice.device)
        scores, (sources, destinations) = lattice.arc_scores().detach(), self._fsa.ends
        self._without_lm = scores - self._scale * lattice.lm.detach().double()
        self._ahead = scores.new_zeros(self._fsa.num_states)
        self._arc_losses = torch.zeros_like(scores)
        if self._options.look_ahead != "none":
            semiring = "log" if self._options.look_ahead == "sum" else "tropical"
            self._ahead = shortest_distance(self._fsa, scores, semiring, to_end=True)  # type: ignore[arg-type]
            onward = scores + self._ahead[destinations]
            self._arc_losses = _group_max(onward, sources, self._fsa.num_states)[sources] - onward
        order, longest = self._options.order, int(self._waves.max()) if len(self._waves) else 0
        self._memory = None if order is None or order > longest else order - 1

    def run(self, lm_states: Tensor) -> Trace:
        """`lm_states` [batch] are those at the utterances' starts."""
        members = (self._fsa.state_splits.diff() > 0).nonzero()[:, 0]
        nothing = torch.full_like(members, NONE)
        zeros = torch.zeros_like(members, dtype=torch.float64)
        recent = members.new_zeros(len(members), 1 if self._memory is None else self._memory)
        starts, lm = self._fsa.state_splits[members].long(), zeros.to(self._scorer.lattice.lm.dtype)
        waiting = _Arrivals(
            starts, nothing, nothing, lm, zeros, lm_states[members], recent, nothing > 0
        )
        log, count = [(*waiting.at(members[:0])[:5], members[:0])], 0
        while len(waiting.states):
            waves = self._waves[waiting.states]
            is_due = waves == waves.min()
            floors = self._floors(waiting, is_due)
            due = is_due.nonzero()[:, 0]
            due = due[waiting.scores[due].sort(descending=True, stable=True)[1]]
            due = due[waiting.states[due].sort(stable=True)[1]]
            here = waiting.at(due)
            margins = (waiting.scores + self._ahead[waiting.states] - floors)[due]
            is_real, hosts = self._select(here, margins)
            log.append((*here[:5], hosts + count))
            pushed = self._push(here, is_real, hosts, margins, count)
            count += len(due)
            rest = waiting.at((~is_due).nonzero()[:, 0])
            waiting = _Arrivals(*map(torch.cat, zip(rest, pushed, strict=True)))
        states, parents, arcs, lm, scores, hosts = map(torch.cat, zip(*log, strict=True))
        sizes = [len(entry[0]) for entry in log]
        return Trace(states, parents, arcs, lm, scores, hosts, sizes, self._is_squeezed)

    def _floors(self, waiting: _Arrivals, is_due: Tensor) -> Tensor:
        """The beam's lower edge for each arrival. With a look-ahead all of an utterance's compete,
        since each stands for a whole path; without, those of one time, or else of one state."""
        totals, beam = waiting.scores + self._ahead[waiting.states], self._options.beam or math.inf
        is_idle, groups = waiting.is_ghost, self._owners[waiting.states]
        if self._options.look_ahead == "none":
            is_idle = is_idle | ~is_due
            groups = groups if self._has_times else waiting.states.unique(return_inverse=True)[1]
        return (
            _group_max(totals.masked_fill(is_idle, -math.inf), groups, int(groups.max()) + 1)[
                groups
            ]
            - beam
        )

    def _select(self, here: _Arrivals, margins: Tensor) -> tuple[Tensor, Tensor]:
        """Arrivals sorted by state, best first -> which survive, and each one's host."""
        places, firsts = torch.arange(len(margins), device=margins.device), _firsts(here.states)
        is_last = self._fsa.arc_splits[here.states] == self._fsa.arc_splits[here.states + 1]
        keys = (here.states + 1) * _MIX
        for column in (here.recent * ~is_last[:, None]).T:
            keys = ((keys ^ (keys >> 29)) + column) * _MIX
        groups = keys.unique(return_inverse=True)[1]
        is_alive = ~here.is_ghost & (margins >= 0)
        # The best living arrival of those that recombine; len(places) if there is none.
        twins = torch.full_like(places, len(places)).scatter_reduce(
            0, groups[is_alive], places[is_alive], "amin"
        )[groups]
        is_distinct = twins == places
        before = is_distinct.cumsum(0) - is_distinct.long()
        ranks, wanted = before - before[firsts], self._options.max_hypotheses or math.inf
        is_real = is_distinct & (ranks < min(wanted, self._most))
        if self._most < wanted:
            self._is_squeezed[self._owners[here.states[is_distinct & ~is_real]]] = True

        # A pruned arrival joins its twin, or else the worst survivor that is better than it.
        better = places.masked_fill(~is_real, NONE).cummax(0)[0]
        best = torch.full_like(places, len(places)).scatter_reduce(
            0, firsts[is_real], places[is_real], "amin"
        )[firsts]
        hosts = torch.where(better >= firsts, better, torch.where(best < len(places), best, firsts))
        has_twin = (twins < places) & is_real[twins.clamp(max=len(places) - 1)]
        return is_real, torch.where(has_twin, twins, hosts)

    def _push(
        self, here: _Arrivals, is_real: Tensor, hosts: Tensor, margins: Tensor, first_id: int
    ) -> _Arrivals:
        method, places = self._options.method, torch.arange(len(hosts), device=hosts.device)
        going = (is_real if method == "push-forward" else hosts == places).nonzero()[:, 0]
        splits, arcs = select_rows(self._fsa.arc_splits, here.states[going])
        leaders = _firsts(here.states[going]) == torch.arange(len(going), device=going.device)
        rows = rows_of(splits)
        sources = going[rows]
        # An arc that the look-ahead already puts outside the beam need not go to the LM.
        is_ghost = ~is_real[sources] | (self._arc_losses[arcs] > margins[sources])
        if method != "traceback":
            is_needed = ~is_ghost | leaders[rows] if method == "replacement" else ~is_ghost
            sources, arcs, is_ghost = sources[is_needed], arcs[is_needed], is_ghost[is_needed]
        lm, lm_states = self._scorer.score(here.lm_states[sources], arcs)
        scores = here.scores[sources] + (self._without_lm[arcs] + self._scale * lm.double())
        recent, labels = here.recent[sources], self._fsa.labels[arcs].long()[:, None]
        if self._memory is None:
            longer = ((recent ^ (recent >> 29)) + labels) * _MIX
        else:
            longer = torch.cat([recent, labels], 1)[:, 1:]
        recent = torch.where(labels > 0, longer, recent)
        return _Arrivals(
            self._fsa.ends[1][arcs],
            sources + first_id,
            arcs,
            lm,
            scores,
            lm_states,
            recent,
            is_ghost,
        )
