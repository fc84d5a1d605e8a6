"""Tiny Parakeet transducers with random weights, beside transformers' own greedy decoding."""

import numpy as np
import pytest
import soundfile
import torch
import transformers

from latgen import Recognizer
from tests.inference.test_transducers import GREEDY
from tests.support import beeps
from tests.support.tokenizers import hugging_face_tokenizer


@torch.no_grad()
def make_lively(model, features):
    """Random weights say one token for ever. After this, the audio and the tokens so far both
    matter, and about half of the steps are blanks."""
    count, blank = model.config.vocab_size, model.config.blank_token_id
    tokens = torch.randint(count, (1, 50))
    for layer, run in [
        (model.encoder_projector, lambda: model.get_audio_features(**features).pooler_output[0]),
        (model.decoder.decoder_projector, lambda: model.decoder(tokens)[0]),
        (
            model.joint.head,
            lambda: model(**features, decoder_input_ids=tokens).logits.flatten(0, 2),
        ),
    ]:
        spread, mean = torch.std_mean(run(), 0)
        layer.weight /= spread[:, None]
        layer.bias.sub_(mean).div_(spread)
    model.joint.head.bias[blank] += 1.5
    model.joint.head.bias[0] = -50  # the padding
    # transformers ignores `max_symbols_per_step` for a TDT, so the duration 0 must not run to that.
    model.joint.head.bias[count : count + 1] -= 1


@pytest.fixture(scope="module", params=["RNNT", "TDT"])
def parakeet(request, tmp_path_factory):
    """Its folder, and a function from samples to the tokens that transformers finds."""
    folder = tmp_path_factory.mktemp("parakeet")
    backend = hugging_face_tokenizer("metaspace")
    blank = backend.get_vocab_size()
    sizes = dict(hidden_size=16, num_hidden_layers=1, num_attention_heads=2, intermediate_size=16)
    config = getattr(transformers, f"Parakeet{request.param}Config")(
        encoder_config=sizes | dict(subsampling_conv_channels=4, initializer_range=0.4),
        vocab_size=blank + 1,
        blank_token_id=blank,
        pad_token_id=0,
        decoder_hidden_size=12,
        max_symbols_per_step={"RNNT": 3, "TDT": 10}[request.param],
    )
    torch.manual_seed(0)
    model = getattr(transformers, f"ParakeetFor{request.param}")(config).eval()
    model.generation_config.decoder_start_token_id = blank
    model.generation_config.suppress_tokens = list(range(blank + 1, model.joint.head.out_features))
    extractor = transformers.ParakeetFeatureExtractor()
    make_lively(model, extractor(noise(48_000), sampling_rate=beeps.RATE, return_tensors="pt"))
    tokenizer = transformers.ParakeetTokenizer(tokenizer_object=backend, pad_token="<blk>")
    for part in (model, extractor, tokenizer):
        part.save_pretrained(folder)

    def own_tokens(samples):
        features = extractor(samples, sampling_rate=beeps.RATE, return_tensors="pt")
        steps = model.generate(**features, max_new_tokens=500).sequences[0, 1:].tolist()
        assert blank in steps and len(steps) < 500
        return tokenizer.convert_ids_to_tokens([x for x in steps if x != blank])

    return folder, own_tokens


def noise(length):
    rng = np.random.default_rng(length)
    loudness = rng.random(length // 800 + 1).repeat(800)[:length] ** 3
    return (0.3 * loudness * rng.normal(size=length)).astype(np.float32)


@pytest.fixture(scope="module")
def greedy(parakeet):
    return Recognizer.load(parakeet[0], **GREEDY)


@pytest.mark.parametrize("length", [64_000, 81_234])  # the first ends in a frame of padding
def test_a_greedy_setting_gives_transformers_tokens(parakeet, greedy, length):
    samples = noise(length)
    alignment = greedy.transcribe(samples, beeps.RATE).lattice.alignment
    found = [alignment.tokens[token] for token in alignment.spans[:, 0].tolist()]
    assert found == parakeet[1](samples)
    assert len(set(found)) > 3


def test_a_beam_search_is_quiet_and_the_same_from_a_saved_model(parakeet, run, tmp_path):
    soundfile.write(tmp_path / "x.wav", noise(32_000), beeps.RATE)
    command = "transcribe", tmp_path / "x.wav", "--model"
    first = run(*command, parakeet[0], "--save-model", tmp_path / "saved")
    assert first.status == 0 and first.out.split()[1:], first.err
    assert all(line.startswith("latgen: ") for line in first.err.splitlines())
    assert run(*command, tmp_path / "saved").out == first.out
