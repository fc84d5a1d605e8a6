"""The memory and time that converting KenLM binaries takes, each in a process of its own."""

import argparse
import re
import subprocess
import sys
import time
from pathlib import Path

from benchmarks.pages import RESULTS, machine, publish, table

# The first, tiny conversions load the compiled code, which is not to be counted.
_CONVERT = """
import sys, time
from latgen.formats.lm.kenlm.reader import read_kenlm
for name in ("trie", "probing"):
    read_kenlm(f"{sys.argv[2]}/{name}.bin")
print(flush=True)
input()
started = time.process_time()
lm = read_kenlm(sys.argv[1])
print(time.process_time() - started, lm._contexts.nbytes + lm._successors.nbytes, flush=True)
"""
_TINY = Path(__file__).parents[1] / "tests/formats/lm/kenlm"
_FIRST_COUNT, _ORDER = 108, 88  # places in a binary's header


def _private_bytes(pid: int) -> int:
    """Mapped files are left out, since the system takes their pages back when it needs them."""
    found = re.search(r"RssAnon:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())
    return int(found[1]) * 1024 if found else 0


def _count_ngrams(path: Path) -> int:
    with open(path, "rb") as stream:
        stream.seek(_ORDER)
        order = stream.read(1)[0]
        stream.seek(_FIRST_COUNT)
        return sum(int.from_bytes(stream.read(8), "little") for _ in range(order))


def measure(path: Path) -> list[str]:
    command = [sys.executable, "-P", "-c", _CONVERT, path, _TINY]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        assert process.stdin and process.stdout
        process.stdout.readline()
        peak = before = _private_bytes(process.pid)
        process.stdin.write(b"\n")
        process.stdin.flush()
        while process.poll() is None:
            peak = max(peak, _private_bytes(process.pid))
            time.sleep(0.005)
        seconds, result = map(float, process.stdout.read().split())
    count = _count_ngrams(path)
    sizes = (f"{size / count:.1f}" for size in (path.stat().st_size, peak - before, result))
    return [f"`{path.name}`", f"{count:,}", *sizes, f"{seconds:.1f}"]


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.kenlm_binaries", description=__doc__)
    parser.add_argument("binaries", nargs="+", type=Path)
    parser.add_argument("--out", type=Path, default=RESULTS)
    args = parser.parse_args()
    header = ["Binary", "N-grams", "Its file", "Peak memory", "The result", "CPU seconds"]
    rows = [measure(path) for path in args.binaries]
    note = f"Sizes are in bytes for each n-gram. Measured on {machine('numba', 'numpy')}."
    publish(args.out / "drop-in.md", "binaries", table(header, rows), note)


if __name__ == "__main__":
    main()
