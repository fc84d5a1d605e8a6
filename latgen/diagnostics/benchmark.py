"""Times each stage of the shipped bundle on a device, with inputs that need no data."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import cycle

import torch
from kaldialign import edit_distance
from torch import Tensor

from latgen.acoustic.long_audio import score_recordings
from latgen.consensus.pivot import confusion_network
from latgen.fsa.engine import engine_name
from latgen.graph import Graph
from latgen.graph.recovery import spellings_of
from latgen.graph.restriction import labels_of
from latgen.inference.recognizer import Recognizer, pipeline_of
from latgen.stopwatch import Stopwatch

_SENTENCES = (
    "the old man walked slowly down the road and stopped at the door of a small white house",
    "she said that they would come back in the morning if the weather was good enough to travel",
    "there was nothing to be seen from the window but the river and the dark hills beyond it",
    "he had never thought of asking his brother what became of the money after their father died",
    "when the children had gone to bed we sat by the fire and talked about the years to come",
)
_FRAMES_PER_TOKEN = 2
# A spoken token's lead over the others, and the noise on all, in natural logs.
_LEAD, _NOISE = 9.0, 2.0
# The first pass is exact on every device. The LSTM's arithmetic is not, so a few words may differ.
_MOST_PERCENT_APART = 2.0
_MOST_PERCENT_WRONG = 25.0


@dataclass(frozen=True)
class Workload:
    texts: list[str]
    scores: list[Tensor]  # each [frames, tokens]: its text's tokens, with noise
    waveforms: list[Tensor]  # each [samples]: noise, as long as its scores
    seconds: float


@dataclass(frozen=True)
class Measurement:
    engine: str
    seconds: dict[str, float]  # by stage
    first_pass: list[str]
    second_pass: list[str]


def make_workload(recognizer: Recognizer, seconds: float) -> Workload:
    """At least so many seconds, and the same on every machine."""
    graph, acoustic = recognizer.decoder.graph.to("cpu"), recognizer.acoustic
    generator = torch.Generator().manual_seed(0)
    alignments = [_alignment(graph, text) for text in _SENTENCES]
    texts, scores, frames = [], [], 0
    for text, columns in cycle(zip(_SENTENCES, alignments, strict=True)):
        logits = _NOISE * torch.randn(len(columns), len(graph.tokens.names), generator=generator)
        logits[torch.arange(len(columns)), columns] += _LEAD
        texts.append(text)
        scores.append(logits.log_softmax(1))
        frames += len(columns)
        if frames * acoustic.frame_seconds >= seconds:
            break
    waveforms = [
        0.1 * torch.randn(round(len(x) * acoustic.frame_samples), generator=generator)
        for x in scores
    ]
    return Workload(texts, scores, waveforms, frames * acoustic.frame_seconds)


def _alignment(graph: Graph, text: str) -> Tensor:
    """Each frame's token, [frames]."""
    labels = [label for label in labels_of(graph, text.split()) if label]
    spellings = {x: tokens for x, tokens, _ in spellings_of(graph, set(labels))}
    tokens = [token for label in labels for token in spellings[label]]
    columns = torch.full((len(tokens), _FRAMES_PER_TOKEN), graph.tokens.blank)
    columns[:, 0] = torch.tensor(tokens)
    return columns.flatten()


def measure(recognizer: Recognizer, workload: Workload, device: torch.device) -> Measurement:
    """Moves the recognizer to the device. The first of two runs compiles and warms up."""
    recognizer.to(device)
    _run(recognizer, workload, device)
    return _run(recognizer, workload, device)


@torch.no_grad()
def _run(recognizer: Recognizer, workload: Workload, device: torch.device) -> Measurement:
    scores, watch = [x.to(device) for x in workload.scores], Stopwatch(device)
    with watch("acoustic model"):
        score_recordings(recognizer.acoustic, workload.waveforms, device)
    with watch("first pass"):
        lattice = recognizer.decoder(scores)
        first_pass = lattice.best_path().texts
    with watch("rescoring"):
        lattice = pipeline_of(recognizer).rescore(lattice)
    with watch("confidences"):
        paths = lattice.best_path()
        confusion_network(lattice).along(paths)
    return Measurement(engine_name(device), watch.seconds, first_pass, paths.texts)


def percent_apart(expected: Sequence[str], found: Sequence[str]) -> float:
    """The word error rate, in any letter case."""
    pairs = zip(expected, found, strict=True)
    errors = sum(edit_distance(a.lower().split(), b.lower().split())["total"] for a, b in pairs)
    return 100 * errors / max(sum(len(text.split()) for text in expected), 1)


def find_fault(workload: Workload, on_cpu: Measurement, measured: Measurement) -> str | None:
    """What is wrong with a device's words, if anything."""
    if measured.first_pass != on_cpu.first_pass:
        return "the first pass's words differ from the CPU's"
    if (apart := percent_apart(on_cpu.second_pass, measured.second_pass)) > _MOST_PERCENT_APART:
        return f"{apart:.1f}% of the second pass's words differ from the CPU's"
    if (wrong := percent_apart(workload.texts, measured.second_pass)) > _MOST_PERCENT_WRONG:
        return f"{wrong:.1f}% of the words are not those that the scores spell"
    return None
