"""Measures Whisper in latgen, beside faster-whisper. It needs `pip install faster-whisper`."""

import argparse
import tempfile
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import latgen
from benchmarks.alignment import synthesize
from benchmarks.pages import RESULTS, machine, publish, table
from benchmarks.whisper_long import transcribe_as_one
from benchmarks.whisper_sets import RATE, Scored, Speech, with_stored_encoder
from latgen.metrics.comparison import errors_in, paired_bootstrap
from latgen.text.plain_words import plain_words

BASE = "openai/whisper-base"
_SIZES = {"tiny": 14, "small": 27}  # with the step through the set


def faster_whisper(cache: Path, model: str) -> Callable[[Sequence[Tensor]], list[str]]:
    from ctranslate2.converters import TransformersConverter
    from faster_whisper import WhisperModel

    folder = cache / f"ct2-{Path(model).name}"
    if not folder.exists():
        files = ["tokenizer.json", "preprocessor_config.json"]
        converter = TransformersConverter(model, copy_files=files)
        converter.convert(str(folder), quantization="int8")
    peer = WhisperModel(str(folder), compute_type="int8", cpu_threads=1)

    def transcribe(samples: Tensor) -> str:
        segments, _ = peer.transcribe(samples.numpy(), beam_size=5, language="en")
        return "".join(segment.text for segment in segments)

    return lambda audio: list(map(transcribe, audio))


def in_turns(
    works: Sequence[Callable[[Sequence[Tensor]], list]], audio: Sequence[Tensor], turn: int
) -> tuple[list[float], list[list]]:
    """Each one's CPU seconds and results. They take turns of so many utterances, so that a change
    in the machine's speed falls on all."""
    seconds, heard = [0.0] * len(works), [[] for _ in works]
    for work in works:
        work(audio[:1])
    for first in range(0, len(audio), turn):
        for i, work in enumerate(works):
            started = time.process_time()
            heard[i] += work(audio[first : first + turn])
            seconds[i] += time.process_time() - started
    return seconds, heard


def difference(first: Scored, second: Scored) -> str:
    return str(paired_bootstrap(*(list(map(errors_in, x.steps)) for x in (first, second))))


def beside_the_peer(cache: Path, model: str, speech: Speech) -> list[str]:
    peer, recognizer = faster_whisper(cache, model), latgen.Recognizer.load(model, language="en")
    works = [peer, partial(recognizer.transcribe, sample_rate=RATE)]
    seconds, heard = in_turns(works, speech.audio, turn=75)
    theirs, ours = map(speech.score, heard)
    return [
        f"`{Path(model).name}`",
        f"{len(speech.audio)}",
        f"{theirs.wer:.2f}",
        f"{ours.wer:.2f}",
        difference(theirs, ours),
        *(f"{x:.0f}" for x in seconds),
        f"{seconds[1] / seconds[0]:.2f}",
    ]


_PEER_HEADER = ["Model", "Utterances", "faster-whisper's WER", "latgen's WER", "Difference, at 95%"]
_PEER_HEADER += ["faster-whisper's CPU seconds", "latgen's", "Ratio"]


def measure_speed(data: Path, cache: Path) -> list[str]:
    row = beside_the_peer(cache, BASE, Speech(data, "librispeech/test"))
    packages = "torch", "faster-whisper", "ctranslate2"
    return [table(_PEER_HEADER, [row]), f"The machine has {machine(*packages)}."]


def measure_sizes(data: Path, cache: Path) -> list[str]:
    rows = [
        beside_the_peer(cache, f"openai/whisper-{size}", Speech(data, "librispeech/test", step))
        for size, step in _SIZES.items()
    ]
    return [table(_PEER_HEADER, rows)]


def measure_vocabulary(data: Path, cache: Path) -> list[str]:
    speech, plain = Speech(data, "librispeech/test"), with_stored_encoder(cache, BASE)
    halves = [Speech(data, "librispeech/test", 2, first) for first in (0, 1)]
    runs = {
        "No flag": (plain, 0),
        "1,000 hotwords": (plain, 1000),
        "10,000 hotwords": (plain, 10_000),
        "AN4's text": (with_stored_encoder(cache, BASE, text=data / "an4" / "text.txt"), 0),
    }
    rows = []
    for name, (recognizer, count) in runs.items():
        heard = [None] * len(speech.audio)
        for half in halves:
            hotwords = half.hotwords(count) if count else None
            heard[half.first :: 2] = recognizer.transcribe(half.audio, RATE, hotwords=hotwords)
        scored = speech.score(heard)
        errors = (scored.errors(on_rare=x) for x in (True, False))
        figures = f"{speech.oracle(heard):.2f}", f"{scored.nce:.2f}"
        rows.append([name, f"{scored.wer:.2f}", *map(str, errors), *figures])
        print(*rows[-1], flush=True)
    header = ["LibriSpeech with", "WER", "Errors on rare words", "On the others", "Oracle WER"]
    spoken = " and ".join(str(len(half.rare_words)) for half in halves)
    method = f"Each half of the set has its own list, with its {spoken} rare words in it."
    return [method, table([*header, "NCE"], rows)]


