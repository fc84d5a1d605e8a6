"""The manual's examples run. Blocks marked `console` need a network, a GPU or hours, and do not."""

import io
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch

import latgen
from latgen.cli.main import build_parser
from latgen.formats.audio.files import read_audio
from latgen.formats.text.lexicon import write_lexicon
from latgen.graph.recovery import lexicon_of
from latgen.recipes.ngram_training import estimate_arpa
from latgen.vocabulary.lexicon import Lexicon

ROOT = Path(__file__).parents[1]
PAGES = ["README.md", *sorted(str(path.relative_to(ROOT)) for path in ROOT.glob("docs/**/*.md"))]
GUIDES = [page for page in PAGES if page.startswith("docs/guides/")]
JSON_PAGE = "docs/json.md"
MODEL_CARD = "models/english/README.md"
RESULTS = sorted(str(path.relative_to(ROOT)) for path in ROOT.glob("benchmarks/results/*.md"))
MOST_WORDS = 27_000
KEYED_BY_NAME = ("sets", "speakers", "stage_seconds", "engine_calls", "engine_calls.NAME")


@pytest.fixture(scope="module")
def users_files(tmp_path_factory):
    """The files that the examples name, all made from the sample. None is a checkout's."""
    folder, recognizer = tmp_path_factory.mktemp("manual"), latgen.Recognizer.load()
    for name in ("samples", "interviews"):
        shutil.copytree(ROOT / "samples", folder / name)
    samples = read_audio(ROOT / "samples/synthetic.flac", 16_000)
    for name in ("talk.mp3", "talk.wav"):
        soundfile.write(folder / name, samples, 16_000)
    with torch.no_grad():
        np.savez(folder / "emissions.npz", talk=recognizer.acoustic([samples])[0].numpy())
    said, graph = (ROOT / "samples/synthetic.txt").read_text(), recognizer.decoder.graph
    words = [*said.split(), "warning", "liver", "took", "an", "waiter"]
    entries = [x for x in lexicon_of(graph).pronunciations if x.word in words]
    write_lexicon(folder / "lexicon.txt", Lexicon(entries), graph.tokens)
    shutil.copy(ROOT / "models/english/tokens.txt", folder)
    texts = {
        "ref.txt": f"talk {said}",
        "text.txt": " ".join(words),
        "keywords.txt": "river\nfine morning\n",
        "hotwords.txt": "latgen\n",
    }
    for name, text in texts.items():
        (folder / name).write_text(text)
    for name in ("lm.arpa", "large.arpa"):
        estimate_arpa(folder / name, [words, said.split()], (1, 1), None, name)
    small = latgen.compile_graph(
        tokens=folder / "tokens.txt", lexicon=folder / "lexicon.txt", lm=folder / "lm.arpa"
    )
    small.save(folder / "graph")
    scores = list(np.load(folder / "emissions.npz").values())
    latgen.write_lattices(
        folder / "out.lat", latgen.Decoder(small, frame_seconds=0.04)(scores, ids=["talk"])
    )
    return folder


@pytest.fixture
def follow(run, monkeypatch):
    """Runs the blocks of some Markdown in order, and returns what the last one printed. With
    `checks_output`, a block marked `text` must be what the command before it printed."""

    def follow(text, checks_output=False):
        names, printed = {}, ""
        for kind, block in re.findall(r"```(sh|python|text)\n(.*?)```", text, re.S):
            if kind == "python":
                with redirect_stdout(io.StringIO()) as output:
                    exec(block, names)
                printed = output.getvalue()
            elif kind == "sh":
                for command in commands_of(block):
                    printed = run_command(command, run, monkeypatch)
            elif checks_output:
                assert printed == block
        return printed

    return follow


@pytest.fixture
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("page", GUIDES)
def test_a_guide_runs_without_a_checkout(page, empty_folder, follow, hub):
    text = (ROOT / page).read_text()
    commands = "".join(re.findall(r"```sh\n(.*?)```", text, re.S))
    for name in set(re.findall(r"--(?:model|rescore-lm) ([\w-]+/[\w-]+)", commands)):
        hub(name)
    follow(text, checks_output=True)


@pytest.mark.parametrize("page", [x for x in PAGES if x not in (*GUIDES, JSON_PAGE)])
def test_examples(page, users_files, tmp_path, monkeypatch, follow):
    monkeypatch.chdir(shutil.copytree(users_files, tmp_path / "here"))
    follow((ROOT / page).read_text())


def commands_of(block):
    """A shell block's commands, each with any here-document."""
    found = re.findall(r"^.*<<'END'\n(?s:.*?)^END$|^.+$", block.replace("\\\n", ""), re.M)
    return [x for x in found if not x.startswith("#")]


