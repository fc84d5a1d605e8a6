"""Encoder-decoder models other than Whisper."""

import json

import pytest
import torch

import latgen
from latgen.formats.audio.files import read_audio
from latgen.shipped import samples_folder

pytest.importorskip("transformers")
from tests.support.seq2seq_models import MAKERS, WORDS, write_model  # noqa: E402

SAMPLE = samples_folder() / "synthetic.flac"


@pytest.mark.parametrize("kind", MAKERS)
def test_they_give_the_tokens_and_the_scores_of_transformers(kind, tmp_path):
    model, extractor = write_model(kind, tmp_path)
    audio = read_audio(SAMPLE, 16_000)[:32_000]
    inputs = extractor(audio.numpy(), sampling_rate=16_000, return_tensors="pt")
    features = inputs[extractor.model_input_names[0]]
    tokens = model.generate(features, max_new_tokens=8)[0].tolist()
    wanted = "".join(WORDS[x] for x in tokens if x > 3).replace("▁", " ").strip()
    assert len(set(tokens)) > 3

    recognizer = latgen.Recognizer.load(tmp_path, beam=1, max_tokens=8)
    assert recognizer.transcribe(audio, 16_000).text == wanted

    # The cache must follow the hypotheses, so it has to agree with reading each one anew.
    def uncached(tokens, encoded, lengths):
        rows = features.expand(len(tokens), *features.shape[1:])
        logits = model(rows, decoder_input_ids=tokens, use_cache=False).logits
        filters = recognizer.acoustic.network.filters
        return filters.apply(logits[:, -1:], tokens, 1).expand_as(logits)

    recognizer.decoder.beam = 4
    options = dict(start=[0], end=2, suppress=[5, 14], beam=4, max_tokens=8)
    plain = latgen.AttentionDecoder(WORDS, uncached, **options)(torch.zeros(1, 1, 1)).n_best(5)
    found = recognizer.transcribe([audio[:20_000], audio], 16_000)[1]
    assert found.lattice.n_best(5).scores.tolist() == pytest.approx(plain.scores.tolist(), abs=1e-3)
    assert all(0 <= word.start <= word.end <= 2 for word in found.words)


def test_one_that_cannot_run_is_refused_by_name(tmp_path):
    (tmp_path / "config.json").write_text(json.dumps({"model_type": "seamless_m4t_v2"}))
    with pytest.raises(latgen.InputError, match="'seamless_m4t_v2'.*nor an encoder-decoder model"):
        latgen.Recognizer.load(tmp_path)


@pytest.mark.parametrize(
    "files",
    [
        ["onnx/encoder_model.onnx", "onnx/decoder_model_merged.onnx", "config.json"],
        ["base.en-encoder.onnx", "base.en-decoder.int8.onnx", "base.en-tokens.txt"],
    ],
)
def test_an_onnx_export_of_whisper_is_refused_by_name(files, tmp_path):
    (tmp_path / "onnx").mkdir()
    for name in files:
        (tmp_path / name).write_text(json.dumps({"model_type": "whisper"}))
    with pytest.raises(latgen.InputError, match="is an ONNX export of Whisper"):
        latgen.Recognizer.load(tmp_path)
