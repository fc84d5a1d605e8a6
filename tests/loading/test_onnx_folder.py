"""Which files of a folder are taken, and what is said of a folder that cannot be used."""

import json
import shutil
import sys

import onnx
import pytest
import sentencepiece
import torch

from latgen import Recognizer
from latgen.acoustic.transducer import TransducerModel
from latgen.errors import InputError
from latgen.loading.onnx_files import find_onnx_files
from latgen.loading.onnx_folder import is_onnx_folder, load_onnx_model
from tests.support import beeps
from tests.support.greedy_transducer import greedy_text
from tests.support.onnx_models import KINDS, PIECES, onnx_model, set_metadata

POINTER = "version https://git-lfs.github.com/spec/v1\n"
PARTS = ("encoder", "decoder", "joiner")


@pytest.fixture
def copy(tmp_path):
    return lambda kind, trained=False: shutil.copytree(
        onnx_model(kind, trained), tmp_path / "model"
    )


def part(folder, role):
    (path,) = folder.glob(f"{role}*.onnx")
    return path


def make_files(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).touch()


def found(path):
    files = find_onnx_files(path)
    paths = files.encoder, files.decoder, files.joiner, files.tokens
    return [x.name for x in paths if x]


def test_floats_come_first_unless_a_file_is_named(tmp_path, caplog):
    floats = [f"{role}-epoch-99-avg-1.onnx" for role in PARTS]
    small = [name.replace(".onnx", ".int8.onnx") for name in floats]
    make_files(tmp_path, *floats, *small, "tokens.txt", "silero_vad.onnx", "._encoder.onnx")
    assert found(tmp_path) == [*floats, "tokens.txt"]
    assert found(tmp_path / small[0]) == [small[0], *floats[1:], "tokens.txt"]
    (tmp_path / floats[0]).write_text(POINTER)
    assert found(tmp_path)[0] == small[0]
    assert not caplog.text
    (tmp_path / small[0]).write_text(POINTER)
    with pytest.raises(InputError, match="git lfs pull"):
        found(tmp_path)


def test_parts_are_of_one_checkpoint(tmp_path, caplog):
    first, second = ([f"{role}-epoch-{n}-avg-2-chunk-16.onnx" for role in PARTS] for n in (12, 99))
    make_files(tmp_path, *first, *second, "tokens.txt")
    assert found(tmp_path)[:3] == first
    assert second[0] in caplog.text
    assert found(tmp_path / second[0])[:3] == second
    (tmp_path / first[1]).unlink()
    with pytest.raises(InputError, match="epoch-12.* and decoder-epoch-99.* different models"):
        found(tmp_path)


@pytest.mark.parametrize(
    "names",
    [
        ["am/encoder.onnx", "am/decoder.onnx", "am/joiner.onnx", "lang/tokens.txt"],
        ["exp/model.int8.onnx", "data/lang_bpe_500/tokens.txt"],
        ["encoder-model.int8.onnx", "decoder_joint-model.int8.onnx", "vocab.txt", "nemo128.onnx"],
        ["ctc-epoch-30-avg-3-chunk-16-left-128.onnx", "tokens.txt"],
    ],
)
def test_published_layouts(tmp_path, names):
    make_files(tmp_path, *names)
    wanted = [name.rpartition("/")[2] for name in names if name != "nemo128.onnx"]
    assert is_onnx_folder(tmp_path)
    assert found(tmp_path) == found(tmp_path / names[0]) == wanted


def test_a_folder_with_torch_weights_is_left_to_hugging_face(tmp_path):
    make_files(tmp_path, "config.json")
    assert not is_onnx_folder(tmp_path)
    make_files(tmp_path, "onnx/model.onnx")
    assert is_onnx_folder(tmp_path)
    make_files(tmp_path, "model.safetensors")
    assert not is_onnx_folder(tmp_path)


def test_a_quantized_encoder_with_weights_in_another_file(copy):
    from onnxruntime.quantization import quantize_dynamic

    folder = copy("onnx-asr-tdt", trained=True)
    encoder, small = folder / "encoder-model.onnx", folder / "encoder-model.int8.onnx"
    quantize_dynamic(encoder, small, op_types_to_quantize=["MatMul"])
    onnx.save(onnx.load(small), small, save_as_external_data=True, location="weights.data")
    encoder.unlink()
    model = load_onnx_model(folder)
    assert greedy_text(model, model([torch.tensor(beeps.speak("BAT AT"))])[0]) == "BAT AT"
    (folder / "weights.data").unlink()
    with pytest.raises(InputError, match="int8.onnx: does not load.*weights.data"):
        load_onnx_model(folder)


@pytest.mark.parametrize("kind", ["zipformer-transducer", "onnx-asr-rnnt", "nemo-ctc"])
def test_each_missing_part_is_named(copy, kind):
    folder = copy(kind)
    for path in [x for x in folder.iterdir() if x.name != "config.json"]:
        content = path.read_bytes()
        path.unlink()
        wanted = path.name.partition("-")[0].replace("model.onnx", ".onnx files")
        with pytest.raises(InputError, match=f"no .*{wanted.removesuffix('_joint')}"):
            load_onnx_model(folder)
        path.write_bytes(content)
    assert isinstance(load_onnx_model(folder), TransducerModel) == (kind != "nemo-ctc")


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("count", [6, 7, 9])
def test_tokens_of_another_model_are_named(copy, kind, count):
    folder = copy(kind)
    (path,) = folder.glob("*.txt")
    names = [f"▁{i}" for i in range(count - 1)]
    names.insert(0 if "zipformer" in kind else len(names), "<blk>")
    path.write_text("".join(f"{name} {i}\n" for i, name in enumerate(names)), "utf-8")
    with pytest.raises(InputError, match=f"{path.name}: lists {count} tokens.*onnx has"):
        load_onnx_model(folder)


