"""Adapting to a text, and hotwords, through the `Recognizer` with its default settings."""

import argparse
import math
import os
import random
import subprocess
import sys
import tempfile
import time
import zlib
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import torch

import latgen
from benchmarks import pages
from benchmarks.keywords import evenly
from latgen.evaluation.labelled_speech import Utterance, read_set
from latgen.formats.audio.sources import list_sources
from latgen.metrics.comparison import paired_bootstrap
from latgen.metrics.word_errors import count_errors
from latgen.vocabulary.lexicon import ordinary_words

_SPOKEN, _HOTWORDS, _SHORTEST = 100, 1000, 5
_SHORT_HOTWORDS = ["AI", "API", "UI", "SQL", "AWS", "Ken", "Ann", "Al", "Ed", "Bo"]
_RARE = math.log(1e-5)
_PAGE_WORDS = 500
_ROUNDS = 3

Heard = list[list[str]]


class Model:
    """Recognizers of one acoustic model, which reads each piece of audio only once."""

    def __init__(self, name: Path | None) -> None:
        self._name, self._outputs = name, dict[int, torch.Tensor]()

    def load(self, **flags: Any) -> latgen.Recognizer:
        recognizer = latgen.Recognizer.load(self._name, **flags)
        forward = recognizer.acoustic.forward

        def remembering(waveforms: Sequence[torch.Tensor]) -> list[torch.Tensor]:
            keys = [zlib.crc32(x.numpy().tobytes()) + (len(x) << 32) for x in waveforms]
            new = {
                key: x for key, x in zip(keys, waveforms, strict=True) if key not in self._outputs
            }
            if new:
                self._outputs.update(zip(new, forward(list(new.values())), strict=True))
            return [self._outputs[key] for key in keys]

        recognizer.acoustic.forward = remembering
        return recognizer


def _hear(recognizer: latgen.Recognizer, speech: list[Utterance], hotwords: Any = None) -> Heard:
    paths = [utterance.source.origin for utterance in speech]
    return [x.text.lower().split() for x in recognizer.transcribe(paths, hotwords=hotwords)]


def _said(speech: list[Utterance]) -> Heard:
    return [[word.lower() for word in utterance.words] for utterance in speech]


def _wer_row(name: str, speech: list[Utterance], before: Heard, after: Heard) -> list[str]:
    said = _said(speech)
    counts = [
        [count_errors({"": a}, {"": b}) for a, b in zip(said, heard, strict=True)]
        for heard in (before, after)
    ]
    rates = [100 * sum(x.errors for x in own) / sum(map(len, said)) for own in counts]
    row = [name, *(f"{rate:.2f}" for rate in rates), str(paired_bootstrap(*counts))]
    print(*row, flush=True)
    return row


def _found(speech: list[Utterance], heard: Heard, wanted: Iterable[str]) -> Counter[str]:
    """How often each wanted word is in both an utterance's reference and its transcript."""
    pairs = zip(_said(speech), heard, strict=True)
    both = sum((Counter(said) & Counter(words) for said, words in pairs), Counter())
    return Counter({word: both[word] for word in wanted if both[word]})


def _an4(data: Path) -> list[Utterance]:
    lines = map(str.split, (data / "an4/test.txt").read_text().splitlines())
    said = {name: words for name, *words in lines}
    return [Utterance(x, 0.0, x.id, said[x.id]) for x in list_sources(data / "an4/test", None)]


def _domain(name: str, model: Model, data: Path, general: list[Utterance]) -> list[list[str]]:
    plain, adapted = model.load(), model.load(text=data / "an4/text.txt")
    sets = {"AN4 `test`": _an4(data), "LibriSpeech `test`": general}
    return [
        _wer_row(f"{name}, AN4's text: WER on {title}", x, _hear(plain, x), _hear(adapted, x))
        for title, x in sets.items()
    ]


