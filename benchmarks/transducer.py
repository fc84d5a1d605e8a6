"""A Zipformer transducer from audio to words, beside sherpa-onnx, on one thread."""

import argparse
import random
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import sherpa_onnx
import torch

import latgen
from benchmarks import pages
from benchmarks.bench_sets import timed
from latgen.acoustic.long_audio import score_recordings
from latgen.consensus.confidences import with_confidences
from latgen.evaluation import tuning
from latgen.evaluation.labelled_speech import read_set
from latgen.families.family import ModelSource
from latgen.formats.audio.sources import list_sources
from latgen.formats.text.transcripts import read_transcripts
from latgen.inference.recognizer import recognizer_of
from latgen.loading.models import GraphFlags, load_model
from latgen.metrics.alignment import Token, align
from latgen.metrics.confidences import Judged
from latgen.metrics.word_errors import count_errors

_RATE, _TAIL_SECONDS, _BATCH = 16_000, 0.8, 64
_CPU = torch.device("cpu")
_MISSED, _HOTWORDS, _MANY_PHRASES = 100, 1000, 20_000
_GREEDY = dict(max_active=1, lattice_beam=0, sum_alignments=False)


class Speech:
    """A set's audio in memory, and the encoder's output, which is kept in the cache."""

    def __init__(self, path: Path, model: Any, cache: Path) -> None:
        if path.with_suffix(".txt").exists():  # AN4's transcripts lie beside its folder
            said, sources = read_transcripts(path.with_suffix(".txt")), list_sources(path, None)
        else:
            utterances = read_set(path)
            said = {x.source.id: x.words for x in utterances}
            sources = [x.source for x in utterances]
        self.references = {x.id: said[x.id] for x in sources}
        self.audio = [x.load(_RATE) for x in sources]
        stored = cache / f"zipformer-frames-{path.parent.name}-{path.name}.npz"
        if not stored.exists():
            frames = [x.half().numpy() for x in score_recordings(model, self.audio, _CPU)]
            np.savez(stored, **dict(zip(self.references, frames, strict=True)))
        with np.load(stored) as archive:
            self.frames = [torch.from_numpy(archive[name]).float() for name in self.references]

    def search(self, decoder: Any, **arguments: Any) -> latgen.Lattice:
        return decoder(self.frames, ids=list(self.references), **arguments)

    def wer(self, texts: Sequence[str]) -> str:
        heard = dict(zip(self.references, map(str.split, texts), strict=True))
        return f"{count_errors(self.references, heard).percent:.2f}"


def _sherpa(folder: Path, **options: Any) -> Callable[[Sequence[torch.Tensor]], list[str]]:
    files = {x.name.split(".")[0]: str(x) for x in folder.iterdir()}
    recognizer = sherpa_onnx.OnlineRecognizer.from_transducer(**files, num_threads=1, **options)

    def transcribe(samples: torch.Tensor) -> str:
        stream = recognizer.create_stream()
        stream.accept_waveform(_RATE, np.pad(samples.numpy(), (0, round(_TAIL_SECONDS * _RATE))))
        stream.input_finished()
        while recognizer.is_ready(stream):
            recognizer.decode_stream(stream)
        return recognizer.get_result(stream)

    return lambda batch: [transcribe(samples) for samples in batch]


def _race(systems: dict[str, Callable], audio: list[torch.Tensor]) -> dict[str, tuple[float, list]]:
    """Each system's CPU seconds and results, interleaved batch by batch."""
    seconds, results = dict.fromkeys(systems, 0.0), {name: [] for name in systems}
    for first in range(0, len(audio), _BATCH):
        for name, transcribe in systems.items():
            started = time.process_time()
            results[name] += transcribe(audio[first : first + _BATCH])
            seconds[name] += time.process_time() - started
    return {name: (seconds[name], results[name]) for name in systems}


def _nce(lattice: latgen.Lattice, speech: Speech, calibration: latgen.Calibration) -> str:
    network = latgen.confusion_network(lattice, posterior_scale=calibration.posterior_scale)
    best = lattice.best_path()
    sentences = with_confidences(network.along(best), best, calibration)
    steps = []
    for said, words in zip(speech.references.values(), sentences, strict=True):
        heard = [Token(word.text, confidence=word.confidence) for word in words]
        steps += align(list(map(Token, said)), heard, str.casefold)
    return f"{Judged.of(steps).normalized_cross_entropy:.3f}"


