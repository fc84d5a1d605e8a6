"""The LSTM, its classes and its training, interpolation, and Hugging Face models."""

import copy
import itertools
import json
import math
import pickle
import random
import subprocess
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from hypothesis import given

from latgen import HuggingFaceLM, InputError, Interpolated, Rescorer, load_lm, storage
from latgen.lm.classes import exchange_classes
from latgen.lm.lstm_steps import FloatSteps
from latgen.lm.scorer import score_prefixes
from latgen.training.run import Run
from tests.support.automata import random_lattice, scored_paths
from tests.support.reference import seeds
from tests.support.scorers import Whimsical, random_lstm


def sentences(seed, words="abc"):
    rng = random.Random(seed)
    return [rng.choices(words, k=rng.randint(0, 7)) for _ in range(12)]


@given(seeds)
def test_the_exchange_ends_where_no_move_helps(seed):
    rng = np.random.default_rng(seed)
    text = np.r_[np.arange(8), rng.integers(0, 8, 60) // rng.integers(1, 3, 60)]

    def likelihood(classes):
        pairs = Counter(zip(classes[text[:-1]], classes[text[1:]], strict=True))
        sides = (Counter(classes[part]) for part in (text[:-1], text[1:]))
        return sum(
            sign * n * math.log(n)
            for sign, counts in zip((1, -1, -1), (pairs, *sides), strict=True)
            for n in counts.values()
        )

    classes = exchange_classes(text, 8, 3, passes=99)
    assert set(classes) == {0, 1, 2}
    for word, target in itertools.product(range(8), range(3)):
        moved = np.where(np.arange(8) == word, target, classes)
        assert len(set(moved)) < 3 or likelihood(moved) <= likelihood(classes) + 1e-5


@pytest.mark.parametrize("layers", [1, 2])
@pytest.mark.parametrize("max_bytes", [None, 1])
def test_steps_equal_torchs_lstm_whatever_the_pool(device, layers, max_bytes):
    lm, texts = random_lstm(layers).to(device), sentences(1) * 2 + sentences(2)
    expected = [lm.network(lm.word_ids(["</s>", *x, "</s>"])[:, None]).sum().item() for x in texts]
    lm.reset(max_bytes)
    lm.score_sentences(sentences(3))
    assert lm.score_sentences(texts).tolist() == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("has_instructions", [True, False])
@pytest.mark.parametrize("name", ["default", "two layers"])
def test_products_of_bytes_equal_those_of_floats(tmp_path, monkeypatch, has_instructions, name):
    if not has_instructions:
        monkeypatch.setattr("latgen.lm.lstm.is_quick_at_bytes", lambda: False)
    random_lstm(2).save(tmp_path / "two layers")
    lm = load_lm(name if name == "default" else tmp_path / name)
    words = random.Random(0).choices(lm.vocabulary.words[: lm.vocabulary.size], k=30)
    texts = sentences(1, words)
    expected = [lm.network(lm.word_ids(["</s>", *x, "</s>"])[:, None]).sum().item() for x in texts]
    found = lm.score_sentences(texts)
    assert found.tolist() == pytest.approx(expected, abs=5e-3)
    lm.reset()
    assert [lm.score_sentences([x]).item() for x in texts] == pytest.approx(
        found.tolist(), abs=2e-3
    )
    lm.reset()
    with torch.autocast("cpu", torch.bfloat16):
        assert lm.score_sentences(texts).tolist() == pytest.approx(expected, abs=0.5)
    lm.reset(1)  # so small a pool loses rows
    lm.score_sentences(sentences(2, words) + sentences(3, words) + texts)
    longer = [[*x, words[0]] for x in texts]
    expected = [lm.network(lm.word_ids(["</s>", *x, "</s>"])[:, None]).sum().item() for x in longer]
    assert lm.score_sentences(longer).tolist() == pytest.approx(expected, abs=5e-3)


def test_a_state_of_another_model_is_refused_and_harms_no_other():
    lm = random_lstm()
    expected = random_lstm().score_sentences([["a", "b"]])
    for stray in (-1, 99):
        with pytest.raises(ValueError, match="does not belong"):
            lm.score(torch.tensor([0, stray]), lm.word_ids(["a", "b"]))
    assert lm.score_sentences([["a", "b"]]).equal(expected)


def test_threads_may_share_a_scorer_and_it_can_be_copied():
    lm, texts = random_lstm(), [sentences(seed) for seed in range(8)]
    with ThreadPoolExecutor(4) as threads:
        found = torch.cat(list(threads.map(lm.score_sentences, texts)))
    for fresh in (copy.deepcopy(lm), pickle.loads(pickle.dumps(lm))):
        assert torch.allclose(found, torch.cat(list(map(fresh.score_sentences, texts))))


def test_each_history_is_computed_once(monkeypatch):
    lm, texts, rows = random_lstm(), sentences(0), []
    advance = FloatSteps.advance
    monkeypatch.setattr(FloatSteps, "advance", lambda *x: rows.append(len(x[1])) or advance(*x))
    lm.score_sentences(texts), lm.score_sentences(texts[::-1])
    assert sum(rows) == len({tuple(x[:i]) for x in texts for i in range(len(x) + 1)})


def test_rare_words_share_the_unknown_words_mass():
    lm, words = random_lstm(), [*"abcdef", "</s>"]
    state = score_prefixes(lm, [["a", "d"]])[1]
    shares = lm.score(state.expand(7), lm.word_ids(words))[0].exp()
    assert shares.sum().item() == pytest.approx(1, abs=1e-5)
    assert (shares[3] / shares[4]).item() == pytest.approx(2)


def test_a_saved_lstm_scores_nearly_alike_and_a_damaged_one_is_refused(tmp_path):
    lm, path = random_lstm(2), tmp_path / "lstm"
    lm.save(path)
    expected = lm.score_sentences(sentences(0)).tolist()
    assert load_lm(path).score_sentences(
        sentences(0, "ABC"), any_case=True
    ).tolist() == pytest.approx(expected, rel=0.02, abs=0.05)
    record = storage.load_record(path, "lstm", 1)
    storage.save_record(
        tmp_path / "bad",
        storage.Record("lstm", 1, {**record.fields, "hidden": 10**9}, record.tensors),
    )
    with pytest.raises(InputError, match="bad: is not a valid LSTM"):
        load_lm(tmp_path / "bad")


@pytest.mark.parametrize("interpolation", ["linear", "log-linear"])
def test_interpolation_with_an_n_gram(toy, interpolation):
    ngram, own, words = load_lm(toy.arpa), Whimsical(), ["cat", "at", "tab"]
    ids, states, expected = ngram.word_ids([*words, "</s>"]), ngram.start(1), 0
    for i, word in enumerate([*words, "</s>"]):
        score, states = ngram.score(states, ids[i : i + 1])
        a, b = score.item(), own.value(tuple(words[:i]), word)
        expected += (
            math.log(0.7 * math.exp(a) + 0.3 * math.exp(b))
            if interpolation == "linear"
            else 0.7 * a + 0.3 * b
        )
    assert Interpolated(ngram, own, 0.3, interpolation).score_sentences(
        [words]
    ).item() == pytest.approx(expected, abs=1e-5)


CONFIG = """
network: {words: 12, classes: 4, projection: 16, hidden: 32}
training: {epochs: 6, batch_rows: 8, row_words: 12, learning_rate: 0.03, warmup_steps: 5,
           optimizer: muon, precision: float32, checkpoint_minutes: 0, joined_share: 0}
"""


@pytest.fixture
def corpus(tmp_path):
    """The last word repeats the first, which no bigram can know."""
    rng = random.Random(0)
    lines = [f"{first} {rng.choice('xyz')} {first}\n" for first in rng.choices("abcd", k=900)]
    (tmp_path / "text").write_text("".join(lines))
    (tmp_path / "config").write_text(CONFIG)
    return (
        "lm",
        "train-lstm",
        tmp_path / "config",
        tmp_path / "text",
        "--dev",
        tmp_path / "text",
        "-o",
    )


def test_training_learns_and_a_broken_run_ends_as_a_whole_one(corpus, tmp_path, run, monkeypatch):
    done = run(*corpus, tmp_path / "whole")
    assert (
        done.status == 0 and float(done.err.split()[-1]) < 2
    )  # 12 ** 0.25 at best; 2.6 for a bigram
    right, wrong = load_lm(tmp_path / "whole/lstm").score_sentences([list("axa"), list("axb")])
    assert right > wrong + 3

    def save_and_stop(self, save=Run._save):
        save(self)
        if self.position.step == 50:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Run, "_save", save_and_stop)
        assert run(*corpus, tmp_path / "broken").status == 130
    assert run(*corpus, tmp_path / "broken").status == 0
    assert (tmp_path / "broken/lstm").read_bytes() == (tmp_path / "whole/lstm").read_bytes()
    (tmp_path / "text").write_text("other words\n")
    assert "was trained with other text" in run(*corpus, tmp_path / "broken").err