def _chapters(model: Model, speech: list[Utterance], before: Heard, text: Path) -> list[list[str]]:
    chapters: dict[str, list[int]] = {}
    for i in sorted(range(len(speech)), key=lambda i: speech[i].source.id):
        chapters.setdefault(speech[i].source.id.rsplit("-", 1)[0], []).append(i)
    read = [speech[i] for own in chapters.values() for i in own[: len(own) // 2]]
    places = [i for own in chapters.values() for i in own[len(own) // 2 :]]
    rest, before = [speech[i] for i in places], [before[i] for i in places]
    text.write_text("".join(f"{' '.join(words)}\n" for words in _said(read)))
    after, lm = _hear(model.load(text=text), rest), model.load(rescore=False).decoder.graph.lm
    unigrams = dict(zip(lm.words, lm.unigrams.tolist(), strict=True))
    names = {x for words in _said(read) for x in words if unigrams.get(x, -math.inf) < _RARE}
    spoken, *found = (_found(rest, x, names).total() for x in (_said(rest), before, after))
    return [
        _wer_row("Shipped model, half of each chapter: WER", rest, before, after),
        [f"The same: names recognized, of {spoken}", *map(str, found), ""],
    ]


def _hotwords(model: Model, speech: list[Utterance], before: Heard) -> list[list[str]]:
    recognizer, said = model.load(), {word for words in _said(speech) for word in words}
    unheard = said - {word for words in before for word in words}
    missed = evenly((word for word in unheard if len(word) >= _SHORTEST), _SPOKEN)
    listed = ordinary_words(recognizer.decoder.graph.words)
    others = [word for word in listed if word not in said and len(word) >= _SHORTEST]
    after = _hear(recognizer, speech, missed + random.Random(0).sample(others, _HOTWORDS - _SPOKEN))
    short = _hear(recognizer, speech, _SHORT_HOTWORDS)
    recovered = len(_found(speech, after, missed))
    return [
        _wer_row(f"Shipped model, {_HOTWORDS:,} hotwords: WER", speech, before, after),
        [f"The same: missed words recovered, of {len(missed)}", "0", str(recovered), ""],
        _wer_row("Shipped model, ten short hotwords: WER", speech, before, short),
    ]


def _times(speech: list[Utterance], text: Path) -> str:
    """Whole commands, each with a page that the cache has not seen and then again."""
    words = [word for said in _said(speech) for word in said]
    command = [sys.executable, "-m", "latgen", "transcribe", "samples/synthetic.flac"]
    seconds: list[list[float]] = [[], [], []]
    for turn in range(_ROUNDS + 1):  # the first turn compiles the loops
        page = words[turn * _PAGE_WORDS : (turn + 1) * _PAGE_WORDS]
        text.write_text("".join(f"{' '.join(page[i : i + 20])}. " for i in range(0, len(page), 20)))
        for own, flags in zip(seconds, ([], ["--text", text], ["--text", text]), strict=True):
            started = time.perf_counter()
            subprocess.run([*command, *flags], check=True, capture_output=True)
            own.append(time.perf_counter() - started)
    plain, first, cached = (sorted(own[1:])[_ROUNDS // 2] for own in seconds)
    return (
        f"A page of {_PAGE_WORDS} words adds {first - plain:.1f} s to `latgen transcribe` with the"
        f" shipped model, and {cached - plain:.1f} s once cached, on {pages.machine('torch')}."
    )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.adaptation", description=__doc__)
    parser.add_argument("data", type=Path, help="the folder with an4, librispeech and zipformer")
    parts = ["shipped", "zipformer", "times"]
    parser.add_argument("--only", choices=parts, nargs="+", default=parts)
    parser.add_argument("--out", type=Path, default=pages.RESULTS)
    args = parser.parse_args()
    page, speech = args.out / "vocabulary.md", read_set(args.data / "librispeech/test")
    header = ["Measure", "Without", "With", "Difference, with its 95% interval"]
    with tempfile.TemporaryDirectory() as folder:
        text = Path(folder, "text.txt")
        if "shipped" in args.only:
            model = Model(None)
            rows = _domain("Shipped model", model, args.data, speech)
            before = _hear(model.load(), speech)
            rows += _chapters(model, speech, before, text) + _hotwords(model, speech, before)
            pages.publish(page, "shipped", pages.table(header, rows))
        if "zipformer" in args.only:
            rows = _domain("Zipformer", Model(args.data / "zipformer"), args.data, speech)
            pages.publish(page, "zipformer", pages.table(header, rows))
        if "times" in args.only:
            os.environ["LATGEN_CACHE"] = folder
            pages.publish(page, "times", _times(speech, text))


if __name__ == "__main__":
    main()
