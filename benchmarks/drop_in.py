"""latgen's stand-in for pyctcdecode beside the original, on wav2vec2's stored scores."""

import json
from functools import partial
from pathlib import Path

import numpy as np
import pyctcdecode
import torch

from benchmarks.bench_sets import graph_of, parse_arguments, timed
from benchmarks.pages import machine, publish, table
from latgen.compat import build_ctcdecoder
from latgen.formats.text.transcripts import read_transcripts
from latgen.metrics.comparison import paired_bootstrap
from latgen.metrics.word_errors import count_errors


def main() -> None:
    args = parse_arguments(
        "drop_in", __doc__, lambda x: x.add_argument("vocab", type=Path, help="its vocab.json")
    )
    torch.set_num_threads(1)
    ids = json.loads(args.vocab.read_text())
    labels, arpa = sorted(ids, key=ids.get), str(args.cache / "small.arpa")
    words = graph_of(args, "small").words
    decoders = {
        "The stand-in": build_ctcdecoder(labels, arpa),
        "pyctcdecode, given `unigrams`": pyctcdecode.build_ctcdecoder(labels, arpa, words),
        "pyctcdecode": pyctcdecode.build_ctcdecoder(labels, arpa),
    }
    rows = []
    for subset in ("dev", "test"):
        references = read_transcripts(args.data / f"{subset}.txt")
        with np.load(args.data.parent / "wav2vec2" / f"{subset}.npz") as archive:
            logits = [archive[name].astype(np.float32) for name in references]
        ours = None
        for name, decoder in decoders.items():
            decoder.decode(logits[0])
            seconds, texts = timed(partial(decoder.decode_batch, None, logits))
            pairs = zip(references.values(), texts, strict=True)
            counts = [count_errors({"": said}, {"": text.split()}) for said, text in pairs]
            wer = 100 * sum(x.errors for x in counts) / sum(x.words for x in counts)
            difference = str(paired_bootstrap(counts, ours)) if ours else ""
            rows.append([f"`{subset}`", name, f"{wer:.2f}", difference, f"{seconds:.1f}"])
            ours = ours or counts
    header = ["Set", "Decoder", "WER", "The stand-in's less this, with a 95% interval", "Seconds"]
    note = f"Measured with one thread, on {machine('pyctcdecode', 'torch')}."
    publish(args.out / "drop-in.md", "stand-in", table(header, rows), note)


if __name__ == "__main__":
    main()
