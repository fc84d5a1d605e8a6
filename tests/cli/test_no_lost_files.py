"""No output replaces an input, and latgen removes only what it wrote."""

import argparse
import os
import shutil
from pathlib import Path

import numpy as np
import pytest

import latgen
from latgen.cli.main import build_parser
from latgen.cli.paths import OutputFile
from latgen.recipes.ledger import Ledger
from tests.support.toy import say

STORED = Path(__file__).parents[1] / "stored"
SECOND_PASS = "--lm <a --old-lm <b --grammar <c --segments <d --graph <e --emissions <f"
# Every command that writes. <x is an input, and >x an output.
COMMANDS = {
    "transcribe": "<a --text <b --hotwords <c --pronunciations <d --speakers <e --model <f --lm <g"
    " --lexicon <h --tokens <i --rescore-lm <j --lattices >x --stats >y --save-model >z",
    "align": "<a <b <c --lattices >x",
    "emissions": "<a --model <b --tokens <c -o >x --write-tokens >y",
    "compile": "--tokens <a --lm <b --lexicon <c --words <d --grammar <e -o >x",
    "decode": "<a <b --speakers <c --hotwords <d --lattices >x --stats >y",
    "rescore": f"<g --words <h --pronunciations <i {SECOND_PASS} -o >x --scp >y --stats >z",
    "robust": "<a <b --words <c --errors <d --rules <e --lm <f -o >x --stats >y",
    "kws": "<a <b --ecf <c --segments <d --phones <e --lexicon <f --errors <g --save-index >x",
    "show": "<a --words <b --references <c --audio <d -o >x",
    "prune": "<a --words <b --beam 1 -o >x --scp >y",
    "determinize": "<a --words <b -o >x --scp >y",
    "union": "<a <b -o >x --scp >y",
    "convert": "<a >x --words <b --scp >y",
    "score": "<a <b --compare <c --report >x --plot >y --curve >z",
    "tune": f"<g <h --words <i {SECOND_PASS} --calibration >x",
    "pronunciations": "<a <b --words <c -o >x",
    "lm train": "<a <b --vocabulary <c -o >x",
    "lm mix": "<a <b --fit <c -o >x",
    "lm compile": "<a -o >x",
}
RUNS = {"evaluate", "train", "lm train-lstm"}  # these write a folder, and are tried below


def writers(parser, name=""):
    """Each command that writes, with how many of its arguments name an output."""
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for key, own in action.choices.items():
                yield from writers(own, f"{name} {key}".strip())
    files = [
        x for x in parser._actions if isinstance(x.type, type) and issubclass(x.type, OutputFile)
    ]
    if files or any(x.dest == "output" for x in parser._actions):
        yield name, len(files)


def snapshot(folder):
    return {x: x.read_bytes() for x in folder.rglob("*") if x.is_file()}


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def refuses(run, here):
    def refuses(*arguments, cause="is also an input"):
        before, done = snapshot(here), run(*arguments)
        assert done.status == 1 and cause in done.err, (arguments, done.err)
        assert snapshot(here) == before

    return refuses


def test_every_command_that_writes_is_tried():
    tried = {name: line.count(">") for name, line in COMMANDS.items()} | dict.fromkeys(RUNS, 0)
    assert dict(writers(build_parser())) == tried


@pytest.mark.parametrize("command", COMMANDS)
def test_no_output_replaces_an_input_or_another_output(command, here, refuses):
    words = f"{command} {COMMANDS[command]}".split()
    inputs, outputs = ([x[1:] for x in words if x[0] == mark] for mark in "<>")
    for name in inputs:
        (here / name).write_text("mine")
    os.symlink(inputs[0], "link")

    def with_output(output, name):
        return [name if word == f">{output}" else word.lstrip("<>") for word in words]

    for output in outputs:
        for name in (*inputs, "link"):
            refuses(*with_output(output, here / name))
    for output in outputs[1:]:
        refuses(*with_output(output, outputs[0]), cause="is named for two outputs")


