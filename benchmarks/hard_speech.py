"""Easy and hard speech, each with a part for fitting and a part for testing, and a model's frames
of it. The accented speech needs espeak-ng."""

import io
import subprocess
from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np
import soundfile
import soxr
import torch
from torch import Tensor

from benchmarks.subword import references_of, save
from latgen.acoustic.model import AcousticModel
from latgen.families.registry import family_of
from latgen.formats.audio.files import read_audio
from latgen.formats.audio.sources import audio_files
from latgen.formats.text.transcripts import read_transcripts
from latgen.precision import mixed_precision

RATE = 16_000
KINDS = ("clean", "other", "babble", "accented", "an4")
# The speakers of LibriSpeech's dev-other, whom none of the published models was trained on.
_OTHER_SPEAKERS = {
    "dev": "116 1255 1630 1651 1701 3660 3915 4323 4570 4831 5849 6267 6467 6841 7641 8173",
    "test": "700 1585 1650 1686 2506 3663 4153 4515 4572 5543 6123 6455 6599 7601 7697 8254",
}
_VOICES = {"dev": ("en-gb-scotland", "de", "en-us"), "test": ("en-029", "nl", "en-gb-x-gbcwmd")}
_BABBLE_DECIBELS, _BABBLERS = (0, 4, 8), 4

References = dict[str, list[str]]
Recordings = dict[str, Callable[[], Tensor]]


@cache
def speech(data: Path, kind: str, part: str) -> tuple[Recordings, References]:
    """`part` is "dev" or "test"."""
    if kind == "an4":
        return _read(audio_files(data / "an4" / part), read_transcripts(data / f"an4/{part}.txt"))
    if kind == "other":
        folders = [data / "librispeech/train" / x for x in _OTHER_SPEAKERS[part].split()]
        files = [file for folder in folders for file in audio_files(folder)[::8][:8]]
        return _read(files, references_of(data / "librispeech/train"))
    folder = data / "librispeech" / part
    clean, said = _read(audio_files(folder), references_of(folder))
    if kind == "clean":
        return clean, said
    names = list(clean)[:: 6 if kind == "babble" else 9]

    def degraded(i: int) -> Tensor:
        if kind == "accented":
            return _synthesized(said[names[i]], _VOICES[part][i % len(_VOICES[part])])
        others = [clean[names[i - 7 * k]]() for k in range(1, _BABBLERS + 1)]
        return _with_babble(clean[names[i]](), others, _BABBLE_DECIBELS[i % len(_BABBLE_DECIBELS)])

    recordings = {name: lambda i=i: degraded(i) for i, name in enumerate(names)}
    return recordings, {name: said[name] for name in names}


@torch.no_grad()
def frames_of(
    model: Callable[[], AcousticModel], recordings: Recordings, saved: Path
) -> dict[str, Tensor]:
    """Each recording's frames [frames, width]. The model is loaded only if they are not `saved`."""
    if not saved.exists():
        family, cpu = family_of(model()), torch.device("cpu")
        saved.parent.mkdir(parents=True, exist_ok=True)
        with mixed_precision(cpu):
            save(saved, {name: family.encode([x()], cpu)[0] for name, x in recordings.items()})
    with np.load(saved) as arrays:
        return {name: torch.from_numpy(arrays[name]).float() for name in recordings}


def _read(files: list[Path], said: References) -> tuple[Recordings, References]:
    recordings = {file.stem: lambda file=file: read_audio(file, RATE) for file in files}
    return recordings, {name: said[name] for name in recordings}


def _synthesized(words: list[str], voice: str) -> Tensor:
    command = ["espeak-ng", "--stdout", "-v", voice, "-s", "150", " ".join(words).lower()]
    wav = subprocess.run(command, check=True, capture_output=True).stdout
    samples, rate = soundfile.read(io.BytesIO(wav), dtype="float32")
    return torch.from_numpy(soxr.resample(samples, rate, RATE))


def _with_babble(samples: Tensor, others: list[Tensor], decibels: float) -> Tensor:
    babble = sum(torch.from_numpy(np.resize(x / x.std(), len(samples))) for x in others)
    return samples + babble * samples.std() / babble.std() * 10 ** (-decibels / 20)
