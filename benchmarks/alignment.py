"""Measures `latgen align`: its boundaries, its recovery from wrong transcripts, and its speed."""

import argparse
import json
import random
import tempfile
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pocketsphinx
import soundfile
import torch
import torchaudio

import latgen
from benchmarks import flite
from benchmarks.pages import RESULTS, machine, publish, table
from benchmarks.processes import run_python
from latgen.alignment.aligner import align_audio, align_scores, spell_transcript
from latgen.families.emissions import score_audio
from latgen.formats.audio.files import read_audio
from latgen.formats.audio.sources import audio_files
from latgen.formats.text.transcripts import read_transcripts

RATE = 16_000
SECTIONS = ("boundaries", "recovery", "speed")
_CPU = torch.device("cpu")
_IN_PLACE_SECONDS = 0.1
_LONG_STRETCH = 40  # sentences


class Sentence(NamedTuple):
    text: str
    scores: torch.Tensor | None  # none if nobody speaks it


def synthesize(texts: list[str], count: int, folder: Path) -> list[flite.Utterance]:
    """Sentences whose words PocketSphinx knows. Each gets a comma, at which flite pauses."""
    sphinx, rng = pocketsphinx.Decoder(loglevel="FATAL"), random.Random(0)
    utterances: list[flite.Utterance] = []
    for text in rng.sample(texts, len(texts)):
        words = text.lower().split()
        if (
            len(utterances) < count
            and 8 <= len(words) <= 20
            and all(map(sphinx.lookup_word, words))
        ):
            words[rng.randrange(2, len(words) - 3)] += ","
            voice = flite.VOICES[len(utterances) % len(flite.VOICES)]
            spoken = flite.speak(" ".join(words) + ".", voice, folder / f"{len(utterances)}.wav")
            utterances += [spoken] if spoken else []
    return utterances


def aligners(recognizer: latgen.Recognizer) -> dict[str, Callable[[flite.Utterance], list]]:
    """Each gives the start and the end of every word."""
    model, graph = recognizer.acoustic, recognizer.decoder.graph
    sphinx = pocketsphinx.Decoder(loglevel="FATAL", bestpath=False, lm=None)

    def ours(utterance: flite.Utterance) -> list:
        words = align_audio(model, graph, utterance.path, utterance.text).words
        return [(word.start, word.end) for word in words]

    def with_sphinx(utterance: flite.Utterance) -> list:
        sphinx.set_align_text(utterance.text.replace(",", "").rstrip("."))
        sphinx.start_utt()
        sphinx.process_raw(
            soundfile.read(utterance.path, dtype="int16")[0].tobytes(), full_utt=True
        )
        sphinx.end_utt()
        words = [x for x in sphinx.seg() if x.word[0] not in "<[("]
        return [(x.start_frame / 100, (x.end_frame + 1) / 100) for x in words]

    def with_torchaudio(utterance: flite.Utterance) -> list:
        spellings = [word.spellings[0] for word in spell_transcript(utterance.text, graph)]
        targets = torch.tensor([[token for own in spellings for token in own]])
        scores = score_audio(model, utterance.path, None, _CPU)[None]
        labels, values = torchaudio.functional.forced_align(
            scores, targets, blank=graph.tokens.blank
        )
        spans = torchaudio.functional.merge_tokens(labels[0], values[0], graph.tokens.blank)
        splits = np.cumsum([0, *map(len, spellings)])
        frames = [
            (spans[a].start, spans[b - 1].end) for a, b in zip(splits, splits[1:], strict=False)
        ]
        return list(np.array(frames) * model.frame_seconds)

    return {
        "latgen": ours,
        f"PocketSphinx {version('pocketsphinx')}, with its own model": with_sphinx,
        "`torchaudio.functional.forced_align`, on latgen's scores": with_torchaudio,
    }


def measure_boundaries(recognizer: latgen.Recognizer, texts: list[str], count: int) -> list[str]:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        utterances = synthesize(texts, count, Path(folder))
        truth = np.concatenate([x.times for x in utterances])
        gaps = [x.times[1:, 0] > x.times[:-1, 1] for x in utterances]
        at_pause = np.concatenate([np.c_[np.r_[True, x], np.r_[x, True]] for x in gaps])
        for name, align in aligners(recognizer).items():
            errors = (1000 * abs(np.concatenate([align(x) for x in utterances]) - truth)).round()
            figures = np.median(errors), errors.mean(), np.percentile(errors, 90)
            figures += (np.median(errors[at_pause]),)
            rows.append([name, *(f"{x:.0f}" for x in figures), f"{(errors <= 40).mean():.0%}"])
    header = [
        "Aligner",
        "Median, ms",
        "Mean",
        "90th percentile",
        "Median at pauses",
        "Within 40 ms",
    ]
    method = (
        f"The errors of the starts and ends of {len(truth):,} words, against flite's own segment"
        f" times. They are {len(utterances)} sentences of `test` in four voices, each with a pause"
        " in it, and with no word that PocketSphinx's dictionary lacks."
    )
    return [method, table(header, rows)]


