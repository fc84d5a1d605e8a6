import json
import subprocess
import sys

import huggingface_hub
import numpy as np
import pyctcdecode
import pytest
import torch
import transformers

from latgen import InputError
from latgen.compat import Wav2Vec2ProcessorWithLM, build_ctcdecoder
from tests.compat.test_like_pyctcdecode import arguments
from tests.support.toy import say

Original = getattr(transformers, "Wav2Vec2ProcessorWithLM", None)
needs_original = pytest.mark.skipif(Original is None, reason="transformers has removed the class")

LABELS = ["<pad>", "<s>", "</s>", "<unk>", "|", "a", "b", "c", "t", "s"]
LOGITS = say("cat|at", LABELS, 12).numpy()


def parts(labels, folder):
    (folder / "vocab.json").write_text(json.dumps({name: i for i, name in enumerate(labels)}))
    tokenizer = transformers.Wav2Vec2CTCTokenizer(str(folder / "vocab.json"))
    return transformers.Wav2Vec2FeatureExtractor(), tokenizer


@pytest.fixture
def ours(arpa, tmp_path):
    return Wav2Vec2ProcessorWithLM(*parts(LABELS, tmp_path), build_ctcdecoder(LABELS, arpa, beta=2))


@pytest.fixture
def theirs(arpa, tmp_path):
    return Original(*parts(LABELS, tmp_path), pyctcdecode.build_ctcdecoder(LABELS, arpa, beta=2.0))


@needs_original
@pytest.mark.parametrize("name", ["__init__", "decode", "batch_decode", "from_pretrained"])
def test_takes_the_same_arguments(name):
    assert arguments(getattr(Wav2Vec2ProcessorWithLM, name)) == arguments(getattr(Original, name))


@needs_original
def test_each_loads_what_the_other_saved(ours, theirs, tmp_path):
    ours.save_pretrained(tmp_path / "ours")
    theirs.save_pretrained(tmp_path / "theirs")
    found = Wav2Vec2ProcessorWithLM.from_pretrained(tmp_path / "theirs", alpha=0.7)
    # The original's `from_pretrained` is broken in transformers 5.27, so these are its steps.
    plain = transformers.Wav2Vec2Processor.from_pretrained(tmp_path / "ours")
    decoder = pyctcdecode.BeamSearchDecoderCTC.load_from_dir(str(tmp_path / "ours"))
    decoder.reset_params(alpha=0.7)
    expected = Original(plain.feature_extractor, plain.tokenizer, decoder)
    for file in (tmp_path / "theirs").glob("*.json"):
        assert json.loads(file.read_text()) == json.loads(
            (tmp_path / "ours" / file.name).read_text()
        )
    assert (found.language_model.alpha, found.language_model.beta) == (0.7, 2)
    found, expected = (x.decode(LOGITS, output_word_offsets=True) for x in (found, expected))
    assert list(found) == list(expected) and found[0] == found["text"] == expected.text == "cat at"
    assert found.word_offsets == expected.word_offsets
    assert found.lm_score == pytest.approx(expected.lm_score, abs=0.01)


@needs_original
def test_audio_and_text_are_prepared_alike(ours, theirs):
    audio = [np.random.default_rng(0).normal(size=size) for size in (500, 300)]
    results = []
    for processor in (ours, theirs):
        both = processor(audio, text=["cat", "a"], sampling_rate=16000, padding=True)
        features = [processor(audio=x, sampling_rate=16000).input_values[0] for x in audio]
        labels = [processor(text=text) for text in ("cat", "a")]
        padded = processor.pad([{"input_values": x} for x in features], labels=labels)
        results.append([x[name] for x in (both, padded) for name in ("input_values", "labels")])
    assert all(map(np.array_equal, *results))


def test_a_hub_name_fetches_only_the_decoders_files(ours, tmp_path, monkeypatch):
    """The hub's cache is filled by hand, and the tests are offline."""
    repository, commit = tmp_path / "hub/models--someone--with-lm", "0" * 40
    ours.save_pretrained(repository / "snapshots" / commit)
    transformers.Wav2Vec2Config().save_pretrained(repository / "snapshots" / commit)
    (repository / "refs").mkdir()
    (repository / "refs/v2").write_text(commit)
    download, asked = huggingface_hub.snapshot_download, []

    def noted(name, **options):
        asked.append(options["allow_patterns"])
        return download(name, **options)

    monkeypatch.setattr(huggingface_hub, "snapshot_download", noted)
    options = dict(cache_dir=tmp_path / "hub", revision="v2", local_files_only=True)
    loaded = Wav2Vec2ProcessorWithLM.from_pretrained("someone/with-lm", **options)
    assert loaded.decode(LOGITS) == ours.decode(LOGITS)
    assert (
        type(ours.decoder).load_from_hf_hub("someone/with-lm", **options).decode(LOGITS) == "cat at"
    )
    assert asked == [["alphabet.json", "language_model/*"]] * 2


@needs_original
def test_wav2vec2_in_a_padded_batch(wav2vec2, tmp_path):
    tensors = list(map(torch.from_numpy, wav2vec2.logits[:20]))
    batch = torch.nn.utils.rnn.pad_sequence(tensors, batch_first=True, padding_value=-100)
    own = parts(wav2vec2.labels, tmp_path)
    ours, theirs = Wav2Vec2ProcessorWithLM(*own, wav2vec2.ours), Original(*own, wav2vec2.theirs)
    found = ours.batch_decode(batch, n_best=3, output_word_offsets=True)
    expected = [theirs.decode(x.numpy(), n_best=3, output_word_offsets=True) for x in tensors]
    same = [i for i, x in enumerate(expected) if x.text[0] == found.text[i][0]]
    assert len(same) >= 19
    for i in same:
        assert found.logit_score[i][0] == pytest.approx(expected[i].logit_score[0], abs=0.6)
        assert found.lm_score[i] == sorted(found.lm_score[i], reverse=True)
        for mine, original in zip(
            found.word_offsets[i][0], expected[i].word_offsets[0], strict=True
        ):
            assert mine == pytest.approx(original, abs=2)
    # Only the best spelling of an unknown word is kept, so the rivals are those of known words.
    known = ours.language_model._unigram_set
    rivals = [(x.text[1], found.text[i]) for i, x in enumerate(expected) if x.text[1:]]
    rivals = [(second, texts) for second, texts in rivals if known.issuperset(second.split())]
    assert len(rivals) > 5 and all(second in texts for second, texts in rivals)
    best = ours.batch_decode(batch.numpy())
    assert best.text == [texts[0] for texts in found.text] and best.word_offsets is None


def test_slips_are_explained(ours, tmp_path):
    with pytest.raises(InputError, match="lacks the tokenizer's tokens.*'s'"):
        Wav2Vec2ProcessorWithLM(*parts(LABELS, tmp_path), build_ctcdecoder(LABELS[:-1]))
    with pytest.raises(InputError, match="must come from latgen.compat"):
        Wav2Vec2ProcessorWithLM(*parts(LABELS, tmp_path), pyctcdecode.build_ctcdecoder(LABELS))
    with pytest.raises(InputError, match="for one, call decode"):
        ours.batch_decode(LOGITS)
    with pytest.raises(InputError, match=r"must be \[frames, 10\], not \[1, 6, 10\]"):
        ours.decode(LOGITS[None])


def test_it_imports_none_of_the_originals():
    originals = {"transformers", "pyctcdecode", "kenlm"}
    check = f"import sys, latgen.compat; print({originals} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", check], text=True) == "set()\n"