def test_training_under_torchrun(corpus, tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    (tmp_path / "config").write_text(CONFIG.replace("batch_rows: 8", "batch_rows: 4"))
    launcher = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--standalone",
        "--local-addr",
        "127.0.0.1",
    ]
    subprocess.run(
        [*launcher, "--nproc-per-node", "2", "-m", "latgen", *corpus, tmp_path / "run"], check=True
    )
    right, wrong = load_lm(tmp_path / "run/lstm").score_sentences([list("axa"), list("axb")])
    assert right > wrong + 3


def tiny_tokenizer(text, size):
    import tokenizers
    import transformers

    learner = tokenizers.ByteLevelBPETokenizer()
    learner.train_from_iterator(
        [text] * 9, vocab_size=size, special_tokens=["<end>"], show_progress=False
    )
    learnt = tokenizers.Tokenizer.from_str(learner.to_str())
    return transformers.PreTrainedTokenizerFast(tokenizer_object=learnt, eos_token="<end>")


@pytest.fixture(scope="module", params=["gpt2", "llama"])
def causal(request, tmp_path_factory):
    """A real architecture with a real byte-level tokenizer, both tiny."""
    transformers, folder = pytest.importorskip("transformers"), tmp_path_factory.mktemp("causal")
    tokenizer = tiny_tokenizer("a b c the cat sat", 262)
    sizes = dict(
        hidden_size=16, num_hidden_layers=2, num_attention_heads=4, max_position_embeddings=48
    )
    sizes |= dict(num_key_value_heads=2, intermediate_size=32) if request.param == "llama" else {}
    config = transformers.AutoConfig.for_model(
        request.param,
        vocab_size=len(tokenizer),
        initializer_range=0.3,
        bos_token_id=0,
        eos_token_id=0,
        **sizes,
    )
    torch.manual_seed(0)
    model = transformers.AutoModelForCausalLM.from_config(config).eval()
    model.save_pretrained(folder), tokenizer.save_pretrained(folder)

    def whole(words):
        ids = torch.tensor([[0, *tokenizer("".join(f" {x}" for x in words))["input_ids"], 0]])
        return model(ids[:, :-1]).logits.log_softmax(2).gather(2, ids[:, 1:, None]).sum().item()

    return folder, whole


