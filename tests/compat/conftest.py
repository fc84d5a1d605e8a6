from types import SimpleNamespace

import numpy as np
import pyctcdecode
import pytest

from latgen.compat import build_ctcdecoder
from latgen.formats.text.transcripts import read_transcripts

WAV2VEC2 = ["<pad>", "<s>", "</s>", "<unk>", *"|ETAONIHSRDLUMWCFGYPBVK'XJQZ"]


@pytest.fixture(scope="session")
def wav2vec2(shared, bench_lms):
    """Its scores of `dev`, and both decoders. The original is told all of the LM's words."""
    with np.load(shared / "wav2vec2/dev.npz") as archive:
        logits = {name: archive[name].astype(np.float32) for name in list(archive)[::3]}
    references, arpa = read_transcripts(shared / "bench/dev.txt"), str(bench_lms / "small.arpa")
    ours = build_ctcdecoder(WAV2VEC2, arpa)
    return SimpleNamespace(
        labels=WAV2VEC2,
        logits=list(logits.values()),
        references=[references[name] for name in logits],
        ours=ours,
        theirs=pyctcdecode.build_ctcdecoder(WAV2VEC2, arpa, ours._language_model._unigram_set),
    )


@pytest.fixture
def arpa(toy, tmp_path):
    """pyctcdecode wants the suffix, and takes only lines with a back-off weight for words."""
    lines = toy.arpa.read_text().split("\n")
    lines[5:13] = [line if line.count("\t") == 2 else f"{line}\t0" for line in lines[5:13]]
    (tmp_path / "lm.arpa").write_text("\n".join(lines))
    return str(tmp_path / "lm.arpa")