def measure_hotword_time(data: Path, cache: Path) -> list[str]:
    speech = Speech(data, "librispeech/test", 7)
    recognizer = latgen.Recognizer.load(BASE, language="en")
    lists = None, speech.hotwords(1000), speech.hotwords(10_000)
    works = [partial(recognizer.transcribe, sample_rate=RATE, hotwords=x) for x in lists]
    (none, short, long), _ = in_turns(works, speech.audio, turn=16)
    return [
        f"On {len(speech.audio)} of the utterances, with the encoder, 1,000 hotwords take"
        f" {short / none:.2f} times the CPU time of none, and 10,000 take {long / none:.2f} times."
    ]


def measure_an4(data: Path, cache: Path) -> list[str]:
    speech, text = Speech(data, "an4/test"), data / "an4" / "text.txt"
    runs = {
        "No text": {},
        "The text's end as `--prompt`": {
            "prompt": ". ".join(text.read_text().lower().splitlines())
        },
        "`--text`": {"text": text},
    }
    rows = []
    for name, options in runs.items():
        recognizer = with_stored_encoder(cache, BASE, language="en", **options)
        scored = speech.score(recognizer.transcribe(speech.audio, RATE))
        rows.append([name, f"{scored.wer:.2f}", f"{scored.nce:.2f}"])
    return [table(["AN4 with", "WER", "NCE"], rows)]


def measure_times(data: Path, cache: Path) -> list[str]:
    texts = [" ".join(words) for words in Speech(data, "librispeech/test").references]
    with tempfile.TemporaryDirectory() as folder:
        utterances = synthesize(texts, 60, Path(folder))
        heard = with_stored_encoder(cache, BASE, language="en").transcribe(
            [x.path for x in utterances]
        )
    errors = [
        abs(np.array([(word.start, word.end) for word in own.words]) - utterance.times)
        for utterance, own in zip(utterances, heard, strict=True)
        if len(own.words) == len(plain_words(own.text)) == len(utterance.times)
    ]
    every = (1000 * np.concatenate(errors)).round()
    return [
        f"{len(errors)} of {len(utterances)} sentences were heard with the right number of words."
        f" The starts and ends of their {len(every):,} words have a median error of"
        f" {np.median(every):.0f} ms, a mean of {every.mean():.0f} ms and a 90th percentile of"
        f" {np.percentile(every, 90):.0f} ms."
    ]


def measure_long(data: Path, cache: Path) -> list[str]:
    speech, rows = Speech(data, "librispeech/test"), []
    for count in (len(speech.files) // 4, len(speech.files)):
        run = transcribe_as_one(speech, count, BASE)
        figures = f"{run.wer:.2f}", f"{run.words_in_gaps}", f"{run.peak_megabytes:,.0f}"
        rows.append([f"{count}", f"{run.minutes:.0f}", f"{run.gap_minutes:.0f}", *figures])
    header = ["Utterances", "Minutes", "Of those, gaps", "WER", "Words in the gaps", "Peak MB"]
    return [table(header, rows)]


SECTIONS = {
    "long": measure_long,  # first, while this process is small
    "speed": measure_speed,
    "sizes": measure_sizes,
    "vocabulary": measure_vocabulary,
    "hotword-time": measure_hotword_time,
    "an4": measure_an4,
    "times": measure_times,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.whisper", description=__doc__)
    parser.add_argument("data", type=Path, help="the folder with librispeech/, an4/ and bench/")
    parser.add_argument("--only", choices=SECTIONS, nargs="+", default=list(SECTIONS))
    parser.add_argument("--cache", type=Path, default=Path.home() / ".cache" / "latgen-benchmarks")
    parser.add_argument("--out", type=Path, default=RESULTS)
    args = parser.parse_args()
    torch.set_num_threads(1)
    for name in args.only:
        publish(args.out / "whisper.md", name, *SECTIONS[name](args.data, args.cache))


if __name__ == "__main__":
    main()