@pytest.mark.parametrize("max_bytes", [None, 1])
def test_a_causal_lm_with_its_cache_equals_whole_passes(causal, max_bytes, monkeypatch):
    (folder, whole), texts, widths = causal, sentences(4, ["the", "cats", "sat", "né"]), []
    lm = load_lm(folder)
    lm.reset(max_bytes)
    lm.model.register_forward_pre_hook(lambda _, inputs: widths.append(inputs[0].shape[1]))
    found = lm.score_sentences([[word.upper() for word in x] for x in texts], any_case=True)
    assert found.tolist() == pytest.approx([whole(x) for x in texts], abs=2e-3)
    assert (max(widths) == 1) == (max_bytes is None)
    assert lm.score_sentences([["cats"] * 30]).isfinite().all()  # longer than its context


def test_a_causal_lm_keeps_the_past_that_is_in_use_while_dead_ends_fill_its_pool(causal):
    lm, words, widths = load_lm(causal[0]), ["the", "cat", "sat"] * 2, []
    lm.reset(1)
    lm.model.register_forward_pre_hook(lambda _, inputs: widths.append(inputs[0].shape[1]))
    state, total, rivals = lm.start(1), 0, lm.word_ids(list("defghijk"))
    for word in words:
        lm.finish(lm.score(state.expand(8), rivals)[1])
        lm.finish(lm.score(state.expand(8), lm.word_ids(list("lmnopqru")))[1])
        score, state = lm.score(state, lm.word_ids([word]))
        total += score.item()
    assert total + lm.finish(state).item() == pytest.approx(causal[1](words), abs=2e-3)
    assert lm._histories._next_stamp > lm._histories.rows and max(widths) == 1


@pytest.fixture(scope="module")
def loaded(causal):
    """transformers does not fill a model's buffers while the pretend GPU is at work."""
    return load_lm(causal[0])


def test_a_causal_lm_on_a_device_in_bfloat16_and_with_reshaped_logits(causal, loaded, device):
    lm, texts = copy.copy(loaded), sentences(4, ["the", "cats", "sat"])[:4]
    expected = [causal[1](x) for x in texts]
    moved = lm.to(device)
    assert moved.score_sentences(texts).tolist() == pytest.approx(expected, abs=2e-3)
    lm.reset()
    with torch.autocast("cpu", torch.bfloat16):
        assert lm.score_sentences(texts).tolist() == pytest.approx(expected, rel=0.03)
    assert (lm.model.dtype, lm.model.device.type) == (torch.float32, "cpu")

    def flatten(module, inputs, output):
        output.logits.mul_(0)

    with lm.model.register_forward_hook(flatten):
        flat = type(lm)(lm.model, lm.tokenizer).score_sentences([[]])
    assert flat.item() == pytest.approx(-math.log(len(lm.tokenizer)))


