"""Push-forward decoding of one lattice with times, in plain Python."""

import math
from collections import defaultdict
from os.path import commonprefix


def push_forward(lattice, lm_score, beam, max_hypotheses, order):
    """The best score with `lm_score(history, word)` in place of the lattice's LM, and how many
    words were scored. It looks ahead by the best path."""
    if not lattice.num_arcs:
        return -math.inf, 0
    scale, frames = lattice.scales.lm_scale, lattice.state_frames.tolist()
    columns = lattice.fsa.arcs.tolist(), lattice.arc_scores().tolist(), lattice.lm.tolist()
    arcs, final = list(zip(*columns, strict=True)), len(frames) - 1
    ahead, times = [-math.inf] * final + [0.0], [0] * len(frames)
    for (source, destination, _), score, _ in reversed(arcs):
        ahead[source] = max(ahead[source], score + ahead[destination])
    for (source, destination, _), _, _ in arcs:
        ticks = max((frames[destination] - frames[source]) * 2**20, 1)
        times[destination] = max(times[destination], times[source] + ticks)

    waves = [{0}]
    for time in sorted(set(times))[1:]:
        if any(times[a] in waves[-1] and times[b] == time for (a, b, _), _, _ in arcs):
            waves.append(set())
        waves[-1].add(time)

    waiting, calls = defaultdict(list, {0: [(0.0, ())]}), 0
    for wave in waves[:-1]:
        edge = max(x + ahead[state] for state in waiting for x, _ in waiting[state]) - beam
        for state in [state for state in waiting if times[state] in wave]:
            distinct, arrivals = {}, sorted(waiting.pop(state), reverse=True)
            for total, history in arrivals:
                shared = len(commonprefix([history[::-1], arrivals[0][1][::-1]]))
                if arrivals[0][0] - total <= beam * 0.5**shared:
                    distinct.setdefault(history[::-1][: order - 1], (total, history))
            for total, history in list(distinct.values())[:max_hypotheses]:
                for (source, destination, label), score, old in arcs:
                    if source != state or total + score + ahead[destination] < edge:
                        continue
                    words = (lattice.words[label],) if label > 0 else ()
                    new = lm_score(history, (*words, "</s>")[0]) if label else 0.0
                    gain = score + scale * (new - old)
                    waiting[destination].append((total + gain, history + words))
                    calls += label > 0
    return max(waiting[final])[0], calls
