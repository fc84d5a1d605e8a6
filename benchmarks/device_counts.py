"""Counts what one warm batch asks of a GPU, on the pretend one."""

import argparse
import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import torch

import latgen
from benchmarks import pages
from benchmarks.pretend_gpu import COPIES, LAUNCHES, OPERATIONS, WAITS, Counts, counted, pretend_gpu
from latgen.formats.audio.sources import list_sources
from latgen.inference.recognizer import pipeline_of

KINDS = (LAUNCHES, OPERATIONS, COPIES, WAITS)
STREAM = "stream chunk"
_CHUNK_FRAMES, _WARM_CHUNKS = 4, 10


class Stages(dict[str, Counts]):
    """Stands in for the recognizer's stopwatch."""

    @contextmanager
    def __call__(self, stage: str) -> Iterator[None]:
        with counted() as counts:
            yield
        total = self.setdefault(stage, Counts())
        total.totals += counts.totals
        for kind, places in counts.places.items():
            total.places[kind] += places


def count_batch(
    audio: Path | list[Path], utterances: int | None = None
) -> tuple[Stages, int, float]:
    """The stages of the first batch of a folder or of files, with its utterances and seconds. The
    pretend GPU must be at work."""
    recognizer = latgen.Recognizer.load().to("cuda")
    sources = list_sources(audio, None)[:utterances]
    pipeline = pipeline_of(recognizer)
    group = next(pipeline.load_groups(sources, print))
    pipeline.recognize(group, Stages(), print)
    pipeline.recognize(group, stages := Stages(), print)

    with torch.no_grad():
        longest = max((samples for _, samples in group), key=len)
        chunks = recognizer.acoustic([longest.to("cuda")])[0].split(_CHUNK_FRAMES)
    stream = recognizer.decoder.stream()
    for chunk in chunks[: _WARM_CHUNKS + 1]:
        stages.pop(STREAM, None)
        with stages(STREAM):
            stream.feed(chunk)
            stream.partial()
    seconds = sum(len(samples) for _, samples in group) / recognizer.acoustic.sample_rate
    return stages, len(group), seconds


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.device_counts", description=__doc__)
    parser.add_argument("audio", type=Path, metavar="AUDIO_FOLDER")
    parser.add_argument("--json", action="store_true", help="print JSON, and write no table")
    parser.add_argument("--places", action="store_true", help="list where each count comes from")
    parser.add_argument("--utterances", type=int, help="at most so many, in place of a full batch")
    parser.add_argument("--out", type=Path, default=pages.RESULTS)
    args = parser.parse_args()
    with pretend_gpu():
        stages, utterances, seconds = count_batch(args.audio, args.utterances)
    totals = {stage: {kind: counts[kind] for kind in KINDS} for stage, counts in stages.items()}
    if args.places:
        for stage, counts in stages.items():
            for kind, places in counts.places.items():
                print(
                    f"{stage}, {kind}:", *(f"{n:6,} {x}" for x, n in places.most_common()), sep="\n"
                )
    elif args.json:
        print(json.dumps(totals))
    else:
        header = ["Stage", "Kernel launches", "torch operations", "Copies to the device", "Waits"]
        rows = [[name.capitalize(), *(f"{n:,}" for n in x.values())] for name, x in totals.items()]
        summary = (
            f"One warm batch of {utterances} utterances, {seconds:.0f} s of audio, with the shipped"
            f" bundle. A stream's chunk is {_CHUNK_FRAMES} frames, with its partial result."
        )
        args.out.mkdir(parents=True, exist_ok=True)
        pages.publish(args.out / "gpu.md", "device counts", summary, pages.table(header, rows))


if __name__ == "__main__":
    main()
