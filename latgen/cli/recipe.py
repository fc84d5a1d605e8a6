"""The command line that the scripts in `egs/` share."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

from latgen.cli import console, flags
from latgen.cli.main import run_reporting_errors

STAGES = ("prepare", "train", "lm", "compile", "tune", "decode", "score", "export")


def run_recipe(
    parser: argparse.ArgumentParser,
    find_corpus: Callable[[argparse.Namespace], dict[str, Any]],
    config: Path,
    output: Path,
) -> int:
    """`find_corpus` gives the fields of a `Corpus`. `config` and `output` are the defaults."""
    add = parser.add_argument
    add("--config", type=Path, default=config, help=f"(default: configs/{config.name})")
    add(
        "-o",
        "--output",
        type=Path,
        default=output,
        help="a run in it is resumed (default: %(default)s)",
    )
    add("--stop-after", choices=STAGES, default=STAGES[-1], metavar="STAGE", help=", ".join(STAGES))
    add("--processes", type=flags.count, default=1, help="to train with: one per GPU or core")
    flags.add_device_flag(parser)
    args = parser.parse_args()

    def job() -> int:
        console.require_extra("train", "lhotse")
        from latgen.pipeline.recipe import Corpus, Recipe

        device = flags.chosen_device(args.device)
        console.start_kernels()
        recipe = Recipe(
            Corpus(**find_corpus(args)), args.config, args.output, device, args.processes
        )
        recipe.run(args.stop_after)
        if args.stop_after in STAGES[-2:]:
            print(recipe.results(), end="")
        return console.DONE

    return run_reporting_errors(job)
