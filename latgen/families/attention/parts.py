"""The stretches of audio that the model hears, each in one piece."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from latgen.families.attention.cuts import Span, best_cut, choose_parts, phrases_of
from latgen.families.attention.model import AttentionModel
from latgen.families.attention.voice import STEP_SECONDS, speech_chances
from latgen.lattice import Word

_LONGEST_WORD_SECONDS, _SECONDS_PER_DIGIT = 2.0, 0.5  # of speech
_SHORTEST_PHRASE = round(0.4 / STEP_SECONDS)  # less may be a breath
_SHORTEST_STEPS = round(1.5 / STEP_SECONDS)  # of a part that is split off


class Part(NamedTuple):
    recording: int
    samples: Tensor
    chances: np.ndarray  # of speech, in each of the voice detector's steps
    is_cut_off: bool = False  # whether its recording goes on after it

    def speech_frames(self, model: AttentionModel) -> list[Span]:
        ratio = STEP_SECONDS / model.frame_seconds
        return [(int(a * ratio), math.ceil(b * ratio)) for a, b in phrases_of(self.chances)]

    def between(self, model: AttentionModel, first: int, end: int) -> "Part":
        """Those of its steps. The last samples fill no step, and go with the one before."""
        start = round(frame_at(model, first) * model.frame_samples)
        stop = round(frame_at(model, end) * model.frame_samples)
        samples = self.samples[start:] if 0 < end == len(self.chances) else self.samples[start:stop]
        is_cut_off = self.is_cut_off or end < len(self.chances)
        return Part(self.recording, samples, self.chances[first:end], is_cut_off)


class Segment(NamedTuple):
    """A recording is a row of these. Each holds one part, and what is not heard around it."""

    part: Part
    delay: int  # frames before the part
    frames: int


def frame_at(model: AttentionModel, step: int) -> int:
    return int(step * STEP_SECONDS / model.frame_seconds)


def segments_of(model: AttentionModel, samples: Tensor, recording: int) -> list[Segment]:
    """A recording with no speech has one, whose part has no samples."""
    whole = Part(recording, samples, speech_chances(samples, model.sample_rate))
    longest = int(model.longest_seconds / STEP_SECONDS) - 2  # rounding may lengthen a part
    spans = choose_parts(whole.chances, longest) or [(0, 0)]
    firsts = [frame_at(model, first) for first, _ in spans]
    bounds = [0, *firsts[1:], model.frames_of(len(samples))]
    return [
        Segment(whole.between(model, *span), firsts[i] - bounds[i], bounds[i + 1] - bounds[i])
        for i, span in enumerate(spans)
    ]


def cut_for_skipped_speech(part: Part, words: Sequence[Word]) -> int | None:
    """The step at which to split a part, if its words leave some of its speech out."""
    return _cut_in_long_word(part, words) or _cut_before_dropped_ending(part, words)


def _cut_before_dropped_ending(part: Part, words: Sequence[Word]) -> int | None:
    """Whisper was trained to leave a sentence that has only just begun for its next window."""
    phrases = phrases_of(part.chances)
    if not (part.is_cut_off and words and len(phrases) > 1):
        return None
    (_, pause), (first, end) = phrases[-2:]
    is_dropped = (words[-1].end or 0) <= first * STEP_SECONDS and end - first >= _SHORTEST_PHRASE
    return best_cut(part.chances, pause, first) if is_dropped else None


def _cut_in_long_word(part: Part, words: Sequence[Word]) -> int | None:
    """Whisper may pass over a whole sentence, above all where the speaker changes. It then seems to
    take far too long over one word."""
    steps = len(part.chances)
    starts = [min(int((word.start or 0) / STEP_SECONDS), steps) for word in words[1:]]
    bounds = np.array([0, *starts, steps])
    seconds = np.diff(np.r_[0, part.chances.cumsum()][bounds]) * STEP_SECONDS
    digits = np.array([sum(map(str.isdigit, word.text)) for word in words] or [0])
    excess = seconds - _LONGEST_WORD_SECONDS - _SECONDS_PER_DIGIT * digits
    worst = int(excess.argmax())
    earliest = max(int(bounds[worst]), _SHORTEST_STEPS)
    latest = min(int(bounds[worst + 1]), steps - _SHORTEST_STEPS)
    if excess[worst] <= 0 or earliest > latest:
        return None
    return best_cut(part.chances, earliest, latest)
