"""The settings of the label-synchronous search."""

import math
from dataclasses import dataclass

from latgen import defaults


@dataclass(frozen=True)
class AttentionOptions:
    """A path's score is acoustic_scale * acoustic + lm_scale * lm - word_penalty * words.

    beam: how many hypotheses each utterance has. 1 is greedy search.
    merge_words: paths are merged where so many words, and the next token, are the same. None
        merges nothing, not even the written forms of one word sequence.
    lattice_beam: how far below the best path a lattice's paths may be.
    end_beam: a text may end only where its end is at most so far below the likeliest token, and go
        on only with tokens at most so far below its end.
    lm_scale: that of an LM in a second pass. The gains of hotwords and of a text grow with it.
    max_tokens: the longest text. By default it has as many tokens as there are frames.
    frame_seconds: the length of an encoder's frame, which lattices carry to give times in seconds.
    """

    beam: float = defaults.ATTENTION_BEAM
    merge_words: int | None = 1
    lattice_beam: float = 10.0
    end_beam: float = 2.0
    acoustic_scale: float = 1.0
    lm_scale: float = defaults.ATTENTION_LM_SCALE
    word_penalty: float = defaults.ATTENTION_WORD_PENALTY
    max_tokens: int | None = None
    frame_seconds: float | None = None

    def __post_init__(self) -> None:
        rules = {
            "beam": (
                1 <= self.beam < math.inf and self.beam == int(self.beam),
                "a whole number of hypotheses for an attention model",
            ),
            "merge_words": (self.merge_words is None or self.merge_words >= 1, "at least 1"),
            "lattice_beam": (self.lattice_beam >= 0, "0 or more"),
            "end_beam": (self.end_beam >= 0, "0 or more"),
            "acoustic_scale": (0 < self.acoustic_scale < math.inf, "positive"),
            "lm_scale": (0 <= self.lm_scale < math.inf, "0 or more"),
            "word_penalty": (math.isfinite(self.word_penalty), "finite"),
            "max_tokens": (self.max_tokens is None or self.max_tokens >= 1, "at least 1"),
            "frame_seconds": (self.frame_seconds is None or self.frame_seconds > 0, "positive"),
        }
        for name, (holds, rule) in rules.items():
            if not holds:
                raise ValueError(f"{name} must be {rule}, not {getattr(self, name)!r}")


def gain_scale(options: AttentionOptions) -> float:
    """Guides state their gains for the default LM scale."""
    return options.lm_scale / defaults.ATTENTION_LM_SCALE
