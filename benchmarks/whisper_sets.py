"""The speech, the hotwords and the scoring of the benchmark of Whisper."""

import hashlib
import random
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import chain
from pathlib import Path
from typing import Any

import safetensors.torch
from torch import Tensor

import latgen
from latgen.evaluation.english import english_items, english_words
from latgen.formats.audio.files import read_audio
from latgen.formats.audio.sources import audio_files
from latgen.formats.text.transcripts import read_transcripts
from latgen.lattice.combining import concatenate
from latgen.loading.ngrams import load_ngram
from latgen.metrics.alignment import Step, Token, align
from latgen.metrics.comparison import errors_in
from latgen.metrics.confidences import Judged

RATE = 16_000
_COMMON_WORDS = 5000


@cache
def common_words() -> frozenset[str]:
    """The likeliest of the shipped n-gram, as they are and once they are normalized."""
    lm = load_ngram("default")
    words = [lm.words[i].lower() for i in lm.unigrams.argsort(descending=True)[:_COMMON_WORDS]]
    return frozenset(chain(words, *(english_words([word]) for word in words)))


@dataclass
class Speech:
    """Every `step`th utterance of librispeech/dev, an4/test or their like."""

    data: Path
    name: str
    step: int = 1
    first: int = 0

    @cached_property
    def files(self) -> list[Path]:
        return sorted(audio_files(self.data / self.name))[self.first :: self.step]

    @cached_property
    def references(self) -> list[list[str]]:
        listed = read_transcripts(self.data / f"{self.name.replace('librispeech', 'bench')}.txt")
        return [[word.lower() for word in listed[file.stem]] for file in self.files]

    @cached_property
    def audio(self) -> list[Tensor]:
        return [read_audio(file, RATE) for file in self.files]

    @cached_property
    def rare_words(self) -> list[str]:
        return sorted(set(chain(*self.references)) - common_words())

    def hotwords(self, count: int) -> list[str]:
        """Its rare words, and as many other rare words of the lexicon as make up the count."""
        lines = (self.data / "bench" / "lexicon.txt").read_text().lower().splitlines()
        others = {line.split()[0] for line in lines} - common_words() - set(self.rare_words)
        rng = random.Random(0)
        words = self.rare_words + rng.sample(sorted(others), count - len(self.rare_words))
        return rng.sample(words, count)

    def score(self, heard: Sequence[latgen.Transcript | str]) -> "Scored":
        rare = {x for word in self.rare_words for x in english_words([word])} - common_words()
        pairs = zip(self.references, heard, strict=True)
        return Scored([steps_between(said, own) for said, own in pairs], frozenset(rare))

    def oracle(self, transcripts: Sequence[latgen.Transcript]) -> float:
        """The path is chosen by its plain words, and then normalized like any other. Where that
        gives more errors than the best path has, as digits can, the best path counts."""
        lattice = concatenate([x.lattice for x in transcripts])
        closest = lattice.oracle_path([" ".join(x) for x in self.references]).as_written().texts
        both = zip(self.score(closest).steps, self.score(transcripts).steps, strict=True)
        return Scored([min(x, key=lambda steps: errors_in(steps).errors) for x in both]).wer


def steps_between(said: Sequence[str], heard: latgen.Transcript | str) -> list[Step]:
    if isinstance(heard, str):
        tokens = list(map(Token, heard.split()))
    else:
        tokens = [Token(word.text, word.confidence) for word in heard.words]
    return align(english_items(list(map(Token, said))), english_items(tokens), str)


@dataclass
class Scored:
    steps: list[list[Step]]
    rare: frozenset[str] = frozenset()

    @property
    def wer(self) -> float:
        return errors_in(chain(*self.steps)).percent

    @property
    def nce(self) -> float:
        return Judged.of(chain(*self.steps)).normalized_cross_entropy

    def errors(self, *, on_rare: bool) -> int:
        """An insertion is an error on the word that was inserted."""
        wrong = [x.said or x.heard for x in chain(*self.steps) if x.kind != "correct"]
        return sum((word.text in self.rare) == on_rare for word in wrong)


def with_stored_encoder(cache: Path, model: str, **options: Any) -> latgen.Recognizer:
    """The encoder's output for each waveform is computed once, and kept in the cache."""
    recognizer = latgen.Recognizer.load(model, **options)
    encode, folder = recognizer.acoustic.forward, cache / "encoded" / Path(model).name
    folder.mkdir(parents=True, exist_ok=True)
    encode([])  # which rounds the weights

    def stored(waveform: Tensor) -> Tensor:
        path = folder / hashlib.sha1(waveform.numpy().tobytes()).hexdigest()
        if not path.exists():
            safetensors.torch.save_file({"frames": encode([waveform])[0]}, path)
        return safetensors.torch.load_file(path)["frames"]

    recognizer.acoustic.forward = lambda waveforms: list(map(stored, waveforms))
    return recognizer
