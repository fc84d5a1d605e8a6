"""Models by their names on the hub: what is downloaded, saved, printed and refused."""

import json
import logging
import shutil

import pytest
import safetensors.torch
import torch
import transformers
import yaml

from latgen import InputError, Recognizer, load_lm, pretrained
from tests.acoustic.test_foreign_models import hugging_face  # noqa: F401
from tests.lm.test_hybrid_lms import save_tiny
from tests.support import beeps
from tests.support.mock_hub import MockHub

NAME = "someone/tiny.en"


@pytest.fixture
def mock_hub(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return MockHub(tmp_path, monkeypatch)


@pytest.fixture
def published(mock_hub, hugging_face, toy):  # noqa: F811
    """A CTC model with its own LM, among files that nobody needs."""
    folder = mock_hub.publish(NAME, hugging_face)
    (folder / "language_model").mkdir()
    shutil.copy(toy.arpa, folder / "language_model/2gram.arpa")
    (folder / "language_model/attrs.json").write_text('{"alpha": 0.25, "beta": 1.5}')
    for name in ("pytorch_model.bin", "tf_model.h5", "log.txt", "language_model/2gram.bin"):
        (folder / name).write_text("unneeded")
    return folder


def heard(model, **options):
    return Recognizer.load(model, **options).transcribe(beeps.speak("CAT AT"), beeps.RATE)


def change_json(path, **changes):
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def test_a_name_brings_its_lm_and_nothing_unneeded(published, mock_hub):
    transcript = heard(NAME)
    scales = transcript.lattice.scales
    assert (transcript.text, scales.lm_scale, scales.word_penalty) == ("cat at", 0.25, -1.5)
    assert all((published / x).read_bytes() != b"unneeded" for x in mock_hub.downloads)
    mock_hub.go_offline()
    assert heard(NAME).text == "cat at"


def test_a_replaced_lm_is_not_downloaded_and_is_missed_offline(published, mock_hub, toy, caplog):
    change_json(published / "tokenizer_config.json", processor_class="Wav2Vec2ProcessorWithLM")
    heard(NAME, lm=toy.arpa)
    assert not any("language_model" in file for file in mock_hub.downloads)
    mock_hub.go_offline()
    assert heard(NAME).text == "CAT AT"
    assert "is meant to have an LM" in caplog.text


@pytest.mark.parametrize("is_folder", [False, True])
def test_a_saved_model_needs_no_hub_and_no_cache(published, mock_hub, run, tmp_path, is_folder):
    model = published if is_folder else NAME
    assert run("transcribe", "--model", model, "--save-model", "saved").status == 0
    mock_hub.go_offline()
    shutil.rmtree(published)
    shutil.rmtree(mock_hub.cache, ignore_errors=True)
    moved = (tmp_path / "saved").rename(tmp_path / "moved")
    assert heard(moved).text == "cat at"
    assert all(x.read_bytes() != b"unneeded" for x in moved.rglob("*") if x.is_file())


def test_a_bundle_that_holds_only_a_name_loads(published, run, tmp_path):
    run("transcribe", "--model", NAME, "--save-model", "saved")
    shutil.rmtree("saved/acoustic")
    config = yaml.safe_load((tmp_path / "saved/config.yaml").read_text())
    config["source"]["model"] = NAME
    (tmp_path / "saved/config.yaml").write_text(yaml.safe_dump(config))
    assert heard("saved").text == "cat at"


def test_only_the_chosen_adapter_and_the_listed_shards_are_fetched(published, mock_hub):
    (published / "model.safetensors").rename(published / "one.safetensors")
    index = published / "model.safetensors.index.json"
    index.write_text('{"weight_map": {"a": "one.safetensors"}}')
    for name in ("adapter.fra", "adapter.deu", "consolidated"):
        (published / f"{name}.safetensors").touch()
    folder = pretrained.local_folder(NAME, "fra")
    weights = {x.name for x in folder.iterdir() if x.suffix in (".safetensors", ".bin")}
    assert weights == {"one.safetensors", "adapter.fra.safetensors"}
    index.write_text('{"weight_map": {"a": "../one.safetensors"}}')
    with pytest.raises(InputError, match="names weights that are not there"):
        pretrained.local_folder(published)


def test_a_ctc_model_may_have_only_torch_weights(published):
    weights = safetensors.torch.load_file(published / "model.safetensors")
    torch.save(weights, published / "pytorch_model.bin")
    (published / "model.safetensors").unlink()
    assert heard(NAME).text == "cat at"


def test_loading_is_quiet_and_restores_the_users_settings(published, tmp_path, capfd):
    save_tiny("gpt2", tmp_path / "lm", num_attention_heads=2)
    settings, records, bars = transformers.utils.logging, [], []

    def own_hook(make_bar, arguments, options):
        bars.append(options)
        return make_bar(*arguments, **options)

    handler = logging.Handler()
    handler.emit = records.append
    level, hook = settings.get_verbosity(), settings.set_tqdm_hook(own_hook)
    settings.set_verbosity_info()
    settings.add_handler(handler)
    capfd.readouterr()
    try:
        heard(NAME)
        load_lm(tmp_path / "lm")
        (tmp_path / "lm/model.safetensors").write_text("damaged")
        with pytest.raises(InputError, match="cannot be loaded as a causal LM"):
            load_lm(tmp_path / "lm")
        assert (records, bars, capfd.readouterr().err) == ([], [], "")
        assert settings.get_verbosity() == logging.INFO
        assert settings.set_tqdm_hook(None) is own_hook and settings.is_progress_bar_enabled()
    finally:
        settings.remove_handler(handler)
        settings.set_verbosity(level)
        settings.set_tqdm_hook(hook)


def test_weights_that_do_not_fit_are_reported(published, tmp_path, caplog):
    weights = safetensors.torch.load_file(published / "model.safetensors")
    change_json(published / "config.json", vocab_size=10)
    with pytest.raises(InputError, match=r"lm_head.bias has the shape \[9\], and should have"):
        heard(published)
    headless = {key: x for key, x in weights.items() if "lm_head" not in key}
    safetensors.torch.save_file(headless, tmp_path / "headless")
    (tmp_path / "headless").replace(published / "model.safetensors")
    with pytest.raises(InputError, match="lacks 2 of the weights of a Wav2Vec2ForCTC"):
        heard(published)

    save_tiny("gpt2", tmp_path / "lm", num_attention_heads=2)
    change_json(tmp_path / "lm/config.json", n_layer=3)
    with pytest.raises(InputError, match="lacks 12 of the weights of a GPT2LMHeadModel"):
        load_lm(tmp_path / "lm")
    change_json(tmp_path / "lm/config.json", n_layer=1)
    load_lm(tmp_path / "lm")
    assert "has more layers than its config says" in caplog.text


def test_a_causal_lm_by_its_name(mock_hub, tmp_path):
    save_tiny("gpt2", tmp_path / "lm", num_attention_heads=2)
    mock_hub.publish("someone/lm-0.5b", tmp_path / "lm")
    pretrained.copy_model("hf:someone/lm-0.5b", tmp_path / "copy")
    names = "lm", "someone/lm-0.5b", "hf:someone/lm-0.5b", "copy"
    assert len({load_lm(name).score_sentences([["cat"]]).item() for name in names}) == 1


def test_unusable_weights_are_not_fetched(published, mock_hub, tmp_path):
    save_tiny("gpt2", tmp_path / "lm", num_attention_heads=2)
    (tmp_path / "lm/model.safetensors").rename(tmp_path / "lm/pytorch_model.bin")
    mock_hub.publish("someone/lm", tmp_path / "lm")
    with pytest.raises(InputError, match="has only pickled weights"):
        load_lm("someone/lm")
    with pytest.raises(InputError, match="'gpt2', which is no CTC model"):
        heard("someone/lm")
    with pytest.raises(InputError, match="'wav2vec2', which is no causal LM"):
        load_lm(NAME)
    assert set(mock_hub.downloads) == {"config.json"}
    mock_hub.go_offline()
    with pytest.raises(InputError, match="has no weights .* or the hub cannot be reached"):
        heard(NAME)


def test_a_mistyped_path_is_no_such_file(mock_hub, tmp_path):
    (tmp_path / "lms").mkdir()
    for path in ("lms/larg", "lsm/large.arpa", "lsm/large.arpa.gz", "large", "a/b/c", "./a/b"):
        with pytest.raises(FileNotFoundError):
            load_lm(path)
    mock_hub.go_offline()
    with pytest.raises(InputError, match="^lsm/large: no such file or folder, nor a model"):
        load_lm("lsm/large")


def test_a_published_model_loads_without_a_word(hub, capfd, caplog):
    Recognizer.load(hub("facebook/wav2vec2-base-960h"))  # which lacks a weight of training
    assert capfd.readouterr().err == ""
    assert [x for x in caplog.records if x.levelno >= logging.WARNING] == []
