"""What one thread per utterance does around a step: set the limits, then commit or undo."""

import warp as wp

from latgen.search.kernels import layout as at
from latgen.search.kernels.expand import expand, stay
from latgen.search.kernels.layout import LaneRef, ModelRef


@wp.func
def least_active_rank(lane: LaneRef, first: int, end: int, keep: int) -> wp.int64:
    """The rank of the `keep`-th best of these hypotheses, by Hoare's selection."""
    low = int(at.FIRST_SCRATCH_RANK)
    high = low + end - first - 1
    wanted = low + keep - 1
    for i in range(first, end):
        lane.ranks[low + i - first] = at.rank(lane.hyps[i].priority, lane.hyps[i].key)
    while low < high:
        pivot = lane.ranks[wanted]
        left = int(low)
        right = int(high)
        while left <= right:
            while lane.ranks[left] > pivot:
                left += 1
            while lane.ranks[right] < pivot:
                right -= 1
            if left <= right:
                swapped = wp.int64(lane.ranks[left])
                lane.ranks[left] = lane.ranks[right]
                lane.ranks[right] = swapped
                left += 1
                right -= 1
        if right < wanted:
            low = left
        if wanted < left:
            high = right
    return lane.ranks[wanted]


@wp.func(inline=True)
def begin_step(lane: LaneRef) -> None:
    lane.steps[lane.counts[at.STEP] + 1].first_hyp = lane.counts[at.HYPS]
    lane.counts[at.IS_OPEN] = 1
    lane.counts[at.TOUCHED] = 0
    lane.counts[at.CANDIDATES] = 0
    lane.counts[at.LINKS_AT_OPEN] = lane.counts[at.LINKS]
    lane.counts[at.COHYPS_AT_OPEN] = lane.counts[at.COHYPS]
    lane.ranks[at.BEST_RANK] = at.rank(at.LOWEST, 0)


@wp.func(inline=True)
def end_step(lane: LaneRef) -> bool:
    """Whether the step stands. If a buffer filled it is undone, so that the driver can make
    room."""
    lane.counts[at.IS_OPEN] = 0
    if lane.counts[at.FULL] != 0:
        lane.counts[at.HYPS] = lane.steps[lane.counts[at.STEP] + 1].first_hyp
        lane.counts[at.LINKS] = lane.counts[at.LINKS_AT_OPEN]
        lane.counts[at.COHYPS] = lane.counts[at.COHYPS_AT_OPEN]
    return lane.counts[at.FULL] == 0


@wp.func(inline=True)
def open_step(model: ModelRef, lane: LaneRef) -> bool:
    """Start the next step, unless the lane is done or full. The best hypothesis sets the cutoff."""
    step = lane.counts[at.STEP]
    if step == lane.counts[at.STEPS] or lane.counts[at.FULL] != 0:
        return False
    first = lane.steps[step].first_hyp
    end = lane.counts[at.HYPS]
    begin_step(lane)
    lane.ranks[at.LEAST_RANK] = at.rank(at.LOWEST, 0)
    if end - first > model.max_active:
        lane.ranks[at.LEAST_RANK] = least_active_rank(lane, first, end, model.max_active)
    best = lane.counts[at.BEST_HYP]
    lane.counts[at.SHIFT] = lane.hyps[best].priority
    lane.counts[at.CUTOFF] = expand(
        model, lane, best, stay(model, lane, best, at.LOWEST, True), True
    )
    return True


@wp.func(inline=True)
def count_active(lane: LaneRef) -> int:
    step = lane.counts[at.STEP]
    return lane.steps[step + 1].first_hyp - lane.steps[step].first_hyp


@wp.func(inline=True)
def waiting_hyp(lane: LaneRef, position: int) -> int:
    """An active hypothesis, or NONE if it is one too many."""
    index = lane.steps[lane.counts[at.STEP]].first_hyp + position
    is_kept = at.rank(lane.hyps[index].priority, lane.hyps[index].key) >= lane.ranks[at.LEAST_RANK]
    return wp.where(is_kept, index, at.NONE)


@wp.func(inline=True)
def close_step(model: ModelRef, lane: LaneRef) -> None:
    step = lane.counts[at.STEP]
    if not end_step(lane):
        return
    if lane.counts[at.HYPS] == lane.steps[step + 1].first_hyp:  # a graph with dead ends stops here
        lane.counts[at.STEPS] = step
        return
    shift = wp.float64(lane.counts[at.SHIFT]) / wp.float64(at.UNIT)
    lane.bases[step + 1] = lane.bases[step + 1] + lane.bases[step] + shift
    wp.atomic_add(lane.counts, at.EXPANDED, wp.min(count_active(lane), model.max_active))
    lane.counts[at.BEST_HYP] = lane.counts[at.NEXT_BEST_HYP]
    lane.counts[at.STEP] = step + 1
