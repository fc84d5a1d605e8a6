"""The second half of a step: the links into each slot become one hypothesis."""

import warp as wp

from latgen.search.kernels import layout as at
from latgen.search.kernels.layout import Cohyp, Hyp, LaneRef, Link, ModelRef


@wp.func(inline=True)
def insert(lane: LaneRef, first: int, count: int, room: int, lm_state: int, offset: int) -> int:
    """Add to a sorted list that keeps the best `room` distinct LM states. Returns its length."""
    position = int(0)
    while position < count and lane.cohyps[first + position].lm_state != lm_state:
        position += 1
    if position == room:
        position -= 1  # a full list's worst entry is the one to beat
    if position < count:
        rival = lane.cohyps[first + position]
        if rival.offset > offset or (rival.offset == offset and rival.lm_state <= lm_state):
            return count
    length = wp.max(count, position + 1)
    while position > 0:
        above = lane.cohyps[first + position - 1]
        if above.offset > offset or (above.offset == offset and above.lm_state < lm_state):
            break
        lane.cohyps[first + position] = above
        position -= 1
    lane.cohyps[first + position] = Cohyp(lm_state, offset, 0.0)
    return length


@wp.func(inline=True)
def can_add_to(link: Link, best: Link, floor: int) -> bool:
    """Not if it is pruned whole, or brings the best link's own list at a worse score."""
    is_covered = link.first_cohyp == best.first_cohyp and link.num_cohyps <= best.num_cohyps
    return link.score >= floor and not is_covered


@wp.func(inline=True)
def merge(model: ModelRef, lane: LaneRef, index: int) -> None:
    """Make the hypothesis of one touched slot, if it is within the beam, and empty the slot."""
    touched = lane.touched[index]
    key = int(lane.table[2 * touched.slot])
    head = int(lane.table[2 * touched.slot + 1])
    lane.table[2 * touched.slot] = wp.int64(at.NONE)
    lane.table[2 * touched.slot + 1] = wp.int64(at.NONE)

    winner = int(head)
    link = int(lane.links[head].next)
    is_alone = link == at.NONE
    while link != at.NONE:
        winner = wp.where(lane.links[link].score > lane.links[winner].score, link, winner)
        link = lane.links[link].next
    best = lane.links[winner]
    best_rank = lane.ranks[at.BEST_RANK]
    least_score = int(best_rank >> wp.int64(32)) - model.beam - touched.look_ahead
    if best.score < least_score:
        return
    floor = wp.max(least_score, best.score - model.cohyp_beam)

    offered = int(best.num_cohyps)
    link = wp.where(is_alone, at.NONE, head)
    while link != at.NONE:
        if can_add_to(lane.links[link], best, floor):
            offered += lane.links[link].num_cohyps
        link = lane.links[link].next

    first = int(best.first_cohyp)
    count = int(best.num_cohyps)
    # A word leaves its list unsorted; any other list can be shared as it is.
    if offered == count and (best.word == 0 or count == 1):
        while best.score + lane.cohyps[first + count - 1].offset < floor:
            count -= 1
    else:
        room = wp.min(offered, model.max_cohyps)
        first = wp.atomic_add(lane.counts, at.COHYPS, room)
        if first + room > lane.rooms[at.COHYPS_FULL]:
            lane.counts[at.FULL] = at.COHYPS_FULL
            return
        count = int(0)
        link = head
        while link != at.NONE:
            other = lane.links[link]
            if link == winner or can_add_to(other, best, floor):
                for i in range(other.first_cohyp, other.first_cohyp + other.num_cohyps):
                    score = other.score + lane.cohyps[i].offset
                    if score >= floor:
                        lm_state = lane.cohyps[i].lm_state
                        count = insert(lane, first, count, room, lm_state, score - best.score)
            link = other.next

    made = wp.atomic_add(lane.counts, at.HYPS, 1)
    if made >= lane.rooms[at.HYPS_FULL]:
        lane.counts[at.FULL] = at.HYPS_FULL
        return
    priority = best.score + touched.look_ahead
    lane.hyps[made] = Hyp(
        touched.state, touched.token, best.score, priority, key, first, count, head
    )
    if at.rank(priority, key) == best_rank:
        lane.counts[at.NEXT_BEST_HYP] = made
