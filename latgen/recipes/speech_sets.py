"""A recipe's speech, scored by a model."""

from collections.abc import Iterable
from typing import Any

import torch
from lhotse import CutSet
from torch import Tensor

from latgen.acoustic.long_audio import score_recordings
from latgen.acoustic.model import AcousticModel
from latgen.formats.audio.sources import list_sources
from latgen.training.batches import words_of


def references_of(cuts: Iterable[Any]) -> dict[str, list[str]]:
    return {cut.id: words_of(cut) for cut in cuts}


@torch.no_grad()
def scores_of(model: AcousticModel, cuts: Iterable[Any], device: torch.device) -> list[Tensor]:
    """From the audio; each [frames, tokens], on the CPU."""
    waveforms = (source.load(model.sample_rate) for source in list_sources(cuts, None))
    return [score_recordings(model, [x], device)[0].cpu() for x in waveforms]


def first_hours(cuts: CutSet, hours: float | None) -> CutSet:
    """About so much of them, spread evenly."""
    every = sum(cut.duration for cut in cuts) / 3600 / hours if hours else 1
    return CutSet.from_cuts(x for i, x in enumerate(cuts) if every <= 1 or i % every < 1)
