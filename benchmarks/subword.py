"""Makes the subword stand-in: a small CTC head on a frozen transducer's encoder, over its tokens.
Writes its emissions for `benchmarks.general`, since no published CTC model of subwords is at hand.
"""

import argparse
import math
import random
from collections import defaultdict
from functools import cache
from itertools import zip_longest
from pathlib import Path

import numpy as np
import soundfile
import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.utils.rnn import pad_sequence

from latgen.acoustic.model import AcousticModel
from latgen.atomic import atomic_path
from latgen.formats.audio.files import read_audio
from latgen.formats.audio.sources import audio_files
from latgen.formats.text.tokens import write_tokens
from latgen.formats.text.transcripts import read_transcripts
from latgen.loading.onnx_folder import load_onnx_model
from latgen.metrics.word_errors import count_errors
from latgen.vocabulary.tokens import Tokens

_HIDDEN, _KERNEL, _DROPOUT = 320, 7, 0.15
_LEARNING_RATE, _FRAMES_PER_BATCH = 3e-3, 1500
_RANK_OFFSET = 3  # with it, 99.7% of the words that the transducer gives on dev are split alike


class Splitter:
    """SentencePiece's unigram splits without its model. It lists pieces by falling probability, so
    Zipf's law gives each a cost from its place in the list."""

    def __init__(self, tokens: Tokens) -> None:
        self._ids = tokens.spelling_ids
        weights = {name: 1 / (i + _RANK_OFFSET) for name, i in self._ids.items()}
        total = sum(weights.values())
        self._costs = {name: -math.log(weight / total) for name, weight in weights.items()}
        self._cheapest = cache(self._split)

    def __call__(self, words: list[str]) -> list[int]:
        return [token for word in words for token in self._cheapest("▁" + word)[1]]

    def _split(self, text: str) -> tuple[float, tuple[int, ...]]:
        if not text:
            return 0.0, ()
        choices = []
        for end in range(1, len(text) + 1):
            if text[:end] in self._ids:
                cost, rest = self._cheapest(text[end:])
                choices.append((self._costs[text[:end]] + cost, (self._ids[text[:end]], *rest)))
        return min(choices, default=(math.inf, ()))


class Head(nn.Module):
    """[batch, frames, width] -> log-probabilities [batch, frames, tokens]."""

    def __init__(self, frames: Tensor, tokens: int) -> None:
        super().__init__()
        self.mean, self.deviation = frames.mean(0), frames.std(0)
        self.input = nn.Linear(frames.shape[1], _HIDDEN)
        self.convolutions = nn.ModuleList(
            nn.Conv1d(_HIDDEN, _HIDDEN, _KERNEL, padding="same", groups=_HIDDEN) for _ in range(2)
        )
        self.mixers = nn.ModuleList(
            nn.Sequential(nn.LayerNorm(_HIDDEN), nn.Linear(_HIDDEN, _HIDDEN), nn.ReLU())
            for _ in self.convolutions
        )
        self.output = nn.Sequential(nn.Dropout(_DROPOUT), nn.Linear(_HIDDEN, tokens))

    def forward(self, frames: Tensor) -> Tensor:
        hidden = self.input((frames.float() - self.mean) / self.deviation)
        for convolution, mixer in zip(self.convolutions, self.mixers, strict=True):
            hidden = hidden + mixer(convolution(hidden.mT).mT)
        return self.output(hidden).log_softmax(2)


def references_of(folder: Path) -> dict[str, list[str]]:
    listings = sorted(folder.rglob("*.trans.txt"))
    return {name: words for x in listings for name, words in read_transcripts(x).items()}


def spread_over_speakers(files: list[Path], hours: float) -> list[Path]:
    """Each speaker in turn gives an utterance, until there is so much speech."""
    by_speaker = defaultdict(list)
    for file in random.Random(0).sample(files, len(files)):
        by_speaker[file.stem.partition("-")[0]].append(file)
    chosen, seconds = [], 0.0
    for turn in zip_longest(*by_speaker.values()):
        for file in filter(None, turn):
            if seconds >= 3600 * hours:
                return chosen
            chosen.append(file)
            seconds += soundfile.info(file).duration
    return chosen


