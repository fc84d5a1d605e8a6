"""Fits the default calibrations on easy and hard speech of `dev`, and measures on `test` those that
latgen has. To adopt a new fit, copy its weights to latgen/consensus/default_calibration.py."""

import argparse
from collections.abc import Iterator
from functools import cache, partial

import numpy as np
import torch

import latgen
from benchmarks import hard_speech
from benchmarks.bench_sets import BenchSet, graph_of, parse_arguments
from benchmarks.hard_speech import References
from benchmarks.pages import publish, table
from latgen.consensus.calibration import SLOPE_BEYOND_SPEECH, fit_logistic
from latgen.consensus.confidences import with_confidences
from latgen.consensus.default_calibration import WEIGHTS, Weights, default_calibration, evidence
from latgen.consensus.misfit import Sentences, beyond_speech, word_misfits
from latgen.lattice import Paths
from latgen.metrics.alignment import Step, Token, align
from latgen.metrics.confidences import Judged

_WAV2VEC2 = "facebook/wav2vec2-base-960h"
_MOST_WORDS, _CLEAN_SHARE = 2000, 3  # that a set counts for; clean speech has few errors to teach
_MAX_ACTIVE = 300  # more only slows the search of babble

Case = tuple[str, latgen.Lattice, References]


@cache
def _recognizer(model: str, lm: latgen.NGram | None) -> latgen.Recognizer:
    options = {"max_active": _MAX_ACTIVE} if model == _WAV2VEC2 else {}
    return latgen.Recognizer.load(model, lm=lm, **options)


@cache
def _lm(name: str, **args: object) -> latgen.NGram:
    return graph_of(argparse.Namespace(**args), name).lm


def _cases(args: argparse.Namespace, family: str, has_lm: bool, part: str) -> Iterator[Case]:
    data, lm_named = args.data.parent, partial(_lm, data=args.data, cache=args.cache)
    name, model, size = ("wav2vec2", _WAV2VEC2, "large")
    if family == "transducer":
        name, model, size = ("zipformer", str(data / "zipformer"), "small")
    recognizer = _recognizer(model, lm_named(size) if has_lm else None)
    for kind in hard_speech.KINDS:
        recordings, references = hard_speech.speech(data, kind, part)
        saved = args.cache / f"frames/{name}-{kind}-{part}.npz"
        frames = hard_speech.frames_of(lambda: recognizer.acoustic, recordings, saved)
        yield f"{name}, {kind}", recognizer.decoder(list(frames.values())), references
    for name in (["ocr", "hama"] if has_lm else ["ocr"]) if family == "ctc" else ():
        folder, own = data / name, BenchSet(data / name, part)
        graph = latgen.compile_graph(
            tokens=folder / "tokens.txt",
            lexicon=folder / "lexicon.txt" if name == "hama" else None,
            lm=lm_named("small") if has_lm else None,
        )
        yield name, own.decode(graph), own.references


def _steps(sentences: Sentences, references: References) -> Iterator[Step]:
    for said, words in zip(references.values(), sentences, strict=True):
        heard = [Token(word.text, confidence=word.confidence) for word in words]
        yield from align(list(map(Token, said)), heard, str.casefold)


def _posteriors(best: Paths, scale: float | None) -> Sentences:
    return latgen.confusion_network(best.lattice, posterior_scale=scale, baseline=best).along(best)


def _fit(family: str, cases: Iterator[Case]) -> Weights:
    inputs, is_right, beyond, shares = [], [], [], []
    for name, lattice, references in cases:
        best = lattice.best_path()
        sentences = _posteriors(best, default_calibration(family, lattice).posterior_scale)
        inputs += evidence(sentences, best)
        own = Judged.of(_steps(sentences, references)).is_right.tolist()
        share = min(1, _MOST_WORDS / len(own)) * (_CLEAN_SHARE if name.endswith("clean") else 1)
        is_right, shares = is_right + own, shares + [share] * len(own)
        beyond += [beyond_speech(x) for words in word_misfits(best, sentences) for x in words]
    weights = fit_logistic(
        np.concatenate(inputs),
        np.array(is_right),
        np.zeros(len(Weights._fields)),
        -SLOPE_BEYOND_SPEECH * np.array(beyond),
        np.array(shares),
    )
    return Weights(*weights.round(2).tolist())


def _row(family: str, case: Case) -> list[str]:
    name, lattice, references = case
    best, judged = lattice.best_path(), []
    for calibration in (None, default_calibration(family, lattice)):
        sentences = _posteriors(best, calibration and calibration.posterior_scale)
        judged.append(Judged.of(_steps(with_confidences(sentences, best, calibration), references)))
    is_right = judged[0].is_right
    return [
        name,
        "no" if lattice.word_boundary else "yes",
        f"{len(is_right):,}",
        f"{1 - is_right.mean():.0%}",
        *(f"{x.normalized_cross_entropy:.2f}" for x in judged),
    ]


def main() -> None:
    args = parse_arguments(
        "default_calibration", __doc__, lambda x: x.add_argument("--fit", action="store_true")
    )
    torch.set_grad_enabled(False)
    rows = []
    for family, has_lm in WEIGHTS:
        if args.fit:
            print(family, has_lm, _fit(family, _cases(args, family, has_lm, "dev")), flush=True)
        else:
            rows += [_row(family, case) for case in _cases(args, family, has_lm, "test")]
    header = ["Model and speech", "LM", "Words", "Wrong", "NCE, uncalibrated", "NCE by default"]
    if rows:
        publish(args.out / "consensus.md", "default-calibration", table(header, rows))


if __name__ == "__main__":
    main()
