"""Trains, tunes, scores and exports a bundle on LibriSpeech, or any corpus in its layout."""

import argparse
import sys
from pathlib import Path
from typing import Any

from latgen import InputError
from latgen.cli.recipe import run_recipe

CONFIGS = Path(__file__).resolve().parents[2] / "configs"


def find_corpus(args: argparse.Namespace) -> dict[str, Any]:
    def first(*names: str) -> Path | None:
        return next((args.data / name for name in names if (args.data / name).exists()), None)

    speech = first("LibriSpeech", "librispeech") or args.data
    sets = {
        kind: sorted(path for path in speech.glob(f"{kind}*") if path.is_dir())
        for kind in ("train", "dev", "test")
    }
    for kind, folders in sets.items():
        if not folders:
            raise InputError(f"has no folder whose name starts with {kind}", speech)
    lexicon = args.lexicon or first("librispeech-lexicon.txt", "bench/lexicon.txt")
    text = first("librispeech-lm-norm.txt.gz", "text/books.txt.xz")
    return {
        "train": sets["train"],
        "dev": sets["dev"],
        "tests": {folder.name: folder for folder in sets["test"]},
        "lexicon": None if args.letters else lexicon,
        "texts": [] if args.arpa else args.text or ([text] if text else []),
        "arpa": args.arpa,
        "rules": args.rules,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "data", type=Path, help="has train*, dev* and test*, or LibriSpeech/ with them"
    )
    units, lm = parser.add_mutually_exclusive_group(), parser.add_mutually_exclusive_group()
    units.add_argument("--lexicon", type=Path, help="(default: librispeech-lexicon.txt in DATA)")
    units.add_argument("--letters", action="store_true", help="use no lexicon")
    lm.add_argument(
        "--text", type=Path, action="append", help="(default: librispeech-lm-norm.txt.gz in DATA)"
    )
    lm.add_argument("--arpa", type=Path, help="a ready LM, in place of estimating one")
    parser.add_argument("--rules", type=Path, help="pronunciation rules, for the stage robust")
    sys.exit(run_recipe(parser, find_corpus, CONFIGS / "small.yaml", Path("exp/librispeech")))
