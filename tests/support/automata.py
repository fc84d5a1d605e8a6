"""Random automata and lattices, and the list of all their paths."""

import math
import random

import torch

from latgen import Lattice
from latgen.fsa import Fsa
from latgen.lattice import Scales

WORDS = ("<eps>", "a", "b", "c", "d")


def random_fsa(rng, batch=3, labels=(0, 1, 2), most_states=6, cyclic=False, shuffled=False):
    """Some have dead ends, no path or no states."""
    sizes, arcs = [], []
    for _ in range(batch):
        size, first = rng.choice([0, *[rng.randint(2, most_states)] * 9]), sum(sizes)
        inner = list(range(1, size - 1))
        names = [0, *(rng.sample(inner, len(inner)) if shuffled else inner), size - 1]
        for source in range(size - 1):
            for _ in range(rng.choice([0, *[1, 2, 2, 3] * 5])):
                after = rng.randint(0 if cyclic else source + 1, min(source + 2, size - 1))
                label = -1 if after == size - 1 else rng.choice(labels)
                arcs.append((first + names[source], first + names[after], label))
        sizes.append(size)
    table = torch.tensor(arcs, dtype=torch.int64).reshape(-1, 3)
    fsa = Fsa.from_arcs(torch.tensor(sizes), *table.unbind(1))[0]
    return fsa, torch.tensor([rng.uniform(-3, 0) for _ in arcs], dtype=torch.float64)


def paths_of(fsa, member, longest=math.inf):
    """Every path from start to end, as a tuple of arcs."""
    first, end = fsa.state_splits[member : member + 2].tolist()
    splits, destinations = fsa.arc_splits.tolist(), fsa.arcs[:, 1].tolist()
    found, pending = [], [(first, ())] if end > first else []
    while pending:
        state, path = pending.pop()
        if state == end - 1:
            found.append(path)
        elif len(path) < longest:
            arcs = range(splits[state], splits[state + 1])
            pending += [(first + destinations[arc], (*path, arc)) for arc in arcs]
    return found


def spelled(labels, path):
    return tuple(int(labels[arc]) for arc in path if labels[arc] > 0)


def random_lattice(seed, batch=3, most_states=8, labels=(0, 1, 2, 3, 4), timed=True):
    """Connected and with times, as from a decoder, but with epsilons, and some with no path."""
    from latgen.fsa import connect

    rng = random.Random(seed)
    fsa = connect(random_fsa(rng, batch, labels, most_states)[0])[0]
    scores = torch.tensor([[rng.uniform(-3, 0) for _ in fsa.arcs] for _ in range(2)])
    frames = []
    for size in fsa.state_splits.diff().tolist():
        frames += [
            sum(random.Random(seed + k).randint(1, 4) for k in range(i)) for i in range(size)
        ]
    state_frames = torch.tensor(frames, dtype=torch.int32)
    return Lattice(
        fsa=fsa,
        acoustic=scores[0].float(),
        lm=scores[1].float(),
        words=WORDS,
        ids=tuple(f"u{i}" for i in range(batch)),
        partial=(False,) * batch,
        scales=Scales(rng.choice([1, 0.5]), rng.choice([1, 1.5]), rng.choice([0, 0.7])),
        frames=torch.stack([state_frames[x] for x in fsa.ends], 1) if timed else None,
        state_frames=state_frames if timed else None,
        frame_seconds=0.01 if timed else None,
    )


def large_lattice(timed=True):
    """A batch of one, with every word in it."""
    drawn = (random_lattice(seed, 1, 30, timed=timed) for seed in range(99))
    return next(x for x in drawn if x.num_arcs > 30)


def scored_paths(lattice, member):
    """(Words, score) for every path."""
    labels, scores = lattice.fsa.labels.tolist(), lattice.arc_scores().tolist()
    return [
        (tuple(lattice.words[x] for x in spelled(labels, path)), sum(scores[arc] for arc in path))
        for path in paths_of(lattice.fsa, member)
    ]


def best_by_words(scored):
    best = {}
    for words, score in scored:
        best[words] = max(score, best.get(words, -math.inf))
    return best
