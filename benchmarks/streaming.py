"""Streams against the offline search, on the benchmark's emissions."""

import resource
import time
from itertools import cycle
from pathlib import Path

import numpy as np
import torch

import latgen
from benchmarks import pages
from benchmarks.bench_sets import FRAME_SECONDS, BenchSet, graph_of, parse_arguments, timed
from latgen.passes.first import decode_in_chunks

_CHUNK, _HOURS = 10, 10


def _resident_megabytes() -> float:
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 1e6


def _latencies(decoder: latgen.Decoder, test: BenchSet) -> list[list[str]]:
    """From a word's last token to the end of the chunk after which it is there for good."""
    shown, stable, calls = [], [], []
    for scores in test.emissions:
        stream, seen = decoder.stream(), []
        for chunk in scores.split(_CHUNK):
            stream.feed(chunk)
            seconds, partial = timed(stream.partial)
            calls.append(1000 * seconds)
            seen.append((stream.frames, partial.text.split(), partial.stable))
        for i, word in enumerate(stream.finish().best_path().words[0]):
            wrong = [k for k, (_, words, _) in enumerate(seen) if words[i : i + 1] != [word.text]]
            shown.append(seen[min(max(wrong, default=-1) + 1, len(seen) - 1)][0] - word.end_frame)
            stable.append(
                next((x for x, _, count in seen if count > i), len(scores)) - word.end_frame
            )
    measures = {
        "Seconds of audio from a word's end until it is shown for good": FRAME_SECONDS
        * np.array(shown),
        "The same until it is marked stable": FRAME_SECONDS * np.array(stable),
        "Milliseconds to search a chunk and give the partial result": calls,
    }
    return [
        [f"{name}: median, 90th percentile", "{:.2f}, {:.2f}".format(*np.percentile(x, [50, 90]))]
        for name, x in measures.items()
    ]


def _endless(decoder: latgen.Decoder, test: BenchSet) -> list[str]:
    stream, sizes, utterances, started = decoder.stream(), [], 0, time.perf_counter()
    for chunk in cycle(torch.cat(test.emissions).split(2 * _CHUNK)):
        stream.feed(chunk)
        if stream.partial().is_endpoint:
            utterances += bool(stream.finish().best_path().texts[0])
        if (stream.start_frame + stream.frames) * FRAME_SECONDS >= 3600 * (len(sizes) + 1):
            sizes.append(_resident_megabytes())
            if len(sizes) == _HOURS:
                break
    speed = 3600 * _HOURS / (time.perf_counter() - started)
    return [
        f"Resident MB after 1, 5 and {_HOURS} hours in one stream",
        f"{sizes[0]:.0f}, {sizes[4]:.0f}, {sizes[-1]:.0f} ({utterances:,} utterances,"
        f" {speed:.0f} times real time)",
    ]


def _streams(graph: latgen.Graph, test: BenchSet) -> str:
    decoder, ids = latgen.Decoder(graph, frame_seconds=FRAME_SECONDS), list(test.references)
    endless = _endless(decoder, test)
    offline, blind = test.decode(graph), test.decode(graph, look_ahead=False).best_path().texts
    streamed = (
        decode_in_chunks(decoder, _CHUNK, test.emissions, ids=ids, hotwords=(), on_error=print)
        .best_path()
        .texts
    )
    same = sum(a == b for a, b in zip(streamed, blind, strict=True))
    rows = [
        ["WER: offline, streamed", f"{test.wer(offline):.2f}, {test.wer(streamed):.2f}"],
        ["Utterances with the words of `look_ahead=False`", f"{same} of {len(ids)}"],
    ]
    return pages.table(
        [f"Chunks of {_CHUNK * FRAME_SECONDS:g} s", "Value"],
        [*rows, *_latencies(decoder, test), endless],
    )


def main() -> None:
    args = parse_arguments("streaming", __doc__)
    torch.set_num_threads(1)
    table = _streams(graph_of(args), BenchSet(args.data, "test"))
    pages.publish(args.out / "streaming.md", "streams", table)


if __name__ == "__main__":
    main()
