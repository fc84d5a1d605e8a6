"""Files of every released format version still open. Never rewrite one; add the next version's."""

import shutil
from dataclasses import replace
from pathlib import Path

import pytest
import torch

import latgen
from latgen import InputError, storage
from latgen.formats.text.settings import read_yaml
from latgen.formats.text.tokens import read_tokens
from latgen.loading.bundle import read_calibration
from latgen.recipes.config import RecipeConfig
from latgen.recipes.ledger import Ledger
from latgen.training.trainer import Trainer
from latgen.vocabulary.letter_to_sound import LetterToSound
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


def test_a_bundle_with_a_second_pass(tmp_path):
    folder = shutil.copytree(V1 / "bundle", tmp_path / "bundle")
    shutil.copy(V1 / "two-pass-config.yaml", folder / "config.yaml")
    shutil.copy(V1 / "lstm", folder)
    recognizer = latgen.Recognizer.load(folder)
    assert (recognizer.rescorer.options.weight, recognizer.calibration.slope) == (0.1, 0.74)


def test_run_folder_and_checkpoint(tmp_path):
    run = shutil.copytree(V1 / "run", tmp_path / "run")
    assert {"prepare", "train"} <= Ledger(run).marks.keys()
    config, tokens = (
        read_yaml(run / "config.yaml", RecipeConfig),
        read_tokens(V1 / "bundle/tokens.txt"),
    )
    trainer = Trainer(config, tokens, run / "training", torch.device("cpu"))
    assert trainer.position.epoch == 1 and trainer.learner.parts()["optimizer1"]


def test_phone_lattices_and_the_error_model():
    (phones,) = latgen.read_lattices(V1 / "phone-lattices")
    decoder = latgen.RobustDecoder(latgen.Graph.load(V1 / "graph"), errors=V1 / "errors.json")
    words = decoder(phones)
    assert (words.best_path().texts, words.metadata["one"]) == (["cat at"], {"speaker": "ann"})
    assert decoder.errors.costs[1, 2] == 8.5


def test_lstm():
    likely, unlikely = latgen.load_lm(V1 / "lstm").score_sentences([["cat", "at"], ["at", "cat"]])
    assert likely > -2 > -6 > unlikely


def test_keyword_index_calibration_and_letter_to_sound():
    assert latgen.KeywordIndex.load(V1 / "keyword-index").search("cat at").ids.tolist() == ["one"]
    assert read_calibration(V1 / "calibration.json") == latgen.Calibration(0.7, 0.75, -0.3)
    assert LetterToSound.load(V1 / "letter-to-sound").pronounce(["cab"]) == [[(("c", "a", "b"), 0)]]


def test_evaluation_folder(tmp_path, run, monkeypatch):
    """It resumes with nothing left to recognize."""
    monkeypatch.chdir(shutil.copytree(V1, tmp_path / "v1"))
    Path("speech").mkdir()
    shutil.copy("yesno.flac", "speech")
    Path("speech/text").write_text("yesno no no no\n")
    Path("config").write_text("{model: bundle, sets: {test: speech}, output: evaluation}")
    done = run("evaluate", "config")
    assert done.out.startswith("test %WER 33.33") and "1 of 1 batches are done" in done.err


def test_evaluation_folder_of_the_first_shipped_bundle(tmp_path, run, monkeypatch, pytestconfig):
    """The shipped bundle's calibration has changed since that folder was written."""
    stored = V1.with_name("v1-shipped-evaluation")
    shutil.copytree(stored, tmp_path / "evaluation")
    shutil.copytree(pytestconfig.rootpath / "samples", tmp_path / "samples")
    monkeypatch.chdir(tmp_path)
    Path("config").write_text("{sets: {test: samples}, output: evaluation, scoring: {shown: 0}}")
    done = run("evaluate", "config")
    assert done.out.startswith("test %WER 0.00") and "1 of 1 batches are done" in done.err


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