@pytest.mark.parametrize(
    ("text", "case"),
    [("the cat sat", "lower"), ("THE CAT SAT", "upper"), ("So. The cat sat the Cat", "prose")],
)
def test_a_causal_lm_is_given_words_in_the_case_of_its_tokenizer(causal, monkeypatch, text, case):
    model = load_lm(causal[0]).model
    torch.manual_seed(0)
    model.resize_token_embeddings(300, mean_resizing=False)
    lm = HuggingFaceLM(model, tiny_tokenizer(f"a {text}", 290))

    def after(before, more):
        ids = [0, *lm.tokenizer(before + more)["input_ids"]]
        scores = model(torch.tensor([ids[:-1]])).logits[0].log_softmax(1)
        scores = scores[range(len(ids) - 1), ids[1:]]
        return scores[len(lm.tokenizer(before)["input_ids"]) :].sum().item()

    if case == "prose":
        ways = {way: after(".", way) for way in (" cat", " Cat")}
        monkeypatch.setattr("latgen.lm.hugging_face._WRITINGS_BEAM", 99)
        expected = np.logaddexp(*ways.values()) + after("." + max(ways, key=ways.get), ".")
    else:
        way = getattr(" cat", case)()
        expected = after("", way) + after(way, "<end>")
    found = lm.score_sentences([["cat"], ["CAT"]], any_case=True)
    assert found.tolist() == pytest.approx([expected] * 2, abs=2e-3)


def test_a_causal_lm_gets_its_cache_under_either_name_or_runs_without(causal):
    lm = load_lm(causal[0])
    forward, name = lm.model.forward, lm._network()._cache_argument

    def older(*inputs, past_key_values=None, **rest):
        return forward(*inputs, **rest, **{name: past_key_values})

    def newer(*inputs, cache=None, **rest):
        return forward(*inputs, **rest, **{name: cache})

    def with_no_cache(subwords, **_):
        return forward(subwords)

    for version in (older, newer, with_no_cache):
        lm.model.forward = version
        found = type(lm)(lm.model, lm.tokenizer).score_sentences([["the", "cats"]])
        assert found.item() == pytest.approx(causal[1](["the", "cats"]), abs=2e-3)


def test_a_causal_lm_rescores_lattices(causal):
    lattice = random_lattice(6).with_scales(acoustic_scale=1e-9, lm_scale=1, word_penalty=0)
    rescored = Rescorer(load_lm(causal[0]), weight=1, beam=None)(lattice)
    expected = [
        max((causal[1](x) for x, _ in scored_paths(lattice, i)), default=-math.inf)
        for i in range(3)
    ]
    assert rescored.best_path().scores.tolist() == pytest.approx(expected, abs=2e-3)


def test_a_gguf_file_loads_as_a_causal_lm_and_a_damaged_one_is_refused(tmp_path, capfd):
    gguf = pytest.importorskip("gguf")
    pytest.importorskip("accelerate")
    learnt = json.loads(tiny_tokenizer("a b c the cat sat", 262).backend_tokenizer.to_str())[
        "model"
    ]
    names = sorted(learnt["vocab"], key=learnt["vocab"].get)
    writer = gguf.GGUFWriter(tmp_path / "tiny.gguf", "llama")
    sizes = {"block_count": 1, "context_length": 48, "embedding_length": 16}
    sizes |= {"feed_forward_length": 16, "vocab_size": len(names)}
    for key, size in (sizes | {"attention.head_count": 2, "attention.head_count_kv": 2}).items():
        writer.add_uint32(f"llama.{key}", size)
    writer.add_tokenizer_model("gpt2")
    writer.add_token_list(names)
    writer.add_token_types([3] + [1] * (len(names) - 1))
    writer.add_token_merges([" ".join(pair) for pair in learnt["merges"]])
    writer.add_bos_token_id(0)
    writer.add_eos_token_id(0)
    # With no weights but the norms', every subword is as likely as any other.
    writer.add_tensor("token_embd.weight", np.zeros((len(names), 16), np.float32))
    for name in ("output_norm", "blk.0.attn_norm", "blk.0.ffn_norm"):
        writer.add_tensor(f"{name}.weight", np.ones(16, np.float32))
    for name in ("attn_q", "attn_k", "attn_v", "attn_output", "ffn_gate", "ffn_up", "ffn_down"):
        writer.add_tensor(f"blk.0.{name}.weight", np.zeros((16, 16), np.float32))
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()
    capfd.readouterr()
    found = load_lm(tmp_path / "tiny.gguf").score_sentences([[]])
    assert capfd.readouterr().err == ""
    assert found.item() == pytest.approx(-math.log(len(names)))

    (tmp_path / "cut.gguf").write_bytes((tmp_path / "tiny.gguf").read_bytes()[:99])
    with pytest.raises(InputError, match=r"cut\.gguf: is a GGUF model that cannot be loaded"):
        load_lm(tmp_path / "cut.gguf")
