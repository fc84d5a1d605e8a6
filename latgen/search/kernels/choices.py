"""The ways back from a co-hypothesis, and the ways that an utterance can end."""

import warp as wp

from latgen.graph.graph import INSIDE_WORD, ROLE_BITS, ROLE_MASK
from latgen.lm.kernels import look_up
from latgen.search.kernels import layout as at
from latgen.search.kernels.layout import Choice, LaneRef, ModelRef

_LONGEST_WORD = 1000  # tokens; only a malformed graph gets this far


@wp.func(inline=True)
def precedes(one: Choice, other: Choice) -> bool:
    """An order that does not depend on where threads happened to put things."""
    if one.slack != other.slack:
        return one.slack < other.slack
    if one.key != other.key:
        return one.key < other.key
    if one.label != other.label:
        return one.label < other.label
    if one.index != other.index:
        return one.index < other.index
    return one.target < other.target  # only a lattice's errors get here, and in one thread


@wp.func(inline=True)
def add_choice(lane: LaneRef, count: int, choice: Choice) -> int:
    if count == lane.rooms[at.CHOICES_FULL]:
        lane.counts[at.FULL] = at.CHOICES_FULL
        return count
    position = int(count)
    while position > 0 and precedes(choice, lane.choices[position - 1]):
        lane.choices[position] = lane.choices[position - 1]
        position -= 1
    lane.choices[position] = choice
    return count + 1


@wp.func(inline=True)
def cohyp_score(lane: LaneRef, hyp: int, index: int) -> int:
    return lane.hyps[hyp].score + lane.cohyps[lane.hyps[hyp].first_cohyp + index].offset


@wp.func(inline=True)
def cohyp_state(lane: LaneRef, hyp: int, index: int) -> int:
    return lane.cohyps[lane.hyps[hyp].first_cohyp + index].lm_state


@wp.func(inline=True)
def list_ways_back(lane: LaneRef, hyp: int, index: int, budget: int) -> int:
    """Fill `choices` with the links that lose at most `budget`, best first. Returns how many."""
    score = cohyp_score(lane, hyp, index)
    lm_state = cohyp_state(lane, hyp, index)
    own_list = lane.hyps[hyp].first_cohyp
    count = int(0)
    current = int(lane.hyps[hyp].link)
    while current != at.NONE:
        link = lane.links[current]
        least = score - link.score - budget  # the lowest offset that will do
        if least <= 0:
            i = wp.where(link.first_cohyp == own_list, index, 0)
            while i < link.num_cohyps:
                cohyp = lane.cohyps[link.first_cohyp + i]
                is_same = cohyp.lm_state == lm_state
                if (int(is_same) & int(cohyp.offset >= least)) != 0:
                    label = (link.word << ROLE_BITS) ^ link.role
                    slack = score - link.score - cohyp.offset
                    count = add_choice(
                        lane, count, Choice(slack, lane.hyps[link.source].key, label, i, current)
                    )
                # Only a word leaves a list unsorted, or with an LM state twice.
                if (int(link.word == 0) & (int(is_same) | int(cohyp.offset < least))) != 0:
                    break
                i += 1
        current = link.next
    return count


@wp.func(inline=True)
def slack_of(lane: LaneRef, position: int) -> int:
    """Only the first choice is free, so one path is strictly the best."""
    return wp.where(position == 0, 0, wp.max(lane.choices[position].slack, at.TIE))


@wp.func
def complete(model: ModelRef, lane: LaneRef, state: int, lm_state: int) -> tuple[int, float, float]:
    """End the utterance here, finishing a begun word of a CTC graph in the likeliest way.

    Returns the word if its label was still to come, the rest of its score, and the end's score.
    """
    if lane.counts[at.GOAL] == at.PEEK:
        return 0, 0.0, 0.0
    word = int(0)
    rest = float(0.0)
    history = int(lm_state)
    current = int(state)
    for _ in range(wp.where(model.blank == at.NONE, 0, _LONGEST_WORD)):
        record = model.states[current]
        if at.is_final(record) or record.buckets == wp.uint64(0):
            break
        best = int(record.first_arc)
        for head in range(record.first_arc, record.first_arc + at.count_bits(record.buckets)):
            best = wp.where(model.arcs[head].score > model.arcs[best].score, head, best)
        arc = model.arcs[best]
        if (arc.symbol & ROLE_MASK) != INSIDE_WORD:
            break  # a grammar wants more words, which are not guessed
        rest += arc.score
        current = arc.destination
        if arc.word != 0:
            word = arc.word
            score, after = look_up(model.lm, history, at.lm_word(model, word))
            rest += score - model.lm.successors[at.lm_word(model, word)].score
            history = after
    ending, _after_end = look_up(model.lm, history, model.sentence_end)
    if at.is_final(model.states[current]):
        ending += model.states[current].final
    return word, rest, ending


@wp.func
def list_endings(model: ModelRef, lane: LaneRef, budget: int) -> int:
    """Fill `choices` with the last step's co-hypotheses: complete ones, unless there are none."""
    first = lane.steps[lane.counts[at.STEPS]].first_hyp
    is_partial = int(1)
    for hyp in range(first, lane.counts[at.HYPS]):
        if at.is_final(model.states[lane.hyps[hyp].state]) and lane.counts[at.GOAL] != at.PEEK:
            is_partial = 0
    lane.counts[at.IS_PARTIAL] = is_partial
    best = int(at.LOWEST)
    count = int(0)
    for is_listing in range(2):  # the first round finds the best score
        for hyp in range(first, lane.counts[at.HYPS]):
            state = lane.hyps[hyp].state
            if is_partial == 0 and not at.is_final(model.states[state]):
                continue
            for index in range(lane.hyps[hyp].num_cohyps):
                word, rest, ending = complete(model, lane, state, cohyp_state(lane, hyp, index))
                score = cohyp_score(lane, hyp, index) + at.fixed(rest + ending, model.lm_scale)
                score -= wp.where(word != 0, at.fixed(model.word_penalty, 1.0), 0)
                best = wp.max(best, score)
                if is_listing != 0 and best - score <= budget:
                    count = add_choice(
                        lane, count, Choice(best - score, lane.hyps[hyp].key, 0, index, hyp)
                    )
    return count
