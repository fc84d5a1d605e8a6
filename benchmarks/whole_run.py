"""The CPU time of whole commands, and of a live stream beside a file."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from benchmarks.pages import RESULTS, machine, publish, table

_ROOT = Path(__file__).parent.parent
_CHUNK_SECONDS = 0.32
_STREAMED_FILES = 30
_CACHES = "LATGEN_CACHE", "WARP_CACHE_PATH", "NUMBA_CACHE_DIR"

# Prints the CPU seconds of some recordings, joined, as a file and as a stream. Each is heard by a
# new recognizer, so that the LM remembers nothing.
_STREAM_AGAINST_FILE = f"""
import sys, time, numpy, soundfile, latgen
parts = [soundfile.read(path, dtype="float32")[0] for path in sys.argv[1:]]
samples, size = numpy.concatenate(parts), round(16000 * {_CHUNK_SECONDS})

def as_file(recognizer, samples):
    recognizer.transcribe(samples, 16000)

def as_stream(recognizer, samples):
    stream = recognizer.stream(16000)
    for first in range(0, len(samples), size):
        stream.feed(samples[first : first + size])
        stream.take()
    stream.finish()

for hear in as_file, as_stream:
    recognizer = latgen.Recognizer.load()
    hear(recognizer, samples[:32000])
    started = time.process_time()
    hear(recognizer, samples)
    print((time.process_time() - started) / (len(samples) / 16000))
"""


class Run(NamedTuple):
    seconds: float
    cpu_seconds: float
    output: str


def run_python(caches: Path, *arguments: object, **more: str) -> Run:
    """A Python process on this checkout's code."""
    environment = {name: str(caches / name) for name in _CACHES} | {"PYTHONPATH": str(_ROOT)}
    inherited = {name: x for name, x in os.environ.items() if name != "OMP_NUM_THREADS"}
    command = [sys.executable, *map(str, arguments)]
    with tempfile.TemporaryFile("w+") as output:
        started = time.perf_counter()
        process = subprocess.Popen(
            command, cwd=_ROOT, env=inherited | environment | more, stdout=output
        )
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - started
        if status:
            raise SystemExit(f"failed: {' '.join(command)[:200]}")
        output.seek(0)
        cpu_seconds = usage.ru_utime + usage.ru_stime
        return Run(seconds, cpu_seconds, output.read())


def measure(files: list[Path], work: Path) -> dict[str, float]:
    latgen = "-m", "latgen"
    sample = _ROOT / "samples" / "synthetic.flac"
    run_python(work, "-m", "compileall", "-q", "latgen")  # as pip does when it installs
    run_python(work, *latgen, "transcribe", sample)  # fills the caches
    whole = run_python(work, *latgen, "transcribe", *files)
    streamed = files[:_STREAMED_FILES]
    both = run_python(work, "-c", _STREAM_AGAINST_FILE, *streamed, OMP_NUM_THREADS="1")
    as_file, as_stream = map(float, both.output.split())
    (work / "said.txt").write_text("1-a we walked home\n1-b it rained\n")
    (work / "heard.txt").write_text("1-a we walk home\n1-b it rained\n")
    score = run_python(work, *latgen, "score", work / "said.txt", work / "heard.txt")
    return {
        "`transcribe`, CPU seconds": whole.cpu_seconds,
        "A live stream, CPU seconds for an hour": 3600 * as_stream,
        "The same audio at once, CPU seconds for an hour": 3600 * as_file,
        "The stream's cost over that": as_stream / as_file,
        "`score` of two small files, seconds": score.seconds,
    }


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.whole_run", description=__doc__)
    parser.add_argument("speech", type=Path, help="a set in LibriSpeech's layout, at 16 kHz")
    parser.add_argument("--files", type=int, help="take only so many of the set's files")
    parser.add_argument("--out", type=Path, default=RESULTS)
    args = parser.parse_args()
    speech = args.speech.resolve()
    files = sorted(x for x in speech.rglob("*") if x.suffix in (".opus", ".flac"))[: args.files]
    with tempfile.TemporaryDirectory() as work:
        rows = [[name, f"{value:.2f}"] for name, value in measure(files, Path(work)).items()]
    publish(
        args.out / "transcribe.md",
        "whole run",
        table(["Measure", "Value"], rows),
        f"`transcribe` takes {len(files)} files of `{speech.name}`, and its figures include"
        f" start-up and decoding the audio. The stream is the first {len(files[:_STREAMED_FILES])}"
        f" of them joined, fed to one thread in chunks of {_CHUNK_SECONDS} s with no partial"
        " results; its figures leave out start-up and decoding."
        f" Measured on {machine('torch', 'warp-lang')}.",
    )


if __name__ == "__main__":
    main()
