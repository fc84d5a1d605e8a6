"""Marks what a lattice could still need, halfway through a search (Ljolje et al. 1999)."""

import warp as wp

from latgen.search.kernels import layout as at
from latgen.search.kernels.choices import list_ways_back
from latgen.search.kernels.layout import Lane, LaneRef

wp.set_module_options({"enable_backward": False})

UNREACHED = 2**31 - 1


@wp.struct
class Marks:
    """The arrays leave out the arenas' old rows."""

    old_hyps: int
    old_links: int
    old_cohyps: int
    first_slack: wp.array[int]  # [hyps]: where each one's co-hypotheses start in `slacks`
    slacks: wp.array[int]
    hyps: wp.array[wp.bool]
    links: wp.array[wp.bool]
    cohyps: wp.array[wp.bool]


@wp.func
def mark_list(marks: Marks, first: int, count: int) -> None:
    for i in range(wp.max(first, marks.old_cohyps), first + count):
        marks.cohyps[i - marks.old_cohyps] = True


@wp.func
def unchain_dead_links(lane: LaneRef, marks: Marks, hyp: int) -> None:
    kept = int(at.NONE)
    current = int(lane.hyps[hyp].link)
    while current != at.NONE:
        link = lane.links[current]
        if marks.links[current - marks.old_links]:
            mark_list(marks, link.first_cohyp, link.num_cohyps)
            lane.links[current].next = kept
            kept = current
        current = link.next
    lane.hyps[hyp].link = kept


@wp.kernel
def mark(lanes: wp.array[Lane], marks: Marks) -> None:
    """Any active co-hypothesis may yet be the best, so each gets the whole lattice beam."""
    lane = lanes[wp.tid()]
    first_active = lane.steps[lane.counts[at.STEP] - lane.counts[at.LAG]].first_hyp
    for hyp in range(lane.counts[at.HYPS] - 1, marks.old_hyps - 1, -1):
        for index in range(lane.hyps[hyp].num_cohyps):
            slack = marks.slacks[marks.first_slack[hyp - marks.old_hyps] + index]
            slack = wp.where(hyp >= first_active, 0, slack)
            if slack == UNREACHED:
                continue
            marks.hyps[hyp - marks.old_hyps] = True
            for i in range(list_ways_back(lane, hyp, index, lane.counts[at.LATTICE_BEAM] - slack)):
                choice = lane.choices[i]
                marks.links[choice.target - marks.old_links] = True
                source = lane.links[choice.target].source - marks.old_hyps
                if source >= 0:
                    before = marks.first_slack[source] + choice.index
                    marks.slacks[before] = wp.min(marks.slacks[before], slack + choice.slack)
    if lane.counts[at.FULL] != 0:
        return
    for hyp in range(marks.old_hyps, lane.counts[at.HYPS]):
        if marks.hyps[hyp - marks.old_hyps]:
            mark_list(marks, lane.hyps[hyp].first_cohyp, lane.hyps[hyp].num_cohyps)
            unchain_dead_links(lane, marks, hyp)


@wp.kernel
def settle(lanes: wp.array[Lane], marks: Marks) -> None:
    """Follow every active co-hypothesis's best way back, until they all meet."""
    lane = lanes[wp.tid()]
    last = lane.counts[at.STEP]
    end = int(lane.counts[at.HYPS])
    for step in range(last, -1, -1):
        paths = int(0)
        for hyp in range(lane.steps[step].first_hyp, end):
            for index in range(lane.hyps[hyp].num_cohyps):
                if step == last or marks.slacks[marks.first_slack[hyp] + index] != UNREACHED:
                    paths += 1
                    if list_ways_back(lane, hyp, index, 0) > 0:
                        source = lane.links[lane.choices[0].target].source
                        marks.slacks[marks.first_slack[source] + lane.choices[0].index] = 0
        if paths <= 1:
            lane.counts[at.SETTLED] = lane.steps[step].frame
            return
        end = lane.steps[step].first_hyp