@pytest.mark.parametrize(
    ("kind", "donor"),
    [("zipformer-transducer", "nemo-rnnt"), ("nemo-rnnt", "zipformer-transducer")],
)
@pytest.mark.parametrize("role", PARTS)
def test_a_part_of_another_model_is_named(copy, kind, donor, role):
    folder = copy(kind)
    shutil.copy(part(onnx_model(donor), role), part(folder, role))
    with pytest.raises(InputError, match=r"\.onnx"):
        load_onnx_model(folder)


@pytest.mark.parametrize(
    ("kind", "role", "changes", "message"),
    [
        ("zipformer-ctc", "model", {"model_type": "wenet_ctc"}, "of type 'wenet_ctc'"),
        ("zipformer-ctc", "model", {"feature": "whisper"}, "features of the kind 'whisper'"),
        ("zipformer-ctc", "model", {"sample_rate": 8000}, "8000 Hz"),
        ("streaming-zipformer-ctc", "model", {"T": None}, "has no T"),
        ("streaming-zipformer-ctc", "model", {"T": 39}, "model.onnx: fails in onnxruntime"),
        ("streaming-zipformer-ctc", "model", {"decode_chunk_len": "x"}, "decode_chunk_len 'x'"),
        ("zipformer-transducer", "decoder", {"vocab_size": 500}, "have 500 and 8 tokens"),
        ("nemo-ctc", "model", {"normalize_type": "all_features"}, "'all_features'"),
        ("nemo-ctc", "model", {"is_giga_am": 1}, "GigaAM"),
        ("nemo-tdt", "encoder", {"url": "rnnt"}, "lists 8 tokens.*joiner.onnx has 13"),
    ],
)
def test_metadata_that_cannot_be_followed(copy, capfd, kind, role, changes, message):
    folder = copy(kind)
    set_metadata(part(folder, role), **changes)
    with pytest.raises(InputError, match=message) as caught:
        load_onnx_model(folder)
    assert "\n" not in str(caught.value)
    assert not capfd.readouterr().err


def test_a_blank_in_the_wrong_place_is_named(copy):
    folder = copy("zipformer-transducer")
    shutil.copy(onnx_model("nemo-rnnt") / "tokens.txt", folder)
    with pytest.raises(InputError, match="tokens.txt: has its blank at 7, but .* is the first"):
        load_onnx_model(folder)


def test_a_sentencepiece_model_is_taken_if_it_has_the_tokens(copy, caplog):
    def train(**options):
        sentencepiece.SentencePieceTrainer.train(
            sentence_iterator=iter(beeps.WORDS),
            model_prefix=str(folder / "bpe"),
            model_type="bpe",
            minloglevel=2,
            **options,
        )

    folder = copy("zipformer-ctc")
    train(vocab_size=12, user_defined_symbols=list(PIECES[:4]))
    assert load_onnx_model(folder).tokens.tokenizer.split("CB") == ["▁C", "B"]
    assert not caplog.text
    train(vocab_size=8)
    assert load_onnx_model(folder).tokens.tokenizer is None
    assert "bpe.model: is not used" in caplog.text
    (folder / "bpe.model").write_text(POINTER)
    assert load_onnx_model(folder).tokens.tokenizer is None


def test_nemos_vocab_size_may_count_the_blank(copy):
    folder = copy("nemo-ctc")
    for size in (7, 8):
        set_metadata(part(folder, "model"), vocab_size=size)
        assert len(load_onnx_model(folder).tokens.names) == 8
    set_metadata(part(folder, "model"), vocab_size=9)
    with pytest.raises(InputError, match="not of one model"):
        load_onnx_model(folder)


@pytest.mark.parametrize("kind", ["tar", "gztar", "bztar", "xztar", "zip"])
def test_an_archive_is_to_be_unpacked(tmp_path, kind):
    archive = shutil.make_archive(tmp_path / "model", kind, onnx_model("zipformer-ctc", False))
    with pytest.raises(InputError, match="archive.*unpack it"):
        Recognizer.load(archive)


def test_config_json(copy):
    folder = copy("onnx-asr-rnnt")
    for config, message in [
        ({"model_type": "nemo-conformer-aed"}, "config.json: describes a model of type"),
        ({"max_tokens_per_step": "3"}, "config.json: max_tokens_per_step"),
        ([], "config.json: must be a JSON object"),
    ]:
        (folder / "config.json").write_text(json.dumps(config))
        with pytest.raises(InputError, match=message):
            load_onnx_model(folder)
    (folder / "config.json").write_text(json.dumps({"max_tokens_per_step": 3}))
    assert load_onnx_model(folder).max_symbols == 3


@pytest.mark.parametrize("kept", [0, 0.5])
def test_a_cut_file_is_named(copy, capfd, kept):
    path = part(copy("zipformer-transducer"), "joiner")
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(InputError, match=f"{path.name}: does not load in onnxruntime"):
        load_onnx_model(path.parent)
    assert not capfd.readouterr().err


@pytest.mark.parametrize("package", ["onnxruntime", "kaldi_native_fbank"])
def test_without_the_extra(monkeypatch, package):
    folder = onnx_model("zipformer-ctc")
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(InputError, match=rf"needs {package}.*pip install 'latgen\[onnx\]'"):
        load_onnx_model(folder)
