"""The flags that benchmarks share, and how their tables get into the pages of results/."""

import argparse
import os
import re
from importlib.metadata import version
from pathlib import Path

RESULTS = Path(__file__).parent / "results"


def make_parser(name: str, summary: str | None) -> argparse.ArgumentParser:
    """For a benchmark on the fixed emissions."""

    def folder(text: str) -> Path:
        Path(text).mkdir(parents=True, exist_ok=True)
        return Path(text)

    parser = argparse.ArgumentParser(prog=f"python -m benchmarks.{name}", description=summary)
    parser.add_argument(
        "data", type=Path, help="the folder with tokens.txt, lexicon.txt, make-lm and the sets"
    )
    parser.add_argument(
        "--cache", type=folder, default=str(Path.home() / ".cache" / "latgen-benchmarks")
    )
    parser.add_argument("--out", type=folder, default=str(RESULTS))
    return parser


def table(header: list[str], rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])


def machine(*packages: str) -> str:
    processor = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    name = processor[1] if processor else "unknown processor"
    versions = ", ".join(f"{package} {version(package)}" for package in packages)
    return f"{os.cpu_count()} cores ({name}), with {versions}"


def write_section(page: Path, name: str, text: str) -> None:
    """Replace what stands between the section's two marks, or add it at the page's end."""
    begin, end = f"<!-- {name}: begin -->", f"<!-- {name}: end -->"
    page.parent.mkdir(parents=True, exist_ok=True)
    old = page.read_text() if page.exists() else ""
    old += "" if begin in old else f"{begin}{end}\n"
    page.write_text(f"{old[: old.index(begin)]}{begin}\n{text}\n{old[old.index(end) :]}")


def publish(page: Path, name: str, *paragraphs: str) -> None:
    write_section(page, name, "\n\n".join(paragraphs))
    print(*paragraphs, sep="\n\n", flush=True)