def _accuracy(args: argparse.Namespace, sets: dict[str, Speech], bundles: list) -> list[str]:
    """The table of WERs, and that of the other measures."""
    dev, test, an4 = sets["dev"], sets["test"], sets["an4"]
    plain, with_lm = (recognizer_of(bundle).decoder for bundle in bundles)
    greedy = recognizer_of(bundles[0], **_GREEDY).decoder
    lattices = {x: (test.search(x), an4.search(x)) for x in (greedy, plain, with_lm)}
    texts = {x: [own.best_path().texts for own in pair] for x, pair in lattices.items()}

    lstm, on_dev = latgen.Rescorer(latgen.load_lm("default")), dev.search(with_lm)
    scales = tuning.tune_rescorer(lstm, on_dev, dev.references).scales
    rescored = [lstm(x.with_scales(**vars(scales))).best_path().texts for x in lattices[with_lm]]
    calibration = tuning.calibrate(on_dev, dev.references)

    started = time.process_time()
    recognizer = latgen.Recognizer.load(args.model, lm=args.cache / "large.arpa")
    loading = time.process_time() - started
    peers = {
        "sherpa-onnx, greedy": _sherpa(args.model),
        "sherpa-onnx, beam 4": _sherpa(args.model, decoding_method="modified_beam_search"),
    }
    ours = {"latgen": lambda batch: [x.text for x in recognizer.transcribe(batch, _RATE)]}
    raced = _race(peers | ours, test.audio)
    rows = [
        [name, test.wer(raced[name][1]), an4.wer(peer(an4.audio)), f"{raced[name][0]:.0f}"]
        for name, peer in peers.items()
    ]
    seconds, whole = raced["latgen"]
    rows += [
        ["latgen, greedy", test.wer(texts[greedy][0]), an4.wer(texts[greedy][1]), ""],
        ["latgen, no LM", test.wer(texts[plain][0]), an4.wer(texts[plain][1]), ""],
        [
            "latgen, `large.arpa`",
            test.wer(whole),
            an4.wer(texts[with_lm][1]),
            f"{loading + seconds:.0f}",
        ],
        ["and the shipped LSTM", test.wer(rescored[0]), an4.wer(rescored[1]), ""],
    ]
    pairs = zip(texts[greedy][0], raced["sherpa-onnx, greedy"][1], strict=True)
    same = sum(ours.split() == theirs.split() for ours, theirs in pairs)
    empty = sum(not text for x in (plain, with_lm) for own in texts[x] for text in own)
    others = [
        ["Utterances with sherpa-onnx's greedy words", f"{same} of {len(test.audio)}"],
        ["NCE with `large.arpa`, calibrated on dev", _nce(lattices[with_lm][0], test, calibration)],
        ["Utterances of both sets that come out empty, with or without the LM", str(empty)],
    ]
    header = ["System", "WER on `librispeech/test`", "On `an4/test`", "CPU seconds for the first"]
    return [pages.table(header, rows), pages.table(["Measure", "Value"], others)]


def _hotwords(args: argparse.Namespace, test: Speech, bundles: list) -> list[str]:
    """The hotwords are spoken words that no system gives without them, and unspoken words."""
    decoders = {
        "no LM": recognizer_of(bundles[0]).decoder,
        "`large.arpa`": recognizer_of(bundles[1]).decoder,
    }
    before = {name: test.search(x).best_path().texts for name, x in decoders.items()}
    given = {word for texts in before.values() for text in texts for word in text.upper().split()}
    spoken = {word for words in test.references.values() for word in words}
    rng, known = random.Random(0), [x for x in bundles[1].graph.words if x.isalpha() and len(x) > 4]
    missed = rng.sample(sorted(x for x in spoken - given if len(x) > 4 and x.isalpha()), _MISSED)
    unspoken = sorted(set(known) - spoken)
    hotwords = missed + rng.sample(unspoken, _HOTWORDS - _MISSED)
    many = hotwords + [" ".join(rng.sample(unspoken, 2)) for _ in range(_MANY_PHRASES - _HOTWORDS)]

    def row(name: str, texts: list[str], base: str = "", times: str = "") -> list[str]:
        pairs = zip(test.references.values(), texts, strict=True)
        found = {word for said, text in pairs for word in set(said) & set(text.upper().split())}
        return [name, str(len(found & set(missed))), base, test.wer(texts), times]

    rows = []
    for name, decoder in decoders.items():
        seconds = []
        for phrases in (many, hotwords):
            decoder([], hotwords=phrases)
            took, lattice = timed(lambda x=decoder, own=phrases: test.search(x, hotwords=own))
            seconds.append(took)
        times = f"{seconds[0] / seconds[1]:.2f}"
        rows.append(
            row(f"latgen, {name}", lattice.best_path().texts, test.wer(before[name]), times)
        )

    tokens = bundles[0].graph.tokens
    vocabulary = args.cache / "zipformer.vocab"  # with no bpe.model, a piece costs by its rank
    vocabulary.write_text(
        "".join(f"{x}\t{-np.log(i + 1) - 3}\n" for i, x in enumerate(tokens.names))
    )
    (args.cache / "hotwords.txt").write_text("".join(f"{word}\n" for word in hotwords))
    peer = _sherpa(
        args.model,
        decoding_method="modified_beam_search",
        hotwords_file=str(args.cache / "hotwords.txt"),
        modeling_unit="bpe",
        bpe_vocab=str(vocabulary),
    )
    rows.append(row("sherpa-onnx, beam 4", peer(test.audio), "above"))
    header = ["With 1,000 hotwords", "Of 100 missed, recovered", "WER before", "After"]
    return [pages.table([*header, "The search's time with 20,000 phrases, against that"], rows)]


@torch.no_grad()
def main() -> None:
    parser = pages.make_parser("transducer", __doc__)
    parser.add_argument("--only", choices=("accuracy", "hotwords"))
    args = parser.parse_args()
    torch.set_num_threads(1)
    shared = args.data.parent
    args.model, arpa = shared / "zipformer", args.cache / "large.arpa"
    if not arpa.exists():
        subprocess.run([sys.executable, args.data / "make-lm", args.cache], check=True)
    bundles = [load_model(ModelSource(str(args.model)), GraphFlags(lm)) for lm in (None, arpa)]
    paths = {"dev": "librispeech/dev", "test": "librispeech/test", "an4": "an4/test"}
    sets = {name: Speech(shared / x, bundles[0].model, args.cache) for name, x in paths.items()}
    page = args.out / "transducers.md"
    if args.only != "hotwords":
        caption = f"On one of {pages.machine('onnxruntime', 'sherpa-onnx')}."
        pages.publish(page, "accuracy", caption, *_accuracy(args, sets, bundles))
    if args.only != "accuracy":
        pages.publish(page, "hotwords", *_hotwords(args, sets["test"], bundles))


if __name__ == "__main__":
    main()
