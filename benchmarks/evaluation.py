"""`latgen evaluate` in one process and in two."""

import argparse
import json
import os
import tempfile
from collections.abc import Sequence
from pathlib import Path
from statistics import median

from benchmarks import pages
from benchmarks.processes import Timed, run_python

_ROUNDS = 4
_TORCHRUN = ["-m", "torch.distributed.run", "--standalone", "--local-addr", "127.0.0.1"]


def _evaluate(config: Path, output: Path, processes: int, cores: list[int]) -> Timed:
    os.sched_setaffinity(0, cores)
    command = ["--nproc-per-node", str(processes), "-m", "latgen", "evaluate"]
    return run_python([*_TORCHRUN, *command, config, "-o", output], OMP_NUM_THREADS="1")


def _transcripts(output: Path) -> dict[str, bytes]:
    return {file.name: file.read_bytes() for file in output.glob("*.ctm")}


def _speed_up(slow: Sequence[Timed], fast: Sequence[Timed]) -> str:
    """The median, and each round's."""
    ratios = [x.seconds / y.seconds for x, y in zip(slow, fast, strict=True)]
    return f"{median(ratios):.2f} ({', '.join(f'{x:.2f}' for x in ratios)})"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.evaluation", description=__doc__)
    parser.add_argument("sets", type=Path, nargs="+", help="folders of audio with transcripts")
    parser.add_argument("--out", type=Path, default=pages.RESULTS)
    args, cores = parser.parse_args(), sorted(os.sched_getaffinity(0))
    with tempfile.TemporaryDirectory() as name:
        folder, config = Path(name), Path(name) / "config"
        config.write_text(json.dumps({"sets": {x.name: str(x) for x in args.sets}}))
        run_python(["-m", "latgen", "transcribe", "samples/synthetic.flac"])  # fills the caches
        rounds = [
            [
                _evaluate(config, folder / f"{i}-pinned", 1, [cores[i % 2]]),
                _evaluate(config, folder / f"{i}-free", 1, cores[:2]),
                _evaluate(config, folder / f"{i}-two", 2, cores[:2]),
            ]
            for i in range(_ROUNDS)
        ]
        first = folder / "0-pinned"
        results = json.loads((first / "results.json").read_text())
        is_same = all(_transcripts(x) == _transcripts(first) for x in folder.glob("*-*"))
    pinned, free, two = zip(*rounds, strict=True)
    hours = results["audio_seconds"] / 3600
    rows = [
        ["Seconds in two processes, start-up included", f"{median(x.seconds for x in two):.0f}"],
        ["Times faster than one process on one core", _speed_up(pinned, two)],
        ["Times faster than one that loads its audio on the second core", _speed_up(free, two)],
        ["Identical words, times and confidences", "yes" if is_same else "no"],
        *([f"WER on `{name}`", f"{x['wer']:.2f}"] for name, x in results["sets"].items()),
        *(
            [f"Seconds for an hour on one core: {stage}", f"{x / hours:.1f}"]
            for stage, x in results["stage_seconds"].items()
        ),
        ["Peak MB of a process", f"{pinned[0].peak_megabytes:,.0f}"],
    ]
    caption = (
        f"{hours:.2f} hours of Opus, with the shipped bundle and both passes, on"
        f" {pages.machine('torch')}."
    )
    pages.publish(
        args.out / "scale.md", "evaluation", caption, pages.table(["Measure", "Value"], rows)
    )


if __name__ == "__main__":
    main()
