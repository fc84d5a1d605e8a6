"""Runs all the recipe's stages in about a minute, on a synthetic "yes" and "no"."""

import argparse
import sys
from pathlib import Path
from typing import Any

import numpy as np
import soundfile

from latgen.cli.recipe import run_recipe
from latgen.folders import atomic_folder

CONFIGS = Path(__file__).resolve().parents[2] / "configs"
RATE = 16_000
SPELLINGS = {"YES": ["Y", "EH", "S"], "NO": ["N", "OW"]}
# Seconds, loudness of the voice and of the hiss, and three formants in hertz.
PHONES = {
    "Y": (0.09, 0.6, 0.0, 280, 2250, 3000),
    "EH": (0.15, 1.0, 0.0, 560, 1750, 2500),
    "S": (0.16, 0.0, 0.3, 400, 1700, 2600),
    "N": (0.10, 0.4, 0.0, 260, 1500, 2600),
    "OW": (0.25, 1.0, 0.0, 500, 900, 2400),
    "pause": (0.15, 0.0, 0.0, 500, 1500, 2500),
}
# The speakers of each set, and how many utterances each says.
SETS = {"train": (range(24), 5), "dev": (range(24, 28), 4), "test": (range(28, 33), 4)}


def synthesize(words: list[str], pitch: float, size: float, rng: np.random.Generator) -> np.ndarray:
    """A voice of this pitch, whose formants are `size` times the usual ones."""
    phones = ["pause", *(phone for word in words for phone in (*SPELLINGS[word], "pause"))]
    seconds, *targets = np.array([PHONES[phone] for phone in phones]).T
    ends = np.cumsum(seconds * rng.uniform(0.8, 1.3, len(phones)))
    holds = np.column_stack([np.r_[0, ends[:-1]] + 0.02, ends - 0.02]).ravel()
    times = np.arange(int(ends[-1] * RATE)) / RATE
    voice, hiss, *formants = (np.interp(times, holds, track.repeat(2)) for track in targets)
    pitches = pitch * (1 + 0.08 * np.sin(rng.uniform(2, 6) * times))
    harmonics = np.arange(1, int(4000 / pitch), dtype=np.float32)[:, None]
    gains = sum(
        1 / (i + ((harmonics * pitches - size * f) / 70) ** 2) for i, f in enumerate(formants, 1)
    )
    buzz = (gains * np.sin(harmonics * (2 * np.pi * pitches.cumsum() / RATE))).sum(0)
    noise = rng.normal(size=len(times))
    return 0.1 * (voice * buzz + hiss * np.diff(noise, 2, prepend=[0, 0]) / 2 + 0.01 * noise)


def make_corpus(folder: Path) -> None:
    rng = np.random.default_rng(0)
    (folder / "lexicon.txt").write_text(
        "".join(f"{w} {' '.join(s)}\n" for w, s in SPELLINGS.items())
    )
    for name, (speakers, utterances) in SETS.items():
        for speaker in speakers:
            home = folder / name / str(speaker) / "0"
            home.mkdir(parents=True)
            pitch, size, lines = rng.uniform(90, 230), rng.uniform(0.9, 1.15), []
            for i in range(utterances):
                words = rng.choice(list(SPELLINGS), rng.integers(2, 6)).tolist()
                soundfile.write(
                    home / f"{speaker}-0-{i}.flac", synthesize(words, pitch, size, rng), RATE
                )
                lines.append(f"{speaker}-0-{i} {' '.join(words)}\n")
            (home / f"{speaker}-0.trans.txt").write_text("".join(lines))


def find_corpus(args: argparse.Namespace) -> dict[str, Any]:
    folder = args.output / "corpus"
    if not folder.exists():
        with atomic_folder(folder) as fresh:
            make_corpus(fresh)
    sets = {
        "train": [folder / "train"],
        "dev": [folder / "dev"],
        "tests": {"test": folder / "test"},
    }
    return {**sets, "lexicon": folder / "lexicon.txt"}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    sys.exit(run_recipe(parser, find_corpus, CONFIGS / "yesno.yaml", Path("exp/yesno")))
