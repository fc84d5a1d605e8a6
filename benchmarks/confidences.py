"""The shipped bundle's confidences on speech, and on music and noises that hold no word.

python -m benchmarks.confidences ../shared/data [--fit]
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import latgen
from benchmarks import pages, sounds
from latgen.consensus import SlotWord
from latgen.consensus.calibration import fit_calibration
from latgen.consensus.confidences import with_confidences
from latgen.evaluation.labelled_speech import read_set
from latgen.evaluation.tuning import calibrate
from latgen.formats.audio.sources import Source, list_sources
from latgen.formats.text.transcripts import read_transcripts
from latgen.inference.recognizer import pipeline_of
from latgen.lattice.combining import concatenate
from latgen.lm.word_forms import fold_case
from latgen.loading.bundle import load_config
from latgen.metrics.alignment import Token, align
from latgen.metrics.confidences import Judged
from latgen.shipped import shipped_folder

PASSES = ("first pass", "rescored")
References = dict[str, list[str]]


def _recordings(data: Path, name: str) -> tuple[list[Source], References]:
    if name.startswith("sounds"):
        is_test = name == "sounds/test"
        kinds = sounds.FOR_TESTING if is_test else sounds.FOR_FITTING
        clips = sounds.make(kinds, each=8 if is_test else 12, seed=int(is_test))
        sources = [
            list_sources(samples, sounds.RATE)[0]._replace(id=clip)
            for clip, samples in clips.items()
        ]
        return sources, {clip: [] for clip in clips}
    if name.startswith("an4"):
        return list_sources(data / name, None), read_transcripts(data / f"{name}.txt")
    utterances = read_set(data / name)
    return [x.source for x in utterances], {x.source.id: x.words for x in utterances}


def decoded(data: Path, name: str, cache: Path) -> tuple[list[latgen.Lattice], References]:
    """A set's lattices after each of the `PASSES`. The network scores it only once."""
    sources, references = _recordings(data, name)
    files = [cache / f"{name.replace('/', '-')}-{i}.lat" for i in range(len(PASSES))]
    if not all(file.exists() for file in files):
        both, first = latgen.Recognizer.load(), latgen.Recognizer.load(rescore=False)
        lattice = concatenate([x.lattice for x in first.transcribe(sources)])
        cache.mkdir(parents=True, exist_ok=True)
        latgen.write_lattices(files[0], lattice)
        latgen.write_lattices(files[1], pipeline_of(both).rescore(lattice))
    return [concatenate(list(latgen.read_lattices(file))) for file in files], references


def _judged(
    lattice: latgen.Lattice, references: References, sentences: Sequence[Sequence[SlotWord]]
) -> Judged:
    steps = []
    for name, words in zip(lattice.ids, sentences, strict=True):
        heard = [Token(x.text, confidence=x.confidence) for x in words]
        steps += align(list(map(Token, references[name])), heard, fold_case)
    return Judged.of(steps)


def _posteriors(lattice: latgen.Lattice, scale: float | None) -> list[list[SlotWord]]:
    return latgen.confusion_network(lattice, posterior_scale=scale).along(lattice.best_path())


def _without_misfit(
    lattice: latgen.Lattice, references: References, scale: float
) -> latgen.Calibration:
    judged = _judged(lattice, references, _posteriors(lattice, scale))
    return fit_calibration(scale, judged.confidences, judged.is_right)


def _cells(
    tests: list, stage: int, calibration: latgen.Calibration | None, uses_misfit: bool
) -> list[str]:
    judged = []
    for lattices, references in tests:
        lattice = lattices[stage]
        words = _posteriors(lattice, calibration and calibration.posterior_scale)
        if calibration or uses_misfit:
            words = with_confidences(words, lattice.best_path(), calibration)
        judged.append(_judged(lattice, references, words))
    *speech, no_speech = judged
    sure = no_speech.confidences
    return [
        *(f"{x.normalized_cross_entropy:.3f}" for x in speech),
        f"{sure.mean():.2f}",
        f"{sure.max():.2f}",
        f"{(sure > 0.5).sum()} of {len(sure)}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.confidences", description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--fit", action="store_true", help="print calibrations for config.yaml")
    parser.add_argument("--cache", type=Path, default="exp/confidences", help="for one bundle")
    parser.add_argument("--out", type=Path, default=pages.RESULTS)
    args = parser.parse_args()
    speech, references = decoded(args.data, "librispeech/dev", args.cache)
    if args.fit:
        others, no_words = decoded(args.data, "sounds/dev", args.cache)
        for name, *parts in zip(PASSES, speech, others, strict=True):
            print(name, calibrate(concatenate(parts), references | no_words))
        return
    tests = [
        decoded(args.data, x, args.cache) for x in ("librispeech/test", "an4/test", "sounds/test")
    ]
    config, rows = load_config(shipped_folder()), []
    for stage, shipped in enumerate((config.calibration, config.rescoring.calibration)):
        plain = _without_misfit(speech[stage], references, shipped.posterior_scale)
        ways = {
            "calibrated, posterior alone": (plain, False),
            "calibrated, as shipped": (shipped, True),
        }
        if not stage:
            ways = {"posterior": (None, False), "no calibration": (None, True)} | ways
        for name, way in ways.items():
            rows.append([f"{PASSES[stage].capitalize()}: {name}", *_cells(tests, stage, *way)])
    header = ["Confidences", "NCE, `test`", "NCE, `an4`", "No speech: mean", "Highest", "Over 0.5"]
    args.out.mkdir(parents=True, exist_ok=True)
    pages.publish(args.out / "consensus.md", "misfit", pages.table(header, rows))


if __name__ == "__main__":
    main()
