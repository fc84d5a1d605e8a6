"""One long recording of a set's speech, with minutes of silence, noise and music in it."""

import json
import tempfile
from itertools import chain, cycle
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile

from benchmarks.processes import run_python
from benchmarks.whisper_sets import RATE, Scored, Speech, steps_between
from latgen.formats.audio.files import read_audio

_GAP_SECONDS, _UTTERANCES_BETWEEN_GAPS = 60, 60
_NOTE_SECONDS = 0.25
_SCALE = [0, 2, 4, 5, 7, 9, 11, 12]  # in semitones


class LongRun(NamedTuple):
    minutes: float
    gap_minutes: float
    wer: float
    words_in_gaps: int
    peak_megabytes: float


def silence(rng: np.random.Generator) -> np.ndarray:
    return np.zeros(_GAP_SECONDS * RATE)


def noise(rng: np.random.Generator) -> np.ndarray:
    """Pink, and about as loud as the speech."""
    spectrum = np.fft.rfft(rng.standard_normal(_GAP_SECONDS * RATE))
    pink = np.fft.irfft(spectrum / np.sqrt(np.arange(len(spectrum)) + 20 * _GAP_SECONDS))
    return 0.05 * pink / pink.std()


def music(rng: np.random.Generator) -> np.ndarray:
    """A random melody over chords and a drum."""
    seconds = np.arange(int(_NOTE_SECONDS * RATE)) / RATE

    def note(semitones: int) -> np.ndarray:
        phase = 2 * np.pi * 220 * 2 ** (semitones / 12) * seconds
        return sum(np.sin(n * phase) / n for n in range(1, 7)) * np.exp(-6 * seconds)

    beats = []
    for beat in range(int(_GAP_SECONDS / _NOTE_SECONDS)):
        root = (0, 5, 7, 0)[beat // 8 % 4] - 12
        drum = rng.standard_normal(len(seconds)) * np.exp(-40 * seconds) * (beat % 2)
        beats.append(2 * note(rng.choice(_SCALE)) + sum(note(root + x) for x in (0, 4, 7)) + drum)
    return 0.04 * np.concatenate(beats)


def write_recording(speech: Speech, count: int, path: Path) -> list[tuple[float, float]]:
    """Of the first utterances. Returns where the gaps are, in seconds."""
    rng, fillers, gaps = np.random.default_rng(0), cycle([music, noise, silence]), []
    with soundfile.SoundFile(path, "w", RATE, 1) as sound:
        for i, file in enumerate(speech.files[:count]):
            if i % _UTTERANCES_BETWEEN_GAPS == 0:
                gaps.append((sound.frames / RATE, sound.frames / RATE + _GAP_SECONDS))
                sound.write(next(fillers)(rng))
            sound.write(read_audio(file, RATE).numpy())
    return gaps


def transcribe_as_one(speech: Speech, count: int, model: str) -> LongRun:
    with tempfile.TemporaryDirectory() as folder:
        gaps = write_recording(speech, count, path := Path(folder, "long.wav"))
        flags = ["--model", model, "--format", "json", "--threads", "1"]
        run = run_python(["-m", "latgen", "transcribe", path, *flags])
    result = json.loads(run.output)
    middles = [(word["start"] + word["end"]) / 2 for word in result["words"]]
    steps = steps_between(list(chain(*speech.references[:count])), result["text"])
    return LongRun(
        minutes=result["duration"] / 60,
        gap_minutes=len(gaps) * _GAP_SECONDS / 60,
        wer=Scored([steps]).wer,
        words_in_gaps=sum(start < x < end for x in middles for start, end in gaps),
        peak_megabytes=run.peak_megabytes,
    )
