"""Gives someone else's transducer or CTC model an LM, tunes and calibrates it on labelled speech,
scores it, and saves a bundle that `--model` takes."""

import argparse
import sys
from pathlib import Path

from latgen.cli import console, flags
from latgen.cli.main import run_reporting_errors
from latgen.cli.paths import guarding


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("model", help="as for latgen transcribe --model, such as a folder of ONNX files")
    add("--dev", type=Path, required=True, help="speech with transcripts, as for latgen evaluate")
    add("--test", type=Path, action="append", default=[], help="likewise; may be repeated")
    language = parser.add_mutually_exclusive_group(required=True)
    language.add_argument("--text", type=Path, action="append", help="a sentence a line")
    language.add_argument("--lm", type=Path, help="a ready n-gram, in place of estimating one")
    add("--lstm", help="for a second pass: a file or a bundle; 'default' is the shipped one")
    add("-o", "--output", type=Path, default="exp/decoding", help="(default: %(default)s)")
    flags.add_machine_flags(parser)
    args = parser.parse_args()

    @guarding(parser, args)
    def job() -> int:
        from latgen.recipes.decoding_recipe import DecodingRecipe

        recipe = DecodingRecipe(
            model=args.model,
            dev=args.dev,
            tests={path.name.partition(".")[0]: path for path in args.test},
            folder=args.output,
            device=flags.start_machine(args),
            texts=args.text or (),
            lm=args.lm,
            lstm=args.lstm,
        )
        print(recipe.run(), end="")
        return console.DONE

    return run_reporting_errors(job)


if __name__ == "__main__":
    sys.exit(main())
