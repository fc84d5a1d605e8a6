"""Names and lines that a command could take for something else."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import latgen
from latgen.formats.text.keywords import read_keywords
from latgen.lm.word_forms import shared_case
from latgen.loading import bundle as bundles
from latgen.loading.saving import save_bundle
from latgen.shipped import shipped_folder
from tests.support.toy import say

STORED = Path(__file__).parents[1] / "stored" / "v1"


@pytest.mark.parametrize(
    ("text", "ids", "expected", "warns"),
    [
        ("1st morning\n2nd day", None, ["1st morning", "2nd day"], False),
        ("mp3 player", None, ["mp3 player"], True),
        ("7 dwarfs\n40 thieves", None, ["7 dwarfs", "40 thieves"], True),
        ("covid-19 test\nb52 bomber", None, ["covid-19 test", "b52 bomber"], True),
        ("KW101-0001 1st morning", None, ["1st morning"], False),
        ("001 cat\n007 bat", None, ["cat", "bat"], False),
        ("1 cat\n2 bat", None, ["cat", "bat"], True),
        ("1 cat\n2 bats", "none", ["1 cat", "2 bats"], False),
        ("first cat", "first", ["cat"], False),
    ],
)
def test_keywords_ids(tmp_path, caplog, text, ids, expected, warns):
    (tmp_path / "x").write_text(text)
    assert list(read_keywords(tmp_path / "x", ids).texts.values()) == expected
    assert ("--ids" in caplog.text) == warns


@pytest.mark.parametrize("name", ["x.json", "x.TextGrid", "x.ctm.gz", "x.npz"])
def test_lattices_are_not_written_under_another_formats_name(run, tmp_path, name):
    done = run("convert", STORED / "lattices", tmp_path / name)
    assert done.status and "are not written as" in done.err and not any(tmp_path.iterdir())
    assert run("convert", STORED / "lattices", tmp_path / name, "--to", "kaldi").status == 0


def test_a_suffix_counts_in_any_case(toy, tmp_path):
    latgen.write_lattices(tmp_path / "X.SLF", latgen.Decoder(toy.graph)([say("cat")]))
    assert (tmp_path / "X.SLF").read_text().startswith("VERSION=")


@pytest.mark.parametrize("text", ["", "\n# nothing\n"])
@pytest.mark.parametrize(("name", "status"), [("x.slf", 1), ("x.lat", 1), ("x.ark", 0)])
def test_an_empty_lattice_file_is_named(run, tmp_path, name, status, text):
    (tmp_path / name).write_text(text)
    done = run("best-path", tmp_path / name)
    assert done.status == status and name in done.err and "no lattice" in done.err


def test_default_names_the_shipped_bundle(run, tmp_path, monkeypatch):
    monkeypatch.setattr(bundles, "shipped_folder", lambda: STORED / "bundle")
    recognizer = latgen.Recognizer.load("default", lm="default")
    tokens = recognizer.decoder.graph.tokens
    np.save(tmp_path / "u.npy", say(["-", *tokens.names[1:], "-"], tokens.names).numpy())
    tuned = bundles.load_config(STORED / "bundle").decoding
    flags = [f"--{name.replace('_', '-')}={x}" for name, x in vars(tuned).items()]
    common = tmp_path / "u.npy", "--format", "json"
    done = run("decode", "default", *common)
    assert (
        done.status == 0 and done.out == run("decode", STORED / "bundle/graph", *common, *flags).out
    )
    (tmp_path / "ref").write_text("u yes\n")
    assert run("align", "default", tmp_path / "u.npy", tmp_path / "ref", "--format", "json").out
    assert run("lm", "compile", "default", "-o", tmp_path / "lm").status == 0
    assert latgen.load_lm(tmp_path / "lm").words == recognizer.decoder.graph.lm.words


def test_a_licence_goes_with_what_is_made_from_a_bundle(tmp_path):
    source = shutil.copytree(STORED / "bundle", tmp_path / "source")
    notice = Path(shutil.copy(shipped_folder() / "LICENSE.cmudict", source)).read_text()
    assert "Carnegie Mellon University" in notice
    whole = bundles.load_bundle(source)
    save_bundle(tmp_path / "a", whole, None, "")
    retrained = bundles.Bundle(whole.model, whole.graph, whole.decoding)
    save_bundle(tmp_path / "b", retrained, source / "graph", "")
    assert [(tmp_path / x / "LICENSE.cmudict").read_text() for x in "ab"] == [notice] * 2


def test_a_token_list_from_a_spreadsheet_is_not_misread(tmp_path):
    (tmp_path / "x").write_text("<blk>,0\na,1\n")
    with pytest.raises(latgen.InputError, match="commas"):
        latgen.compile_graph(tokens=tmp_path / "x")


def test_an_upper_case_lm_keeps_a_sharp_s(toy):
    lm = toy.graph.lm
    upper = replace(lm, words=tuple(x if x[0] == "<" else x.upper() for x in lm.words))
    assert shared_case(upper.words)("maße") == "MAßE"
