"""Augmentation of stored features, since decoding audio anew would cost more than training."""

import math
import random
from functools import cache

import numpy as np
import torch
from lhotse.dataset import SpecAugment
from torch import Tensor
from torch.nn import functional

from latgen.acoustic import features
from latgen.training.config import AugmentationConfig

_FRAMES_PER_TEMPO = 40
_NOISE_DECIBELS, _HISS_DECIBELS = (8.0, 35.0), (45.0, 90.0)
_CUTOFF_HERTZ = (3400.0, 4200.0)
_NOISE_SECONDS = 60
_CONTRAST = 0.12
_WARP_KNOTS = 6


def retime(frames: Tensor, length: int, unevenness: float) -> Tensor:
    """[n, BINS] -> [length, BINS], at a tempo that drifts along the way."""
    rates = [1 + random.uniform(-1, 1) * unevenness for _ in range(length // _FRAMES_PER_TEMPO + 1)]
    knots = np.cumsum([0, *rates]) / sum(rates) * (len(frames) - 1)
    sources = np.interp(np.linspace(0, len(rates), length), np.arange(len(knots)), knots)
    return frames[torch.from_numpy(sources.round().astype(np.int64))]


def _curves(count: int) -> Tensor:
    """Smooth random functions of frequency, [count, BINS], within ±1."""
    knots = 2 * torch.rand(1, count, _WARP_KNOTS) - 1
    return functional.interpolate(knots, features.BINS, mode="linear", align_corners=True)[0]


@cache
def _white_noise() -> Tensor:
    generator = torch.Generator().manual_seed(0)
    samples = torch.randn(_NOISE_SECONDS * features.SAMPLE_RATE, generator=generator)
    return features.log_mel(samples).exp()


def noise(length: int) -> Tensor:
    """The mel power of steady noise of a random colour, [length, BINS], with a mean of 1."""
    white = _white_noise()
    rows = (torch.arange(length) + random.randrange(len(white))) % len(white)
    slope = torch.linspace(0, -random.uniform(0, 10), features.BINS)
    power = white[rows] * (slope + _curves(1)).exp()
    return power / power.mean()


def degrade(power: Tensor, config: AugmentationConfig) -> Tensor:
    """Mel power [frames, BINS], perhaps with noise added or its upper half cut off."""

    def with_noise(power: Tensor, decibels: tuple[float, float]) -> Tensor:
        return power + noise(len(power)) * power.mean() * 10 ** (-random.uniform(*decibels) / 10)

    if random.random() < config.noisy_share:
        power = with_noise(power, _NOISE_DECIBELS)
    if random.random() < config.narrowband_share:
        beyond = features.bin_edges()[1:-1] - random.uniform(*_CUTOFF_HERTZ)
        power = with_noise(power * torch.sigmoid(-beyond / random.uniform(15, 50)), _HISS_DECIBELS)
    return power


def wordless(length: int) -> Tensor:
    """The mel power of noise, or now and then of digital silence."""
    return noise(length) * (random.random() < 0.8) + math.exp(features.SILENCE)


def view_of(normalized: Tensor, lengths: Tensor, config: AugmentationConfig) -> Tensor:
    """[batch, frames, BINS] as another voice might say it, with parts masked. Times are kept."""
    batch, centres = len(normalized), features.bin_edges()[1:-1]
    stretch = config.frequency_warp * (2 * torch.rand(batch, 1) - 1 + _curves(batch) / 2)
    mels = features.mel(centres)
    sources = (features.mel(centres * stretch.exp()) - mels[0]) / (mels[1] - mels[0])
    distances = torch.arange(features.BINS)[:, None] - sources.clamp(0, features.BINS - 1)[:, None]
    contrast = 1 + _CONTRAST * _curves(batch)[:, None]
    warped = normalized @ ((1 - distances.abs()).clamp(min=0) * contrast)
    mask = SpecAugment(
        time_warp_factor=None,
        num_feature_masks=config.frequency_masks,
        features_mask_size=config.frequency_mask_bins,
        num_frame_masks=normalized.shape[1],
        frames_mask_size=config.time_mask_frames,
        max_frames_mask_fraction=config.time_mask_share,
    )
    for row, length in zip(warped, lengths.tolist(), strict=True):
        if length * config.time_mask_share >= 2:
            row[:length] = mask(row[None, :length])[0]
    return warped