def edits(spoken: list[Sentence], others: list[str]) -> dict[str, list[Sentence]]:
    """Ways for a transcript to be wrong. A sentence that it lacks has an empty text."""
    added = [Sentence(text, None) for text in others]
    removed = [x._replace(text="") for x in spoken]

    def every_fifth(change: Callable[[int], list[Sentence]]) -> list[Sentence]:
        return [x for i, own in enumerate(spoken) for x in (change(i) if i % 5 == 2 else [own])]

    first, end = len(spoken) // 3, len(spoken) // 3 + _LONG_STRETCH
    before, after, long_text = spoken[:first], spoken[end:], added[:_LONG_STRETCH]
    return {
        "Right": spoken,
        "A sentence added after every fifth": every_fifth(lambda i: [spoken[i], added[i // 5]]),
        "Every fifth removed": every_fifth(lambda i: [removed[i]]),
        "Every fifth replaced": every_fifth(lambda i: [removed[i], added[i // 5]]),
        f"{_LONG_STRETCH} added in a row": before + long_text + spoken[first:],
        f"{_LONG_STRETCH} removed in a row": before + removed[first:end] + after,
        f"{_LONG_STRETCH} replaced in a row": before + removed[first:end] + long_text + after,
    }


def recovery_rows(
    graph: latgen.Graph, frame_seconds: float, spoken: list[Sentence], others: list[str]
) -> list[list[str]]:
    scores = torch.cat([x.scores for x in spoken])
    rows, right_middles = [], None
    for name, sentences in edits(spoken, others).items():
        text = "\n\n".join(x.text for x in sentences)
        aligned = align_scores(scores, spell_transcript(text, graph), graph, frame_seconds)
        is_marked = np.array([not word.spoken for word in aligned.words])
        middles = np.array([(word.start + word.end) / 2 for word in aligned.words])
        is_said = np.array([x.scores is not None for x in sentences for _ in x.text.split()])
        heard = [x for x in sentences if x.scores is not None]
        is_kept = [
            bool(x.text) for x, own in zip(heard, spoken, strict=True) for _ in own.text.split()
        ]
        right_middles = middles if right_middles is None else right_middles
        is_near = abs(middles[is_said] - right_middles[is_kept]) <= _IN_PLACE_SECONDS
        without_text = sum(len(x.scores) for x in heard if not x.text) * frame_seconds
        passed_over = sum(end - start for start, end in aligned.untranscribed)
        rows.append(
            [
                name,
                f"{(is_near & ~is_marked[is_said]).mean():.1%}",
                f"{is_marked[is_said].sum()}",
                f"{is_marked[~is_said].sum()} of {(~is_said).sum()}",
                f"{passed_over:.0f} of {without_text:.0f}",
            ]
        )
    return rows


def measure_recovery(
    recognizer: latgen.Recognizer, files: dict[Path, str], others: list[str]
) -> list[str]:
    model = recognizer.acoustic
    spoken = [Sentence(text, score_audio(model, path, None, _CPU)) for path, text in files.items()]
    minutes = sum(len(x.scores) for x in spoken) * model.frame_seconds / 60
    method = (
        f"The scores of {len(spoken)} sentences of `test` are joined into one recording of"
        f" {minutes:.0f} minutes and {sum(len(x.text.split()) for x in spoken):,} words. Added"
        f" sentences come from `dev`. A word is in place if its middle is within"
        f" {_IN_PLACE_SECONDS} s of where the right transcript puts it. The seconds of removed"
        " sentences include the silence around them."
    )
    header = ["Transcript", "Spoken words in place", "Spoken words marked"]
    header += ["Unspoken words marked", "Seconds passed over"]
    rows = recovery_rows(recognizer.decoder.graph, model.frame_seconds, spoken, others)
    return [method, table(header, rows)]


def write_hour(files: dict[Path, str], audio: Path, transcript: Path) -> None:
    texts = []
    with soundfile.SoundFile(audio, "w", RATE, 1) as sound:
        for path in [*files, *files]:
            if sound.frames < 3600 * RATE:
                sound.write(read_audio(path, RATE).numpy())
                texts.append(files[path])
    transcript.write_text("\n".join(texts))


def measure_speed(files: dict[Path, str]) -> list[str]:
    command = ["-m", "latgen", "align", "--format", "json"]
    with tempfile.TemporaryDirectory() as folder:
        audio, transcript = Path(folder, "hour.wav"), Path(folder, "hour.txt")
        write_hour(files, audio, transcript)
        run_python([*command, audio, transcript])  # the first run compiles
        run = run_python([*command, audio, transcript])
    aligned = json.loads(run.output)
    return [
        f"`latgen align` on one WAV file of {aligned['duration'] / 60:.0f} minutes and"
        f" {len(aligned['words']):,} words of `test` takes {run.seconds:.1f} s as a whole process,"
        f" which is {aligned['duration'] / run.seconds:.0f} times real time, and peaks at"
        f" {run.peak_megabytes:,.0f} MB. The machine has {machine('torch', 'numba')}."
    ]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.alignment", description=__doc__)
    parser.add_argument("data", type=Path, help="the folder with librispeech/ and bench/")
    parser.add_argument("--only", choices=SECTIONS, nargs="+", default=SECTIONS)
    parser.add_argument("--synthetic", type=int, default=60, help="sentences, for the boundaries")
    parser.add_argument("--real", type=int, default=150, help="sentences, for the recovery")
    parser.add_argument("--out", type=Path, default=RESULTS)
    args = parser.parse_args()
    page = args.out / "alignment.md"
    dev, test = (read_transcripts(args.data / "bench" / f"{name}.txt") for name in ("dev", "test"))
    files = {x: " ".join(test[x.stem]) for x in audio_files(args.data / "librispeech" / "test")}
    if "speed" in args.only:  # first, while this process is small
        publish(page, "speed", *measure_speed(files))
    recognizer = latgen.Recognizer.load(rescore=False)
    if "boundaries" in args.only:
        texts = list(files.values())
        publish(page, "boundaries", *measure_boundaries(recognizer, texts, args.synthetic))
    if "recovery" in args.only:
        chosen = dict(sorted(random.Random(0).sample(list(files.items()), args.real)))
        others = [" ".join(words) for words in dev.values()]
        publish(page, "recovery", *measure_recovery(recognizer, chosen, others))


if __name__ == "__main__":
    main()
