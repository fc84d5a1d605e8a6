"""Compares the first results with greedy decoding, and warns once if the graph seems wrong."""

import logging
import threading
from collections.abc import Sequence

import numpy as np
from torch import Tensor

from latgen.fsa.fsa import to_numpy
from latgen.graph.graph import Graph
from latgen.graph.layout import ROLE_BITS, SYMBOL
from latgen.lattice.lattice import Lattice
from latgen.search.ctc.gradients import as_log_probs
from latgen.vocabulary.boundaries import is_special

_log = logging.getLogger(__name__)

_MOST_UTTERANCES, _ENOUGH_FRAMES = 8, 2000
_SURE = np.log(0.9)
_FEWEST_FRAMES, _FEWEST_TOKENS, _FEWEST_REPEATS = 20, 30, 3  # from which to judge
_LIKE_A_BLANK, _FREQUENT, _FAR = 0.4, 0.05, 0.3  # shares of the frames, or of the tokens
_ARCS_TO_READ = 1 << 22  # of a larger graph, the first states' arcs show which tokens it has


class GreedyCheck:
    """It looks only at a search's first few utterances. Threads may share it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self.is_done = False
        self._best: list[np.ndarray] = []  # for each utterance, each frame's best token
        self._sure: list[np.ndarray] = []  # the sure ones among its greedy tokens
        self._overruled = 0  # how many of those the best paths do not have

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(self), ()  # a copy starts afresh

    def look_at(self, graph: Graph, utterances: Sequence[Tensor], lattice: Lattice) -> None:
        """`utterances` are the scores that gave the lattices, each [frames, tokens]."""
        if self.is_done or graph.has_topology or lattice.alignment is None:
            return
        with self._lock:
            for i, scores in enumerate(utterances):
                if len(scores) and not self.is_done:
                    self._add(graph, scores[:_ENOUGH_FRAMES], lattice[i])
            if self._best and (fault := self._fault(graph)):
                _log.warning(fault)
                self.is_done = True
            if self.is_done:
                self._best, self._sure = [], []

    def _add(self, graph: Graph, scores: Tensor, lattice: Lattice) -> None:
        peaks, best = map(to_numpy, as_log_probs(scores.detach()).max(1))
        assert lattice.alignment is not None
        spans = to_numpy(lattice.alignment.select(lattice.best_path().arcs).spans)
        is_sure = (np.diff(best, prepend=-1) != 0) & (best != graph.tokens.blank) & (peaks > _SURE)
        frames = np.flatnonzero(is_sure)
        # The span that each of these frames lies in, if any.
        spans = np.r_[spans, [[-1, len(best), len(best) + 1]]]
        own = spans[np.searchsorted(spans[:-1, 2], frames, side="right")]
        self._overruled += int(((own[:, 0] != best[frames]) | (own[:, 1] > frames)).sum())
        self._best.append(best)
        self._sure.append(best[frames])
        is_enough = sum(map(len, self._best)) >= _ENOUGH_FRAMES
        self.is_done = is_enough or len(self._best) >= _MOST_UTTERANCES

    def _fault(self, graph: Graph) -> str | None:
        tokens, best, sure = graph.tokens, np.concatenate(self._best), np.concatenate(self._sure)
        frames = np.bincount(best, minlength=len(tokens.names))
        top = int(frames.argmax())
        is_telling = len(best) >= _FEWEST_FRAMES and len(sure) >= _FEWEST_REPEATS
        if is_telling and not frames[tokens.blank] and frames[top] >= _LIKE_A_BLANK * len(best):
            return (
                f"the blank, column {tokens.blank}, is never the best token, and column {top}"
                f" ({tokens.names[top]!r}) mostly is; if that is the blank, give --blank {top}"
            )

        counts = np.bincount(sure, minlength=len(tokens.names))
        unread = counts.copy()
        unread[to_numpy(graph._arcs[:_ARCS_TO_READ, SYMBOL]) >> ROLE_BITS] = 0
        top = int(unread.argmax())
        if unread[top] >= max(_FEWEST_REPEATS, _FREQUENT * len(sure)):
            name = tokens.names[top]
            advice = f"give --separator {name!r} if it parts words, or --silence if it is a pause"
            if name.isalpha() and not is_special(name):
                advice = f"check the lexicon and the LM, or {advice}"
            return (
                f"{unread[top] / len(sure):.0%} of the model's tokens are {name!r}, which the graph"
                f" cannot read; {advice}"
            )

        is_long = max(map(len, self._sure)) >= _FEWEST_TOKENS
        if (
            graph.vocabulary.separator in tokens.separators
            and is_long
            and not frames[tokens.separators].any()
        ):
            return (
                f"the model never emits the separator {tokens.usual_separator()!r}; give the"
                " right one with --separator, or --separator '' if it has none"
            )
        if len(sure) >= _FEWEST_TOKENS and self._overruled >= _FAR * len(sure):
            return (
                f"the result lacks {self._overruled / len(sure):.0%} of the tokens that the model"
                " is sure of; check that the tokens, lexicon and LM are this model's, or lower"
                " --lm-scale"
            )
        return None
