"""Causal LMs whose layers keep something other than keys and values."""

import pytest
import torch

from latgen import InputError, load_lm
from tests.lm.test_neural import tiny_tokenizer

transformers = pytest.importorskip("transformers")

ATTENTION = dict(num_attention_heads=4, num_key_value_heads=2, intermediate_size=32)
SIZES = {
    "lfm2": ATTENTION | dict(layer_types=["conv", "full_attention"]),
    "mamba": dict(state_size=4),
    # Each of its layers has both attention and a recurrent state.
    "falcon_h1": ATTENTION
    | dict(mamba_n_heads=4, mamba_d_head=8, mamba_d_ssm=32, mamba_d_state=4, mamba_chunk_size=4),
    "openai-gpt": dict(num_attention_heads=4),  # which has no cache, and does not run in bfloat16
}
TEXTS = [["the", "cats", "sat"], ["né"], [], ["sat", "sat", "the", "cat", "a"], ["the", "b"]]


def save_tiny(kind, folder, **sizes):
    tokenizer = tiny_tokenizer("a b c the cat sat", 262)
    sizes |= dict(vocab_size=len(tokenizer), hidden_size=16, num_hidden_layers=2)
    config = transformers.AutoConfig.for_model(kind, initializer_range=0.3, **sizes)
    torch.manual_seed(0)
    model = transformers.AutoModelForCausalLM.from_config(config).eval()
    model.save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    return model, tokenizer


@pytest.fixture(scope="module", params=SIZES)
def hybrid(request, tmp_path_factory):
    """The LM, and the model's own scores of the whole sentences."""
    folder = tmp_path_factory.mktemp("hybrid")
    model, tokenizer = save_tiny(request.param, folder, **SIZES[request.param])

    def whole(words):
        ids = torch.tensor([[0, *tokenizer("".join(f" {x}" for x in words))["input_ids"], 0]])
        scores = model(ids[:, :-1], use_cache=False).logits.log_softmax(2)
        return scores.gather(2, ids[:, 1:, None]).sum().item()

    return load_lm(folder), [whole(words) for words in TEXTS]


@pytest.mark.parametrize("max_bytes", [None, 1])
def test_scores_equal_the_models_own(hybrid, max_bytes):
    lm, expected = hybrid
    lm.reset(max_bytes)
    assert lm.score_sentences(TEXTS).tolist() == pytest.approx(expected, abs=1e-3)


def test_on_a_device_and_in_bfloat16(hybrid, device):
    lm, expected = hybrid
    assert lm.to(device).score_sentences(TEXTS).tolist() == pytest.approx(expected, abs=1e-3)
    lm.reset()
    with torch.autocast("cpu", torch.bfloat16):
        assert lm.score_sentences(TEXTS).tolist() == pytest.approx(expected, rel=0.03)


def test_a_masked_lm_is_refused(tmp_path):
    save_tiny("bert", tmp_path, **ATTENTION)
    with pytest.raises(InputError, match="this bert model looks at later words"):
        load_lm(tmp_path)