def encoded(model: AcousticModel, files: list[Path], saved: Path) -> dict[str, Tensor]:
    """Utterance ID -> float16 [frames, width], from `saved` if it has just these utterances."""
    if saved.exists():
        with np.load(saved) as arrays:
            if set(arrays) == {file.stem for file in files}:
                return {name: torch.from_numpy(arrays[name]) for name in arrays}
    width = model.encoder.width  # a further column marks the pauses
    frames = {x.stem: model([read_audio(x, model.sample_rate)])[0][:, :width].half() for x in files}
    save(saved, frames)
    return frames


def save(path: Path, tensors: dict[str, Tensor]) -> None:
    with atomic_path(path) as temporary, open(temporary, "wb") as stream:
        np.savez(stream, **{name: x.half().numpy() for name, x in tensors.items()})


def train(
    frames: dict[str, Tensor], targets: dict[str, list[int]], tokens: Tokens, epochs: int
) -> Head:
    torch.manual_seed(0)
    batches: list[list[str]] = [[]]
    for name in sorted(frames, key=lambda name: len(frames[name])):
        if len(batches[-1]) * len(frames[name]) >= _FRAMES_PER_BATCH:
            batches.append([])
        batches[-1].append(name)
    head = Head(torch.cat([x[::10] for x in frames.values()]).float(), len(tokens.names))
    optimizer = torch.optim.AdamW(head.parameters(), weight_decay=0.1, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimizer, _LEARNING_RATE, epochs * len(batches), pct_start=0.1
    )
    for epoch in range(epochs):
        total = 0.0
        for batch in random.Random(epoch).sample(batches, len(batches)):
            loss = functional.ctc_loss(
                head(pad_sequence([frames[x] for x in batch], batch_first=True)).transpose(0, 1),
                torch.tensor([token for x in batch for token in targets[x]]),
                [len(frames[x]) for x in batch],
                [len(targets[x]) for x in batch],
                blank=tokens.blank,
                zero_infinity=True,
            )
            optimizer.zero_grad()
            loss.backward()
            nn.utils.clip_grad_norm_(head.parameters(), 2.0)
            optimizer.step()
            schedule.step()
            total += loss.item()
        print(f"epoch {epoch + 1}: loss {total / len(batches):.3f} a token", flush=True)
    return head.eval().requires_grad_(False)


def greedy_words(log_probs: Tensor, tokens: Tokens) -> list[str]:
    path = log_probs.argmax(1).unique_consecutive().tolist()
    return "".join(tokens.names[i] for i in path if i != tokens.blank).replace("▁", " ").split()


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.subword", description=__doc__)
    parser.add_argument("model", type=Path, help="the folder of the transducer's ONNX files")
    parser.add_argument("speech", type=Path, help="the folder with train, dev and test")
    parser.add_argument("out", type=Path, help="gets tokens.txt, dev.npz and test.npz")
    parser.add_argument("--encoded", type=Path, help="keeps the encoder's outputs (OUT/encoded)")
    parser.add_argument("--hours", type=float, default=3.0, help="of train (3)")
    parser.add_argument("--epochs", type=int, default=8, help="(8)")
    args = parser.parse_args()
    torch.set_flush_denormal(True)
    kept = args.encoded or args.out / "encoded"
    for folder in (args.out, kept):
        folder.mkdir(parents=True, exist_ok=True)
    model = load_onnx_model(args.model)
    tokens, split = model.tokens, Splitter(model.tokens)

    files = spread_over_speakers(audio_files(args.speech / "train"), args.hours)
    frames = encoded(model, files, kept / "train.npz")
    references = references_of(args.speech / "train")
    head = train(frames, {name: split(references[name]) for name in frames}, tokens, args.epochs)

    write_tokens(args.out / "tokens.txt", tokens)
    for part in ("dev", "test"):
        frames = encoded(model, audio_files(args.speech / part), kept / f"{part}.npz")
        scores = {name: head(x[None])[0] for name, x in frames.items()}
        save(args.out / f"{part}.npz", scores)
        heard = {name: greedy_words(x, tokens) for name, x in scores.items()}
        print(f"{part}, greedy: {count_errors(references_of(args.speech / part), heard)}")


if __name__ == "__main__":
    main()
