"""A "language" in which each letter is a tone, for tiny models to learn in seconds."""

import random

import numpy as np
import torch

RATE = 16_000
LABELS = ("-", "|", "A", "B", "C", "T")
WORDS = ("CAT", "BAT", "AT", "TAB")
LETTER = 960  # samples


def speak(text, pause=1):
    time = np.arange(LETTER) / RATE
    tones = {name: 0.3 * np.sin(2 * np.pi * 600 * i * time) for i, name in enumerate(LABELS)}
    spoken = "-" + ("|" + "-" * pause).join(text.split()) + "-"
    samples = np.concatenate([tones[letter] for letter in spoken])
    return (samples + np.random.default_rng(0).normal(0, 0.003, len(samples))).astype(np.float32)


def train(module, logits_of, steps=120):
    """On frames' own labels: that gives CTC scores too, in far fewer steps than its loss takes."""
    rng, optimizer = random.Random(0), torch.optim.Adam(module.parameters(), 5e-3)
    for _ in range(steps):
        words, pause = rng.choices(WORDS, k=6), rng.choice([1, 1, 6])
        logits = logits_of(torch.from_numpy(speak(" ".join(words), pause))[None])[0]
        spoken = "-" + ("|" + "-" * pause).join(words) + "-"
        labels = torch.tensor([LABELS.index(x) for x in spoken]).repeat_interleave(LETTER // 320)
        optimizer.zero_grad()
        torch.nn.functional.cross_entropy(logits, labels[: len(logits)]).backward()
        optimizer.step()
    return module.eval()
