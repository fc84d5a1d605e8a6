"""Files of every released format version still open. Never rewrite one; add the next version's."""

import shutil
from dataclasses import replace
from pathlib import Path

import pytest
import torch

import latgen
from latgen import InputError, storage
from latgen.formats.settings import read_yaml
from latgen.formats.tokens import read_tokens
from latgen.pipeline.recipe_config import RecipeConfig
from latgen.pipeline.stages import Ledger
from latgen.training.trainer import Trainer
from tests.support.toy import say

V1 = Path(__file__).parent / "v1"


@pytest.mark.parametrize(
    ("name", "tolerance"), [("graph", 0), ("static-graph", 0), ("packed-graph", 0.2)]
)
def test_graphs(name, tolerance):
    paths = latgen.Decoder(latgen.Graph.load(V1 / name))([say("cat-at", sureness=30)]).best_path()
    assert paths.texts == ["cat at"]
    assert paths.scores.item() == pytest.approx(-1.3 * 2.302585, abs=tolerance + 1e-3)


def test_lm():
    assert latgen.load_lm(V1 / "lm").score_sentences([["bat"]]).item() == pytest.approx(
        -1.6 * 2.302585
    )


def test_lattices():
    (lattice,) = latgen.read_lattices(V1 / "lattices")
    assert (lattice.ids, lattice.scales.lm_scale) == (("one", "empty"), 0.7)
    assert [(x.text, x.start) for x in lattice.best_path().words[0]] == [("cat", 0), ("at", 0.08)]
    assert lattice.oracle_path(["bat at", ""]).texts == ["bat at", ""]


def test_bundle():
    transcript = latgen.Recognizer.load(V1 / "bundle").transcribe(V1 / "yesno.flac")
    assert transcript.text == "no no yes"


def test_run_folder_and_checkpoint(tmp_path):
    run = shutil.copytree(V1 / "run", tmp_path / "run")
    assert {"prepare", "train"} <= Ledger(run).marks.keys()
    config, tokens = (
        read_yaml(run / "config.yaml", RecipeConfig),
        read_tokens(V1 / "bundle/tokens.txt"),
    )
    trainer = Trainer(config, tokens, run / "training", torch.device("cpu"))
    assert trainer.position.epoch == 1 and trainer.learner.parts()["optimizer1"]


def test_newer_versions_ask_for_an_upgrade(tmp_path):
    storage.save_record(
        tmp_path / "graph", replace(storage.load_record(V1 / "graph", "graph", 1), version=99)
    )
    with pytest.raises(InputError, match="version 99.*upgrade latgen"):
        latgen.Graph.load(tmp_path / "graph")


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("config.yaml", b"latgen_bundle: 1", b"latgen_bundle: 99", "version 99.*upgrade latgen"),
        ("config.yaml", b"width: 32", b"width: 16", "model.safetensors: .*does not fit"),
        ("tokens.txt", b"OW", b"AW", "tokens.txt: lists other tokens"),
        ("model.safetensors", b"F16", b"", "model.safetensors: is damaged"),
    ],
)
def test_an_altered_bundle_is_refused(tmp_path, name, old, new, message):
    folder = shutil.copytree(V1 / "bundle", tmp_path / "bundle")
    (folder / name).write_bytes((folder / name).read_bytes().replace(old, new))
    with pytest.raises(InputError, match=message):
        latgen.Recognizer.load(folder)
