"""Builds each system's LM and graph in a process of its own, and measures what that takes."""

import json
import resource
import subprocess
import sys
import tempfile
from dataclasses import asdict, dataclass
from pathlib import Path

from benchmarks.processes import run_python

_RESIDENT_GROWTH = """
import sys, latgen.graph
def resident(): return int(open("/proc/self/statm").read().split()[1])
before = resident()
graph = latgen.Graph.load(sys.argv[1])
print(resident() - before)
"""


@dataclass(frozen=True)
class Build:
    name: str
    seconds: float
    peak_megabytes: float
    file_megabytes: float
    loaded_megabytes: float | None = None


@dataclass(frozen=True)
class Files:
    """Where the inputs are, and where built things are kept between runs."""

    data: Path
    cache: Path
    lm: str

    @property
    def tokens(self) -> Path:
        return self.data / "tokens.txt"

    @property
    def lexicon(self) -> Path:
        return self.data / "lexicon.txt"

    @property
    def arpa(self) -> Path:
        return self.cache / f"{self.lm}.arpa"

    @property
    def graph(self) -> Path:
        return self.cache / f"{self.lm}.graph"

    @property
    def static_graph(self) -> Path:
        return self.cache / f"{self.lm}-static.graph"

    @property
    def kaldi_graph(self) -> Path:
        return self.cache / f"kaldi-{self.lm}" / "TLG.fst"


def build_all(files: Files) -> list[Build]:
    """The default graph is built every time; the two static ones take minutes, and are cached."""
    if not files.arpa.exists():
        subprocess.run([sys.executable, files.data / "make-lm", files.cache], check=True)
    compile_ = ["-m", "latgen", "compile", "--tokens", files.tokens, "--lexicon", files.lexicon]
    compile_ += ["--lm", files.arpa, "-o"]
    kaldi = ["-m", "benchmarks.kaldi_graph", files.tokens, files.lexicon, files.arpa]
    slow = [
        _cached("Kaldi T∘L∘G", [*kaldi, files.kaldi_graph.parent], files.kaldi_graph),
        _cached(
            "latgen `--static`", [*compile_, files.static_graph, "--static"], files.static_graph
        ),
    ]
    with tempfile.TemporaryDirectory() as empty_cache:
        return [
            _measure(name, [*compile_, files.graph], files.graph, NUMBA_CACHE_DIR=empty_cache)
            for name in ("latgen, first run after installing", "latgen")
        ] + slow[::-1]


def _cached(name: str, arguments: list, output: Path) -> Build:
    record = output.with_suffix(".json")
    if not (output.exists() and record.exists()):
        record.write_text(json.dumps(asdict(_measure(name, arguments, output))))
    return Build(**json.loads(record.read_text()))


def _measure(name: str, arguments: list, output: Path, **environment: str) -> Build:
    print(f"building: {name}", file=sys.stderr)
    seconds, peak, _ = run_python(arguments, **environment)
    loaded = None
    if output.suffix == ".graph":
        pages = subprocess.check_output([sys.executable, "-c", _RESIDENT_GROWTH, output])
        loaded = int(pages) * resource.getpagesize() / 1e6
    return Build(name, seconds, peak, output.stat().st_size / 1e6, loaded)
