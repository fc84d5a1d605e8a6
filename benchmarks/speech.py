"""Runs `latgen transcribe` and PocketSphinx on the same speech, then latgen on altered copies."""

import argparse
import statistics
import tempfile
from collections.abc import Callable
from pathlib import Path

import kaldialign
import numpy as np
import soundfile
import soxr

from benchmarks import pages
from benchmarks.processes import Timed, run_python

RATE = 16_000
PLAIN, LONG = "16 kHz WAV", "All in one file"
_GAP_SECONDS, _SHORT_SECONDS, _COLD_RUNS = 0.5, 5, 5

# Name -> (suffix, rate, what is done to the samples at that rate).
CONDITIONS: dict[str, tuple[str, int, Callable[[np.ndarray], np.ndarray]]] = {
    PLAIN: ("wav", RATE, np.asarray),
    "44.1 kHz stereo": ("wav", 44_100, lambda x: np.outer(x, [1, 0.8])),
    "Speech on one channel of two": ("wav", RATE, lambda x: np.outer(x, [0, 1])),
    "MP3": ("mp3", RATE, np.asarray),
    "26 dB quieter, 16 bits": ("wav", RATE, lambda x: x * 10 ** (-26 / 20)),
    "8 kHz": ("wav", 8000, np.asarray),
}


def write_copies(files: list[Path], folder: Path) -> float:
    """A folder for each condition, and all the speech as one file. Returns its seconds."""
    seconds = 0.0
    for name in [*CONDITIONS, LONG]:
        (folder / name).mkdir()
    with soundfile.SoundFile(folder / LONG / "all.wav", "w", RATE, 1) as joined:
        for file in files:
            samples, rate = soundfile.read(file)
            for name, (suffix, new_rate, alter) in CONDITIONS.items():
                altered = alter(soxr.resample(samples, rate, new_rate)).clip(-1, 1)
                soundfile.write(folder / name / f"{file.stem}.{suffix}", altered, new_rate)
            plain = soundfile.read(folder / PLAIN / f"{file.stem}.wav")[0]
            joined.write(np.r_[plain, np.zeros(int(_GAP_SECONDS * RATE))])
            seconds += len(samples) / rate
    return seconds


def word_error_rate(references: dict[str, list[str]], output: str) -> float:
    heard = {name: words for name, *words in map(str.split, output.lower().splitlines())}
    errors = sum(
        kaldialign.edit_distance(said, heard[name])["total"] for name, said in references.items()
    )
    return 100 * errors / sum(map(len, references.values()))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speech", description=__doc__)
    parser.add_argument("speech", type=Path, help="a folder in LibriSpeech's layout")
    parser.add_argument("--out", type=Path, default=pages.RESULTS)
    parser.add_argument(
        "--every",
        type=int,
        default=1,
        metavar="N",
        help="compare with PocketSphinx on every Nth utterance",
    )
    args = parser.parse_args()
    lines = [
        x
        for path in args.speech.rglob("*.trans.txt")
        for x in path.read_text().lower().splitlines()
    ]
    references = {name: words for name, *words in sorted(map(str.split, lines))}
    by_stem = {path.stem.lower(): path for path in args.speech.rglob("*")}
    transcribe = ["-m", "latgen", "transcribe"]

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        seconds = write_copies([by_stem[name] for name in references], folder)
        short = folder / "short.wav"
        soundfile.write(
            short, soundfile.read(folder / LONG / "all.wav", _SHORT_SECONDS * RATE)[0], RATE
        )
        first = run_python(
            [*transcribe, short],
            **dict.fromkeys(
                ("LATGEN_CACHE", "WARP_CACHE_PATH", "NUMBA_CACHE_DIR"), str(folder / "cache")
            ),
        )
        run_python([*transcribe, short])
        cold = statistics.median(
            run_python([*transcribe, short]).seconds for _ in range(_COLD_RUNS)
        )
        compared = dict(list(references.items())[:: args.every])
        (folder / "compared").mkdir()
        for stem in (by_stem[name].stem for name in compared):
            (folder / "compared" / f"{stem}.wav").symlink_to(folder / PLAIN / f"{stem}.wav")
        compared_seconds = sum(soundfile.info(by_stem[name]).duration for name in compared)
        before = run_python([*transcribe, folder / "compared"])
        peer = run_python(["-m", "benchmarks.sphinx", folder / "compared"])
        ours = run_python([*transcribe, folder / "compared"])
        ours = ours._replace(seconds=(ours.seconds + before.seconds) / 2)
        runs = {name: run_python([*transcribe, folder / name]) for name in [*CONDITIONS, LONG]}
        runs["The set's own files"] = run_python([*transcribe, args.speech])

    def row(system: str, audio: str, run: Timed, said: dict, length: float) -> list[str]:
        wer, speed = word_error_rate(said, run.output), length / run.seconds
        figures = f"{wer:.2f} {run.seconds:.1f} {speed:.0f} {run.peak_megabytes:,.0f}"
        return [system, audio, *figures.split()]

    whole = {"all": [word for words in references.values() for word in words]}
    part = f"{len(compared)} of the {len(references)} utterances, {PLAIN}"
    rows = [
        row(name, part, run, compared, compared_seconds)
        for name, run in (("PocketSphinx", peer), ("latgen", ours))
    ]
    rows += [
        row("latgen", name, run, whole if name == LONG else references, seconds)
        for name, run in runs.items()
    ]
    summary = [["Speed against PocketSphinx", f"**{peer.seconds / ours.seconds:.1f}**"]]
    summary += [[f"Seconds for a {_SHORT_SECONDS}-second file, from a cold process", f"{cold:.1f}"]]
    summary += [["The same on the first run after installing", f"{first.seconds:.0f}"]]
    summary += [
        ["Seconds for `latgen --help`", f"{run_python(['-m', 'latgen', '--help']).seconds:.2f}"]
    ]
    text = "\n\n".join(
        [
            f"Set `{args.speech.name}`, {seconds / 60:.0f} minutes,"
            f" on {pages.machine('torch', 'pocketsphinx')}.",
            pages.table(["System", "Audio", "WER", "Seconds", "Times real time", "Peak MB"], rows),
            pages.table(["Measure", "Value"], summary),
        ]
    )
    args.out.mkdir(parents=True, exist_ok=True)
    pages.write_section(args.out / "transcribe.md", "speech", text)
    print(text)


if __name__ == "__main__":
    main()
