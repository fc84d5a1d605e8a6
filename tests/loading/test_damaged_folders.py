"""Models' folders with a cut or altered file end in a result or in our own error."""

import random
import shutil
from contextlib import suppress

import pytest
import torch

import latgen
from latgen.families.family import ModelSource
from latgen.loading.models import load_model
from latgen.loading.saving import save_bundle
from tests.formats.test_damaged_files import altered_bytes
from tests.support.onnx_models import onnx_model

_ENDS = 400  # bytes; an ONNX file has its weights between its first nodes and its metadata


@pytest.mark.parametrize(
    ("kind", "is_bundle"), [("streaming-zipformer-transducer", False), ("nemo-ctc", True)]
)
def test_each_file_of_a_folder(tmp_path, kind, is_bundle):
    folder = shutil.copytree(onnx_model(kind, trained=False), tmp_path / "model")
    if is_bundle:
        bundle = load_model(ModelSource(str(folder)))
        save_bundle(folder := tmp_path / "bundle", bundle, None, "")
    rng, samples = random.Random(0), torch.linspace(0, 999, 4000).sin()
    files = [x for x in sorted(folder.rglob("*")) if x.is_file() and x.stat().st_size]
    tried = worked = 0
    for file in files * 8:
        whole = file.read_bytes()
        tail = whole[:-_ENDS] + altered_bytes(whole[-_ENDS:], rng)
        file.write_bytes(rng.choice([tail, altered_bytes(whole[:_ENDS], rng) + whole[_ENDS:]]))
        tried += 1
        with suppress(latgen.InputError):
            latgen.Recognizer.load(folder, beam=2).transcribe(samples, 16_000)
            worked += 1
        file.write_bytes(whole)
    assert worked < tried and latgen.Recognizer.load(folder, beam=2).transcribe(samples, 16_000)