def test_files_that_are_read_through_another_name(here, refuses, run, toy):
    Path("scores").mkdir()
    np.save("scores/u.npy", say("cat"))
    refuses("decode", toy.graph_path, "scores", "--stats", "scores/u.npy")
    assert run("decode", toy.graph_path, "scores", "--lattices", "u.lat").status == 0
    assert run("convert", "u.lat", "u.ark", "--scp", "u.scp").status == 0
    refuses("prune", "u.scp", "--beam", 1, "-o", "u.ark")
    refuses("prune", "ark:u.ark", "--beam", 1, "-o", "ark:u.ark")
    refuses("show", "u.ark", "-o", "u.ark.words.txt")
    assert run("convert", "u.lat", "slf", "--to", "slf").status == 0
    refuses("convert", "slf", "slf", "--to", "slf")
    refuses("convert", "slf", "slf/u.slf")
    Path("scores/words.txt").write_text("mine 1\n")
    refuses("convert", "u.lat", "scores", "--to", "openfst-text", cause="would be overwritten")


def test_a_folder_of_results_and_the_files_of_a_model(here, refuses, run):
    shutil.copytree(STORED / "v1/bundle", "model")
    Path("audio").mkdir()
    for name in "talk", "tokens":
        shutil.copy(STORED / "v1/yesno.flac", f"audio/{name}.flac")
    Path("audio/talk.txt").write_text("yes no")
    Path("audio/talk.ctm").write_text("yes no")
    model = "--model", "model"
    refuses("transcribe", "audio", *model, "--text", "audio/talk.txt", "--output-dir", "audio")
    refuses("transcribe", "audio/tokens.flac", *model, "--output-dir", "model")
    refuses("transcribe", "audio", *model, "--stats", "model/model.safetensors")
    refuses("transcribe", "audio", *model, "--stats", "audio/talk.flac")
    refuses("transcribe", *model, "--save-model", "model")
    refuses("align", "audio/talk.flac", "audio/talk.ctm", *model, "--output-dir", "audio")
    refuses("emissions", "audio", *model, "-o", "audio/talk.flac")
    for _ in range(2):  # results beside the audio are no inputs
        assert run("transcribe", "audio", *model, "--output-dir", "audio").status == 0


@pytest.mark.parametrize("is_listed", [True, False])
def test_saving_again_keeps_the_users_files(here, run, is_listed):
    model = "--model", STORED / "v2/bundle"
    if is_listed:
        assert run("transcribe", *model, "--save-model", "saved").status == 0
    else:
        shutil.copytree(STORED / "v2/bundle", "saved")
    Path("saved/results").mkdir()
    mine = {here / "saved" / x: b"cat bat" for x in ("notes.txt", "tokens.txt", "results/hyp")}
    for path, text in mine.items():
        path.write_bytes(text)
    done = run("transcribe", *model, "--text", "saved/notes.txt", "--save-model", "saved")
    assert (done.status, snapshot(here).items() >= mine.items()) == (0, True)
    assert latgen.Recognizer.load("saved").decoder.graph.vocabulary.text


def test_an_earlier_releases_copy_of_a_model_is_not_guessed_at(here, refuses):
    shutil.copytree(STORED / "v2/bundle", "saved")
    Path("saved/acoustic/mine.onnx").write_text("mine")
    arguments = "transcribe", "--model", STORED / "v2/bundle", "--save-model", "saved"
    refuses(*arguments, cause="mine.onnx: may be a file of your own")


def test_an_evaluation_keeps_its_config_and_other_hidden_files(here, run):
    Path("set").mkdir()
    shutil.copy(STORED / "v1/yesno.flac", "set/u.flac")
    Path("set/u.txt").write_text("yes")
    config = f"# mine\nsets: {{test: set}}\nmodel: {STORED / 'v1/bundle'}\noutput: out\n"
    Path("config").write_text(config)
    assert run("evaluate", "config").status == 0
    mine = {here / "out" / name: config.encode() for name in ("config.yaml", ".mine.partial")}
    for path, text in mine.items():
        path.write_bytes(text)
    assert run("evaluate", "out/config.yaml").status == 0
    assert snapshot(here).items() >= mine.items()


@pytest.mark.parametrize(("name", "cause"), [("lstm", "also an input"), ("curves.jsonl", "curves")])
def test_training_replaces_no_text_in_its_folder(here, run, name, cause):
    Path("config").write_text(
        "network: {words: 4, classes: 2, hidden: 4, projection: 4}\ntraining: {epochs: 1}\n"
    )
    Path(name).write_text(text := "a b c d e f\n" * 500)
    done = run("lm", "train-lstm", "config", name, "-o", ".")
    assert done.status == 1 and cause in done.err and Path(name).read_text() == text


def test_a_recipe_does_not_begin_over_the_users_files(here):
    Path("graph").write_text("mine")
    with pytest.raises(latgen.InputError, match="graph: would be overwritten"):
        Ledger(here, ["graph"])
