"""Push-forward's bookkeeping. A wave is `select`, `push`, the LM's call and `arrive`.

No result depends on the order of threads. Arrivals at a state are chained as they come, but then
sorted under a total order, and new ones get their numbers from a running sum over the states.
"""

from typing import TypeAlias

import warp as wp

wp.set_module_options({"enable_backward": False, "block_dim": 32})

Ints: TypeAlias = wp.array[int]
Longs: TypeAlias = wp.array[wp.int64]
Scores: TypeAlias = wp.array[wp.float64]

NONE = -1
WORD, END, EPSILON = range(3)  # the kinds of arc, in the order of a wave's new arrivals
KINDS = 3
# Which arcs of the survivors get an arrival: those within the beam, also all of each state's first
# survivor, or all.
WITHIN_BEAM, EACH_ARC_ONCE, ALL = range(3)
_MIX = wp.uint64(0x1E3779B97F4A7C15)


@wp.struct
class Search:
    """The lattices, with states and arcs counted through the batch, and the settings."""

    arc_splits: Ints  # [states + 1]
    destinations: Longs  # [arcs]
    labels: Ints  # [arcs]
    lm_words: Longs  # [arcs]: the LM's id of the label
    without_lm: Scores  # [arcs]: the scaled score, less the old LM's part
    arc_losses: Scores  # [arcs]: how far the look-ahead puts it below its state's best arc
    ahead: Scores  # [states]: the look-ahead
    owners: Longs  # [states]: the utterance
    contests: Longs  # [states]: states of one contest share a best score; they rise with the waves
    by_wave: Longs  # [states]: the states in the order in which they are due
    last_arrivals: Ints  # [states]: the head of the chain of its arrivals, or NONE
    sizes: Ints  # [states]: how many arrivals it has
    spaces: Ints  # [states]: where its part of `Arrivals.sorted` starts
    best: Scores  # [contests]: the best score, with look-ahead, of an arrival that is not pruned
    last_contests: Ints  # [batch]: the latest that such an arrival has reached
    is_capped: Ints  # [batch]: 1 if the memory's limit has pruned what the options would not
    used_space: Ints  # [1]
    lm_scale: wp.float64
    beam: wp.float64
    fading: wp.float64  # the share of the beam that is left after each word that two paths share
    looks_ahead: bool  # then all that wait in an utterance compete, as each stands for a path
    most_per_state: int
    is_limit_memorys: bool  # whether `most_per_state` is lower than the options ask
    memory: int  # arrivals recombine if so many last words agree; NONE for all words
    pushed: int  # WITHIN_BEAM, EACH_ARC_ONCE or ALL


@wp.struct
class Arrivals:
    """A hypothesis is an arrival at a state. All are [arrivals]."""

    states: Longs
    parents: Longs  # the arrival that was pushed, or NONE at a start state
    arcs: Longs  # the arc that it was pushed over, or NONE
    lm: Scores  # that arc's new LM score, unscaled
    scores: Scores  # of the whole path
    lm_states: Longs  # before the arc until the LM has been asked, and then after it
    lm_words: Longs  # what the LM is asked
    keys: Longs  # a hash of the words that decide recombination
    last_words: Ints  # the latest arrival on its path that came by a word, or NONE
    # A pruned arrival may go on, but only so that every arc gets a score. It never wins, and never
    # prunes another, so the search is the same with it and without.
    is_pruned: Ints
    margins: Scores  # how far it is above the beam's edge
    survivors: Longs  # what it was recombined with or pruned in favour of, or itself
    ranks: Longs  # its place at its state, best first
    next: Ints  # in its state's chain, and later in its bucket's
    sorted: Ints  # each state's arrivals, best first, in a part of its own
    buckets: Ints  # in the same parts, hash tables of the distinct arrivals by key


@wp.kernel
def join_times(time_splits: Ints, latest_sources: Longs, waves: Longs) -> None:
    """A thread for each utterance puts its times, in order, into waves that count from 0. A time
    joins the last wave unless an arc leads there from it. `latest_sources` [times] has the latest
    time that an arc comes from."""
    opened = int(time_splits[wp.tid()])
    wave = int(0)
    for time in range(time_splits[wp.tid()], time_splits[wp.tid() + 1]):
        if latest_sources[time] >= wp.int64(opened):
            opened = time
            wave += 1
        waves[time] = wp.int64(wave)


@wp.func
def _is_worse(arrivals: Arrivals, one: int, other: int) -> bool:
    a = arrivals.scores[one]
    b = arrivals.scores[other]
    return a < b or (a == b and one > other)


