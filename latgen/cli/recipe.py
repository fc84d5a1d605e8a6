"""The command line that the scripts in `egs/` share."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

from latgen.cli import console, flags
from latgen.cli.main import run_reporting_errors
from latgen.cli.paths import guarding
from latgen.defaults import STAGES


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
    add(
        "--then",
        choices=("finetune", "hybrid", "robust"),
        nargs="+",
        default=[],
        help="further stages, which start from a bundle",
    )
    add(
        "--model",
        metavar="BUNDLE",
        help="for those, in place of training one; 'default' is the shipped one",
    )
    add("--processes", type=flags.count, default=1, help="to train with: one per GPU or core")
    flags.add_device_flag(parser)
    args = parser.parse_args()
    if args.model and not args.then:
        parser.error("--model is for the stages that --then names")

    @guarding(parser, args)
    def job() -> int:
        console.require_extra("train", "lhotse")
        from latgen.loading.bundle import bundle_named
        from latgen.recipes.recipe import Corpus, Recipe

        device = flags.start_machine(args)
        recipe = Recipe(
            Corpus(**find_corpus(args)), args.config, args.output, device, args.processes
        )
        last = STAGES[0] if args.model else args.stop_after
        recipe.run(last)
        if last in STAGES[-2:]:
            print(recipe.results(), end="")
        source = args.model or args.output / "bundle"
        bundle = bundle_named(source) or Path(source)
        for name in args.then:
            print(recipe.run_experiment(name, bundle), end="", flush=True)
        return console.DONE

    return run_reporting_errors(job)
