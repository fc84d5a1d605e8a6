import os
import subprocess
import sys
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import pytest
import torch
from filelock import FileLock
from hypothesis import HealthCheck, settings

import latgen
from latgen.cli.main import main
from latgen.fsa.engine import require_k2
from tests.support import toy as toy_world

os.environ["HF_HUB_OFFLINE"] = "1"  # only the fixture `hub` may reach for the network

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

SHARED = Path(__file__).resolve().parents[2] / "shared" / "data"
FETCH = """
import sys, huggingface_hub
files = ["*.json", "*.txt", "model.safetensors"]
huggingface_hub.snapshot_download(sys.argv[1], allow_patterns=files)
"""

PRETEND = "pretend-gpu"
PRETEND_EXAMPLES = 6  # each operation costs more there, and placement seldom depends on the draw
# torch 1.13 lacks the hooks that the pretend GPU needs.
CAN_PRETEND = int(torch.__version__.partition(".")[0]) >= 2 and not torch.cuda.is_available()
GPUS = ["cuda"] if torch.cuda.is_available() else [PRETEND] if CAN_PRETEND else []


@pytest.fixture(params=["cpu", *GPUS], scope="session")
def device(request):
    """The CPU, and a GPU: a real one if there is one, or else the pretend one."""
    return torch.device("cuda:0" if request.param == PRETEND else request.param)


@pytest.fixture(autouse=True)
def _on_the_pretend_gpu(request, monkeypatch):
    parameters = getattr(getattr(request.node, "callspec", None), "params", {})
    if parameters.get("device") != PRETEND:
        return
    if parameters.get("engine") == "k2":
        pytest.skip("k2 cannot run on the pretend GPU")
    if own := getattr(request.function, "_hypothesis_internal_use_settings", None):
        fewer = settings(own, max_examples=min(own.max_examples, PRETEND_EXAMPLES))
        monkeypatch.setattr(request.function, "_hypothesis_internal_use_settings", fewer)
    request.getfixturevalue("pretend")


@pytest.fixture
def pretend():
    """The module of the pretend GPU, which is at work during the test."""
    if not CAN_PRETEND:
        pytest.skip("the pretend GPU needs torch 2 and a machine with no real one")
    from benchmarks import pretend_gpu

    with pretend_gpu.pretend_gpu():
        yield pretend_gpu


@pytest.fixture(scope="session")
def shared():
    if not SHARED.is_dir():
        pytest.skip("needs the real data in ../shared/data")
    return SHARED


@pytest.fixture(scope="session")
def bench_lms(shared, pytestconfig):
    """The benchmark's two ARPA files, kept in pytest's cache."""
    folder = pytestconfig.cache.mkdir("bench-lms")
    with FileLock(folder / "lock"):
        if not (folder / "done").exists():
            subprocess.run([sys.executable, shared / "bench" / "make-lm", folder], check=True)
            (folder / "done").touch()
    return folder


@pytest.fixture(scope="session")
def hub():
    """`hub(name)` puts a published model into Hugging Face's cache, and returns its name."""

    @cache
    def fetch(name):
        online = {key: x for key, x in os.environ.items() if key != "HF_HUB_OFFLINE"}
        done = subprocess.run([sys.executable, "-c", FETCH, name], env=online, capture_output=True)
        if done.returncode:
            cause = f"needs {name} from huggingface.co: {done.stderr.decode()[-200:]}"
            (pytest.fail if os.environ.get("CI") else pytest.skip)(cause)
        return name

    return fetch


@pytest.fixture(scope="session")
def toy(tmp_path_factory):
    """The files of a small world, with its compiled graph."""
    files = toy_world.write(tmp_path_factory.mktemp("toy"))
    files.graph = latgen.compile_graph(tokens=files.tokens, lexicon=files.lexicon, lm=files.arpa)
    files.graph_path = files.arpa.with_name("graph")
    files.graph.save(files.graph_path)
    return files


@pytest.fixture
def run(capfd):
    """Runs the command in this process, so that an escaping exception fails the test."""

    def run(*arguments):
        capfd.readouterr()
        threads = torch.get_num_threads()
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
        finally:
            torch.set_num_threads(threads)
        out, err = capfd.readouterr()
        return SimpleNamespace(status=status, out=out, err=err, lines=out.splitlines())

    return run


@pytest.fixture(scope="session")
def k2():
    if os.environ.get("LATGEN_ENGINE") == "k2":  # the k2 lane must not pass by skipping
        return require_k2()
    return pytest.importorskip("k2", reason="needs k2; `make test-k2` installs it")


@pytest.fixture(params=["latgen", "k2"], scope="module")
def engine(request):
    """Runs a test with each engine."""
    if request.param == "k2":
        request.getfixturevalue("k2")
    with mock.patch.dict(os.environ, LATGEN_ENGINE=request.param):
        yield request.param
