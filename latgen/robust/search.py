"""The second stage of robust decoding, which finds the words of phone lattices."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Literal

import torch
import warp as wp
from torch import Tensor

from latgen import defaults
from latgen.errors import InputError, report
from latgen.fsa.distances import shortest_distance
from latgen.fsa.fsa import rows_of, splits_of, sum_rows
from latgen.graph import Graph
from latgen.graph.layout import BUCKETS
from latgen.lattice import Lattice
from latgen.lattice.combining import concatenate
from latgen.native import warp_bridge
from latgen.robust import errors as costs
from latgen.robust import kernels
from latgen.robust.errors import ErrorModel
from latgen.robust.phones import as_tokens
from latgen.robust.rules import with_rules
from latgen.search.core.assembly import assemble
from latgen.search.core.counters import NONE, Counter
from latgen.search.core.driver import drive
from latgen.search.core.fixed_point import NEVER, UNIT, WIDEST_BEAM
from latgen.search.core.graph_search import GraphSearch
from latgen.search.core.on_device import OnDevice
from latgen.search.core.options import SearchOptions
from latgen.search.core.utterance import RawLattice, Utterances, Worker
from latgen.vocabulary.rules import Rule

Mode = Literal["baseline", "filler", "indels", "single-error"]

# Each mode's number in the kernel, and its steps of errors at a state: the deletions in a row.
_MODES = {
    "baseline": (kernels.BASELINE, 0),
    "filler": (kernels.FILLER, 0),
    "indels": (kernels.INDELS, 3),
    "single-error": (kernels.SINGLE_ERROR, 1),
}
_WIDER, _LAST_RESORT_BEAM = 1.6, 100.0


class PhoneSearch(GraphSearch):
    """`latgen.RobustDecoder` explains the arguments."""

    def __init__(
        self,
        graph: Graph,
        mode: Mode = "single-error",
        errors: ErrorModel | None = None,
        rules: Sequence[Rule] = (),
        **options: Any,
    ) -> None:
        options.setdefault("beam", defaults.ROBUST_BEAM)
        options["sum_alignments"] = False  # this search does not keep track of texts
        super().__init__(graph, **options)
        if mode not in _MODES:
            raise ValueError(f"mode must be one of {tuple(_MODES)}, not {mode!r}")
        if (
            graph.has_topology
            or graph.vocabulary.spells_unknown
            or self.options.lattice_unit != "word"
        ):
            raise InputError(
                "phone lattices need a graph of phones with a lexicon, and give word lattices"
            )
        self.mode, self.rules = mode, rules
        self.errors = (errors or ErrorModel.untrained(())).over(graph.tokens.names)

    @torch.no_grad()
    def forward(
        self, phones: Lattice, *, on_error: Callable[[InputError], object] | None = None
    ) -> Lattice:
        """Phone lattices -> word lattices. One that cannot be parsed raises `InputError`; with
        `on_error`, the error goes there and the utterance is left out of the result."""
        phones = as_tokens(phones.to(self.device), self.graph.tokens)
        phones = phones.with_scales(acoustic_scale=self.options.acoustic_scale)
        return self._search(
            with_rules(phones, self.rules) if self.rules and phones.num_arcs else phones, on_error
        )

    def _search(
        self, phones: Lattice, on_error: Callable[[InputError], object] | None = None
    ) -> Lattice:
        """Of lattices from `as_tokens`. Those that the beam leaves with no words are tried
        again."""
        options, waiting, parts, order = self.options, list(range(len(phones))), [], list[int]()
        attempts: list[tuple[str, SearchOptions]] = [
            (self.mode, options),
            (self.mode, replace(options, beam=_WIDER * options.beam)),
        ]
        if self.mode != "baseline":  # a filler can stand for every phone of the best path
            attempts.append(("filler", replace(options, beam=_LAST_RESORT_BEAM, max_active=10**9)))
        for attempt, (mode, own) in enumerate(attempts):
            remaining = phones if len(waiting) == len(phones) else phones[waiting]
            words = self._search_once(remaining.prune(0) if attempt == 2 else remaining, mode, own)
            is_done = (words.fsa.member_splits.diff() > 0) | (
                remaining.fsa.member_splits.diff() == 0
            )
            done = is_done.nonzero()[:, 0].tolist()
            parts.append(words if len(done) == len(words) else words[done])
            order += [waiting[i] for i in done]
            waiting = [waiting[i] for i in (~is_done).nonzero()[:, 0].tolist()]
            if not waiting:
                break
        for member in waiting:
            error = InputError(
                f"utterance {phones.ids[member]} cannot be parsed: no path within the beam"
                " spells words of the graph"
            )
            report(error, on_error)
        whole = concatenate(parts)
        return (
            whole
            if order == sorted(order)
            else whole[sorted(range(len(order)), key=order.__getitem__)]
        )

    def _adapt_parameters(self, params: Any) -> None:
        params.links_carry_tokens, params.unaligned_token = True, NONE

    def _search_once(self, phones: Lattice, mode: str, options: SearchOptions) -> Lattice:
        bound, tables = self._bind(options), self._kernel_tables(phones, mode)
        states = phones.fsa.state_splits.diff().cpu().numpy()
        members = phones.fsa.member_splits.diff().cpu().numpy().nonzero()[0].tolist()

        def launch(there: OnDevice) -> None:
            arguments = [bound.params, tables, there.decoders, there.scores]
            warp_bridge.launch(kernels.decode, there.count, arguments, self.device)

        def work(worker: Worker | None, group: list[int]) -> dict[int, RawLattice]:
            own = [members[i] for i in group]
            batch = Utterances(
                states[own] * tables.steps_per_state,
                kernels.LookAhead,
                {"phone_costs": states[own] * BUCKETS, "end_scores": states[own]},
                options,
                self.device,
                worker,
            )
            batch.counts[:, Counter.UTTERANCE] = own
            drive(bound.params, [batch], launch)
            return dict(zip(group, batch.results(), strict=True))

        steps = (states[members] * tables.steps_per_state).tolist()
        parts = self._share_out(steps, BUCKETS, work)
        words = assemble(bound, [phones.ids[i] for i in members], parts)
        state_counts = torch.zeros(len(phones), dtype=torch.int32, device=self.device)
        state_counts[members] = words.fsa.state_splits.diff()
        fsa = replace(words.fsa, state_splits=splits_of(state_counts))
        return _with_phones_attributes(
            replace(words, fsa=fsa, ids=phones.ids, partial=phones.partial), phones
        )

    def _kernel_tables(self, phones: Lattice, mode: str) -> Any:
        fsa, scores = phones.fsa, phones.arc_scores()
        (sources, destinations), to_end = fsa.ends, shortest_distance(fsa, scores, to_end=True)
        firsts = fsa.state_splits[rows_of(fsa.state_splits)]
        oldest = torch.arange(fsa.num_states, device=self.device).scatter_reduce(
            0, destinations, sources, "amin"
        )
        struct = kernels.PhoneLattices()
        struct.no_phone = self.graph.tokens.blank
        struct.mode, error_steps = _MODES[mode]
        struct.steps_per_state = 1 + error_steps
        table = torch.from_numpy(self.errors.costs).to(self.device)
        table = -UNIT * table.clamp(max=WIDEST_BEAM).fill_diagonal_(WIDEST_BEAM).float()
        tables = dict(
            state_splits=fsa.state_splits,
            arc_splits=fsa.arc_splits,
            entering_splits=splits_of(destinations.bincount(minlength=fsa.num_states)),
            entering=destinations.sort(stable=True)[1].int(),
            oldest=(oldest.flip(0).cummin(0)[0].flip(0) - firsts).int(),
            to_end=to_end,
            gains=(scores + to_end[destinations] - to_end[sources]).nan_to_num(-1e9, neginf=-1e9),
            frontier=torch.full_like(to_end, -torch.inf),
            substitutions=table[:-1, :-1].T.flatten(),
            deletions=table[:-1, -1],
            insertions=table[-1, :-1],
            least_pending=table[:, :-1].amax(0),
        )
        for name, view in zip(tables, warp_bridge.views(list(tables.values())), strict=True):
            setattr(struct, name, view)
        struct.arcs = warp_bridge.view(fsa.arcs.contiguous(), wp.vec3i)
        struct.filler = -UNIT * costs.FILLER
        least: dict[str, Any] = {
            "baseline": NEVER,
            "filler": struct.filler,
            "indels": max(table[-1].max(), table[:, -1].max()),
        }
        struct.least_error = float(least.get(mode, table.max()))
        return struct


def _with_phones_attributes(words: Lattice, phones: Lattice) -> Lattice:
    """The search's frames are the phone lattice's states, and its tokens that lattice's arcs."""
    assert words.alignment is not None and words.state_frames is not None
    fsa, alignment = words.fsa, words.alignment
    arcs = alignment.spans[:, 0] + phones.fsa.member_splits[fsa.owners[rows_of(alignment.splits)]]
    is_phone = phones.fsa.labels[arcs.long()] > 0
    arcs, splits = arcs[is_phone].long(), splits_of(is_phone)[alignment.splits.long()]
    counts, padded = splits.diff(), torch.cat([arcs, arcs.new_zeros(1)])
    firsts, lasts = padded[splits[:-1].long()], padded[splits[1:].long() - 1]
    frames = state_frames = None
    if phones.frames is not None and phones.state_frames is not None:
        states = words.state_frames + phones.fsa.state_splits[rows_of(fsa.state_splits)]
        state_frames = phones.state_frames[states.long()]
        frames = torch.stack([phones.frames[firsts, 0], phones.frames[lasts, 1]], 1)
        frames = torch.where(counts[:, None] > 0, frames, state_frames[fsa.ends[0], None])

    def carried(values: Tensor) -> Tensor:
        """The mean over a word's phones, or for what is not a vector of floats, the first's."""
        if values.is_floating_point() and values.dim() == 1:
            return sum_rows(values[arcs], splits) / counts.clamp(min=1)
        return values[firsts]

    return replace(
        words,
        frames=frames,
        state_frames=state_frames,
        frame_seconds=phones.frame_seconds,
        alignment=None,
        attributes={
            **{name: carried(x) for name, x in phones.attributes.items()},
            **words.attributes,
        },
        metadata=phones.metadata,
    )
