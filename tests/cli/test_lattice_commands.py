"""The commands that take lattices."""

import json

import numpy as np
import pytest

from latgen import read_lattices
from tests.support.toy import say


@pytest.fixture
def decoded(toy, tmp_path, run, monkeypatch):
    monkeypatch.chdir(tmp_path)
    unsure = (say("cat-at").exp() * 0.6 + say("bat-at").exp() * 0.4).log()
    np.savez("scores.npz", one=unsure.numpy(), two=say("tab").numpy())
    (tmp_path / "ref").write_text("one bat at\ntwo tab\n")
    for name in ("x.lat", "x.slf"):
        assert (
            run(
                "decode", toy.graph_path, "scores.npz", "--lattices", name, "--frame-seconds", 0.04
            ).status
            == 0
        )


def test_nbest_prune_and_determinize(decoded, run):
    assert run("nbest", "x.slf", "-n", 2).lines[:3] == ["one-1 cat at", "one-2 bat at", "two-1 tab"]
    assert run("prune", "x.lat", "--beam", 0.1, "-o", "small.ark").status == 0
    assert run("nbest", "small.ark").lines == ["one-1 cat at", "two-1 tab"]
    assert run("determinize", "x.slf", "-o", "det", "--to", "slf").status == 0
    assert run("nbest", "det").out == run("nbest", "x.lat").out


def test_posteriors_and_info(decoded, run):
    rows = [line.split() for line in run("posteriors", "x.lat").lines]
    first = {row[5]: float(row[6]) for row in rows if row[:2] == ["one", "0"]}
    assert sum(first.values()) == pytest.approx(1, abs=1e-4) and first["cat"] > first["bat"]
    assert rows[-1][3:] == ["0.000", "0.120", "tab", "1"]
    lines = run("info", "x.lat", "--references", "ref").lines
    assert lines[1] == "two states 3 arcs 2 density 1.00 depth 1.00 log10-paths 0.00"
    assert lines[2].startswith("total states") and f"density {len(rows) / 3:.2f}" in lines[2]


def test_align_and_union(toy, decoded, run):
    done = run(
        "align",
        toy.graph_path,
        "scores.npz",
        "ref",
        "--frame-seconds",
        0.04,
        "--lattices",
        "ref.lat",
    )
    assert done.lines == ["one 1 0.000 0.120 bat", "one 1 0.160 0.080 at", "two 1 0.000 0.120 tab"]
    assert (
        json.loads(run("align", toy.graph_path, "scores.npz", "ref").lines[0])["text"] == "bat at"
    )
    for weights, text in (("9,1", "cat at"), ("1,9", "bat at")):
        assert run("union", "x.slf", "ref.lat", "--weights", weights, "-o", "both.lat").status == 0
        assert next(read_lattices("both.lat")).best_path().texts == [text]
    assert run("union", "x.slf", "ref.lat", "--weights", 1, "-o", "both.lat").status == 2


def test_a_lattice_with_no_path_is_ordinary(tmp_path, run):
    (tmp_path / "x").write_text("none\n0 1 5 1,1,\n\nempty\n\nsome\n0 1 5 1,1,\n1\n\n")
    done = run("best-path", tmp_path / "x")
    assert (done.status, done.lines) == (
        0,
        ["none", "empty", "some 5"],
    ) and "none has no path" in done.err
    for command in (["nbest"], ["info"], ["posteriors"], ["determinize", "-o", tmp_path / "y"]):
        assert run(command[0], tmp_path / "x", *command[1:]).status == 0


def test_doctor_names_the_engine(engine, run):
    assert f"engine         {engine}" in run("doctor").out
