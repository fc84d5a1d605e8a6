"""Scores long audio in overlapping windows.

Windows are joined before any search, on a frame where neither has a token, so a seam cannot lose
or double a word. A model that carries caches needs no windows, and so has no seams.
"""

from collections.abc import Sequence
from itertools import islice

import torch
from torch import Tensor
from torch.nn import functional

from latgen import progress
from latgen.acoustic.loudness import levelled
from latgen.acoustic.model import AcousticModel

_SEAM_SECONDS = 1.0  # how far a seam may move
_WINDOWS_PER_CALL = 64


def score_recordings(
    model: AcousticModel, recordings: Sequence[Tensor], device: torch.device
) -> list[Tensor]:
    """Waveforms, each [samples] -> the model's frames, each [frames, width], on `device`."""
    if model.needs_usual_level:
        recordings = [levelled(samples, model.sample_rate) for samples in recordings]
    if not model.has_exact_windows and model.open_stream() is not None:
        return model(recordings)  # it takes each one through a stream, a chunk at a time
    seam_frames = round(_SEAM_SECONDS / model.frame_seconds)
    plans = [_plan_windows(model, len(samples), seam_frames) for samples in recordings]
    waveforms = (
        samples[round(first * model.frame_samples) : round(end * model.frame_samples)].to(device)
        for samples, plan in zip(recordings, plans, strict=True)
        for first, end in plan
    )
    scored: list[Tensor] = []
    # On a CPU, only latgen's own network gains by a batch. The others can report each window.
    per_call = _WINDOWS_PER_CALL if model.has_exact_windows or device.type != "cpu" else 1
    total = sum(map(len, plans))
    while batch := list(islice(waveforms, per_call)):
        scored += model(batch)
        progress.advance(len(batch) / total)
    windows = iter(scored)
    return [_join(model, plan, list(islice(windows, len(plan))), seam_frames) for plan in plans]


def _plan_windows(model: AcousticModel, samples: int, seam_frames: int) -> list[tuple[int, int]]:
    """Each window's first and end frame."""
    frames, size = int(samples / model.frame_samples) + 1, model.window_frames
    before, after = (context + seam_frames for context in model.context_frames)
    seams = range(size, frames - size // 2, size)
    firsts = [0, *(max(seam - before, 0) for seam in seams)]
    return list(zip(firsts, [*(seam + after for seam in seams), frames], strict=True))


def _join(
    model: AcousticModel, plan: list[tuple[int, int]], windows: list[Tensor], seam_frames: int
) -> Tensor:
    if len(windows) == 1 or not any(map(len, windows)):
        return windows[0]
    silent = model.silent_frame(windows)

    def rows(i: int, first: int, end: int) -> Tensor:
        """Frames that a window did not give, as for digital silence, are silent."""
        given = windows[i][first - plan[i][0] : end - plan[i][0]]
        return torch.cat([given, silent.expand(end - first - len(given), -1)])

    parts, done = [], 0
    for i in range(1, len(plan)):
        first, end = i * model.window_frames - seam_frames, i * model.window_frames + seam_frames
        calm = sum(model.blank_log_probs(rows(k, first, end)) for k in (i - 1, i))
        seam = first + 2 + int(functional.avg_pool1d(torch.as_tensor(calm)[None], 5, 1).argmax())
        parts.append(rows(i - 1, done, seam))
        done = seam
    return torch.cat([*parts, windows[-1][done - plan[-1][0] :]])