def run_command(command, run, monkeypatch):
    """Returns the standard output. latgen runs in this process, which saves importing torch."""
    if not command.startswith("latgen "):
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        done = subprocess.run(
            ["sh", "-c", command],
            env=os.environ | {"PATH": path, "PYTHONPATH": str(ROOT), "GLOO_SOCKET_IFNAME": "lo"},
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, f"{command}\n{done.stderr}"
        return done.stdout
    line, _, target = re.sub(r"\s+#.*", "", command).partition(" > ")
    line, _, source = line.partition(" < ")
    data = Path(source).read_bytes() if source else b""
    for program, *arguments in map(shlex.split, line.split(" | ")):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BufferedReader(io.BytesIO(data))))
        done = run(*arguments)
        assert (program, done.status) == ("latgen", 0), f"{line}\n{done.err}"
        data = done.out.encode()
    if target:
        Path(target).write_bytes(data)
    return data.decode()


def test_the_json_page_lists_exactly_the_fields_that_are_written(empty_folder, follow):
    sections = re.split(r"^##+ ", (ROOT / JSON_PAGE).read_text(), flags=re.M)
    for section in sections[1:]:
        written, _ = json.JSONDecoder().raw_decode(follow(section))
        first_cells = re.findall(r"^\| (`.*?) \|", section, re.M)
        listed = {name for cell in first_cells for name in re.findall("`(.*?)`", cell)}
        found = set(fields_of(written))
        # A list or a table that is empty in the example cannot show its members' fields.
        empty = tuple(x for x in found if x.endswith(("[]", ".")))
        title = section.partition("\n")[0]
        assert found - set(empty) <= listed, title
        assert [x for x in listed - found if not x.startswith(empty)] == [], title
        assert all(any(x.startswith(own) for x in listed) for own in empty), title


def fields_of(value, path=""):
    """The path of each plain value, such as `words[].start`, and of each empty container."""
    if isinstance(value, dict):
        is_by_name = path.endswith(KEYED_BY_NAME)
        for key, member in value.items():
            yield from fields_of(member, f"{path}.{'NAME' if is_by_name else key}".lstrip("."))
        if not value:
            yield f"{path}."
    elif isinstance(value, list):
        for member in value:
            yield from fields_of(member, f"{path}[]")
        if not value:
            yield f"{path}[]"
    else:
        yield path


def test_the_readme_shows_what_the_sample_gives(run):
    assert (
        f"\n{run('transcribe', ROOT / 'samples/synthetic.flac').out}```"
        in (ROOT / "README.md").read_text()
    )


@pytest.mark.parametrize("page", [*PAGES, *RESULTS, MODEL_CARD, "CONTRIBUTING.md"])
def test_links_lead_somewhere_and_every_table_is_filled(page):
    text = (ROOT / page).read_text()
    for file, _, anchor in (x.partition("#") for x in re.findall(r"\]\((?!http)([^) ]+)\)", text)):
        target = (ROOT / page).parent / file if file else ROOT / page
        headings = re.findall(r"^#+ (.*)", target.read_text(), re.M) if anchor else []
        assert target.exists() and anchor in (
            "",
            *(re.sub(r"[^\w -]", "", x.lower()).replace(" ", "-") for x in headings),
        )
    assert not re.search(r"begin -->\s*<!--", text)


def test_the_manual_stays_short():
    words = sum(len((ROOT / page).read_text().split()) for page in [*PAGES, "CONTRIBUTING.md"])
    assert words < MOST_WORDS, "remove repetition, or move measurements to benchmarks/results"


@pytest.mark.parametrize("page", PAGES)
def test_measured_tables_stay_out_of_the_manual(page):
    assert ": begin -->" not in (ROOT / page).read_text()


@pytest.mark.parametrize("page", [*PAGES, *RESULTS, MODEL_CARD])
def test_no_page_names_a_folder_that_readers_lack(page):
    assert "../shared" not in (ROOT / page).read_text()


def test_the_default_lm_serves_a_model_of_letters(empty_folder, run):
    tokens = ["<blk>", "|", *"abcdefghijklmnopqrstuvwxyz'"]
    Path("tokens.txt").write_text("\n".join(tokens))
    scores = np.full((16, len(tokens)), -12.0, np.float32)
    scores[np.arange(16), [tokens.index(x) for x in "the|cold|watar||"]] = 0
    scores[12, tokens.index("e")] = -1
    np.savez("emissions.npz", talk=scores)
    assert run("compile", "--tokens", "tokens.txt", "--lm", "default", "-o", "graph").status == 0
    assert run("decode", "graph", "emissions.npz").lines == ["talk the cold water"]


def test_every_command_is_listed():
    (commands,) = build_parser()._subparsers._group_actions
    assert [
        x for x in commands.choices if f"`{x}" not in (ROOT / "docs/commands.md").read_text()
    ] == []


def test_the_reference_has_every_public_name():
    pages = "".join(path.read_text() for path in ROOT.glob("docs/reference/*.md"))
    modules = latgen, latgen.fsa, latgen.compat
    assert set(re.findall(r"^::: (\S+)", pages, re.M)) >= {
        f"{module.__name__}.{name}" for module in modules for name in module.__all__
    }
