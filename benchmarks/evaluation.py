"""`latgen evaluate` in one process on one core, and in two on two."""

import argparse
import json
import os
import tempfile
from pathlib import Path

from benchmarks import pages
from benchmarks.processes import run_python


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.evaluation", description=__doc__)
    parser.add_argument("sets", type=Path, nargs="+", help="folders of audio with transcripts")
    parser.add_argument("--out", type=Path, default=Path("docs"))
    args, cores = parser.parse_args(), sorted(os.sched_getaffinity(0))
    with tempfile.TemporaryDirectory() as name:
        folder, runs = Path(name), {}
        (folder / "config").write_text(json.dumps({"sets": {x.name: str(x) for x in args.sets}}))
        run_python(["-m", "latgen", "transcribe", "samples/synthetic.flac"])  # fills the caches
        for count in (1, 2):
            os.sched_setaffinity(
                0, cores[:count]
            )  # or one process would load audio on the other core
            launcher = [
                "-m",
                "torch.distributed.run",
                "--standalone",
                "--local-addr",
                "127.0.0.1",
                "--nproc-per-node",
                str(count),
            ]
            runs[count] = run_python(
                [
                    *launcher,
                    "-m",
                    "latgen",
                    "evaluate",
                    folder / "config",
                    "-o",
                    folder / str(count),
                ],
                OMP_NUM_THREADS="1",
            )
        results = json.loads((folder / "1" / "results.json").read_text())
        is_same = all(
            x.read_bytes() == (folder / "2" / x.name).read_bytes()
            for x in (folder / "1").glob("*.ctm")
        )
    hours = results["audio_seconds"] / 3600
    rows = [
        [
            "Seconds in one process, and in two, start-up included",
            f"{runs[1].seconds:.0f}, {runs[2].seconds:.0f}",
        ],
        ["Two against one", f"{runs[1].seconds / runs[2].seconds:.2f}"],
        ["Identical words, times and confidences", "yes" if is_same else "no"],
        *([f"WER on `{name}`", f"{x['wer']:.2f}"] for name, x in results["sets"].items()),
        *(
            [f"Seconds for an hour on one core: {stage}", f"{x / hours:.1f}"]
            for stage, x in results["stage_seconds"].items()
        ),
        ["Peak MB of a process", f"{runs[1].peak_megabytes:,.0f}"],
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