@wp.func
def _sift(arrivals: Arrivals, space: int, top: int, size: int) -> None:
    """Restores a heap that has the worst on top."""
    sinking = arrivals.sorted[space + top]
    place = int(top)
    while 2 * place + 1 < size:
        child = 2 * place + 1
        if child + 1 < size:
            pair = space + child
            if _is_worse(arrivals, arrivals.sorted[pair + 1], arrivals.sorted[pair]):
                child += 1
        if not _is_worse(arrivals, arrivals.sorted[space + child], sinking):
            break
        arrivals.sorted[space + place] = arrivals.sorted[space + child]
        place = child
    arrivals.sorted[space + place] = sinking


@wp.func
def _sort(search: Search, arrivals: Arrivals, state: int) -> int:
    """Lists the state's arrivals, best first, and returns where."""
    size = search.sizes[state]
    space = wp.atomic_add(search.used_space, 0, size)
    search.spaces[state] = space
    arrival = int(search.last_arrivals[state])
    for place in range(size):
        arrivals.sorted[space + place] = arrival
        arrivals.buckets[space + place] = NONE
        arrival = arrivals.next[arrival]
    for top in range(size // 2 - 1, -1, -1):
        _sift(arrivals, space, top, size)
    for last in range(size - 1, 0, -1):
        worst = arrivals.sorted[space]
        arrivals.sorted[space] = arrivals.sorted[space + last]
        arrivals.sorted[space + last] = worst
        _sift(arrivals, space, 0, last)
    return space


@wp.func
def _beams_edge(search: Search, state: int) -> wp.float64:
    contest = int(search.contests[state])
    best = search.best[contest]
    if search.looks_ahead:
        for later in range(contest + 1, search.last_contests[search.owners[state]] + 1):
            best = wp.max(best, search.best[later])
    return best - search.beam


@wp.func
def _kind(label: int) -> int:
    return wp.where(label > 0, WORD, wp.where(label < 0, END, EPSILON))


@wp.func
def _is_outside(search: Search, arrivals: Arrivals, arrival: int, arc: int) -> bool:
    """An arc that the look-ahead already puts outside the beam need not go to the LM."""
    return arrivals.is_pruned[arrival] != 0 or search.arc_losses[arc] > arrivals.margins[arrival]


@wp.func
def _is_pushed(search: Search, arrivals: Arrivals, arrival: int, arc: int, is_first: bool) -> bool:
    if search.pushed == ALL or (search.pushed == EACH_ARC_ONCE and is_first):
        return True
    return not _is_outside(search, arrivals, arrival, arc)


@wp.func
def _cannot_catch_up(search: Search, arrivals: Arrivals, arrival: int, leader: int) -> bool:
    """Once two paths have met, only the LM's memory of where they differ can change their order,
    and that fades with each word that they share."""
    gap = arrivals.scores[leader] - arrivals.scores[arrival]
    allowed = wp.float64(search.beam)
    own = int(arrivals.last_words[arrival])
    other = int(arrivals.last_words[leader])
    while gap <= allowed:
        if own == NONE or other == NONE or own == other:
            return False
        if search.labels[arrivals.arcs[own]] != search.labels[arrivals.arcs[other]]:
            return False
        allowed *= search.fading
        own = arrivals.last_words[arrivals.parents[own]]
        other = arrivals.last_words[arrivals.parents[other]]
    return True


@wp.func
def _choose_survivors(search: Search, arrivals: Arrivals, state: int, space: int) -> None:
    size = search.sizes[state]
    edge = _beams_edge(search, state)
    # An arrival that is pruned joins its twin, or else the worst survivor that is better than it,
    # or else the best survivor. If none survives, the best arrival stands in.
    stand_in = int(arrivals.sorted[space])
    for place in range(size - 1, -1, -1):
        arrival = arrivals.sorted[space + place]
        margin = arrivals.scores[arrival] + search.ahead[state] - edge
        arrivals.ranks[arrival] = wp.int64(place)
        arrivals.margins[arrival] = margin
        if arrivals.is_pruned[arrival] == 0 and margin >= wp.float64(0.0):
            stand_in = arrival
        else:
            arrivals.is_pruned[arrival] = 1
    survivors = int(0)
    leader = int(stand_in)
    for place in range(size):
        arrival = arrivals.sorted[space + place]
        key = arrivals.keys[arrival]
        bucket = space + int(wp.uint64(key) >> wp.uint64(33)) % size
        twin = int(arrivals.buckets[bucket])
        while twin != NONE:
            if arrivals.keys[twin] == key:
                break
            twin = arrivals.next[twin]
        is_open = twin == NONE and arrivals.is_pruned[arrival] == 0
        if is_open and _cannot_catch_up(search, arrivals, arrival, leader):
            twin = leader
        elif is_open:
            if survivors < search.most_per_state:
                survivors += 1
                stand_in = arrival
                arrivals.next[arrival] = arrivals.buckets[bucket]
                arrivals.buckets[bucket] = arrival
            elif search.is_limit_memorys:
                search.is_capped[search.owners[state]] = 1
        arrivals.survivors[arrival] = wp.int64(wp.where(twin == NONE, stand_in, twin))


@wp.kernel
def select(search: Search, arrivals: Arrivals, first: int, width: int, counts: Ints) -> None:
    """A thread for each of a wave's `width` states prunes and recombines its arrivals. `counts`
    [KINDS, width] gets how many new ones it will make."""
    state = int(search.by_wave[first + wp.tid()])
    space = _sort(search, arrivals, state)
    made = wp.vec3i(0)
    if search.sizes[state] > 0:
        _choose_survivors(search, arrivals, state, space)
    is_first = bool(True)
    for place in range(search.sizes[state]):
        arrival = arrivals.sorted[space + place]
        if arrivals.survivors[arrival] == wp.int64(arrival):
            for arc in range(search.arc_splits[state], search.arc_splits[state + 1]):
                if _is_pushed(search, arrivals, arrival, arc, is_first):
                    kind = _kind(search.labels[arc])
                    made[kind] = made[kind] + 1
            is_first = False
    for kind in range(KINDS):
        counts[kind * width + wp.tid()] = made[kind]


@wp.func
def _hash(key: wp.uint64, label: int) -> wp.uint64:
    return ((key ^ (key >> wp.uint64(29))) + wp.uint64(label)) * _MIX


@wp.func
def _key_after(search: Search, arrivals: Arrivals, parent: int, label: int) -> wp.int64:
    if label < 0 or search.memory == 0:
        return wp.int64(0)  # all that reach the end recombine
    if label == 0:
        return arrivals.keys[parent]
    if search.memory == NONE:
        return wp.int64(_hash(wp.uint64(arrivals.keys[parent]), label))
    key = _hash(wp.uint64(0), label)
    earlier = int(arrivals.last_words[parent])
    for _ in range(search.memory - 1):
        if earlier == NONE:
            break
        key = _hash(key, search.labels[arrivals.arcs[earlier]])
        earlier = arrivals.last_words[arrivals.parents[earlier]]
    return wp.int64(key)


@wp.kernel
def push(
    search: Search, arrivals: Arrivals, first: int, width: int, starts: Ints, count: int
) -> None:
    """Makes the arrivals that `select` counted. `starts` are the running sums of its counts, and
    there are `count` arrivals already."""
    state = int(search.by_wave[first + wp.tid()])
    free = wp.vec3i(0)
    for kind in range(KINDS):
        free[kind] = count + starts[kind * width + wp.tid()]
    is_first = bool(True)
    for place in range(search.sizes[state]):
        parent = arrivals.sorted[search.spaces[state] + place]
        if arrivals.survivors[parent] == wp.int64(parent):
            for arc in range(search.arc_splits[state], search.arc_splits[state + 1]):
                if _is_pushed(search, arrivals, parent, arc, is_first):
                    label = search.labels[arc]
                    new = free[_kind(label)]
                    free[_kind(label)] = new + 1
                    arrivals.states[new] = search.destinations[arc]
                    arrivals.parents[new] = wp.int64(parent)
                    arrivals.arcs[new] = wp.int64(arc)
                    arrivals.lm_states[new] = arrivals.lm_states[parent]
                    arrivals.lm_words[new] = search.lm_words[arc]
                    arrivals.keys[new] = _key_after(search, arrivals, parent, label)
                    arrivals.last_words[new] = wp.where(label > 0, new, arrivals.last_words[parent])
                    arrivals.is_pruned[new] = int(_is_outside(search, arrivals, parent, arc))
            is_first = False


@wp.kernel
def arrive(search: Search, arrivals: Arrivals, first: int) -> None:
    """A thread for each new arrival adds up its score, and enters it at its state."""
    arrival = first + wp.tid()
    state = int(arrivals.states[arrival])
    score = wp.float64(0.0)
    if arrivals.parents[arrival] != wp.int64(NONE):
        gain = search.without_lm[arrivals.arcs[arrival]] + search.lm_scale * arrivals.lm[arrival]
        score = arrivals.scores[arrivals.parents[arrival]] + gain
    arrivals.scores[arrival] = score
    arrivals.next[arrival] = wp.atomic_exch(search.last_arrivals, state, arrival)
    wp.atomic_add(search.sizes, state, 1)
    if arrivals.is_pruned[arrival] == 0 and not wp.isnan(score):
        contest = int(search.contests[state])
        wp.atomic_max(search.best, contest, score + search.ahead[state])
        wp.atomic_max(search.last_contests, int(search.owners[state]), contest)
