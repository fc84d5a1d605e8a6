"""The interface of a model family."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch

import latgen
from latgen.acoustic.model import AcousticModel
from latgen.families import registry
from latgen.families.ctc import Ctc
from latgen.families.family import Decoding
from latgen.families.frames import FrameFamily
from latgen.vocabulary.tokens import Tokens
from tests.support.toy import say

NAMES = ("-", "|", "a", "b")
RATE, FRAME = 16_000, 1600


class Levels(AcousticModel):
    """A frame's token is ten times the level of its samples."""

    tokens, sample_rate, frame_samples = Tokens(NAMES, 0), RATE, FRAME
    window_frames, context_frames = 1000, (0, 0)

    def forward(self, waveforms):
        levels = [x[FRAME // 2 :: FRAME].mul(10).round().long() for x in waveforms]
        return [20 * torch.eye(len(NAMES))[x] for x in levels]


def levels_of(frames):
    return np.repeat([NAMES.index(x) / 10 for x in frames], FRAME).astype(np.float32)


@dataclass(frozen=True)
class LevelDecoding(Decoding):
    max_active: int = 7


class LevelFamily(FrameFamily):
    name, description = "levels", "a model of levels"
    model_type, settings_type = Levels, LevelDecoding

    @classmethod
    def load(cls, source):
        return Levels() if source.model == "levels:" else None

    def encode(self, recordings, device):
        return self.model(recordings)

    def cut(self, frames, decoder):
        return list(frames.split(4))

    def make_decoder(self, graph, **options):
        return latgen.Decoder(graph, **options)

    def is_spoken(self, frames, decoder):
        return frames.argmax(1).numpy() > 0

    def default_settings(self, graph, stated=None):
        return LevelDecoding()


def test_a_family_needs_only_its_line_in_the_registry(tmp_path, request):
    registry.FAMILIES.insert(0, LevelFamily)
    request.addfinalizer(lambda: registry.FAMILIES.remove(LevelFamily))
    recognizer, audio = latgen.Recognizer.load("levels:"), levels_of("ab|-ba|-")
    assert recognizer.transcribe(audio, RATE).text == "ab ba"
    stream = recognizer.stream()
    stream.feed(audio)
    assert [x.text for x in stream.finish()] == ["ab ba"]
    with pytest.raises(latgen.InputError, match="this one is a model of levels"):
        recognizer.emissions(audio, RATE)

    recognizer.decoder.max_active = 9
    recognizer.save(tmp_path / "saved")
    again = latgen.Recognizer.load(tmp_path / "saved")
    assert again.decoder.max_active == 9 and again.transcribe(audio, RATE).text == "ab ba"


def test_cuts_fall_in_the_longest_pauses_and_never_in_speech():
    frames = "ab" * 50 + "-" * 6 + "ab" * 50 + "-" * 20 + "a-b" * 300 + "-" * 8 + "ab" * 20
    decoder = latgen.Decoder(latgen.compile_graph(tokens=Levels.tokens))
    parts = Ctc(Levels()).cut(say(frames, NAMES), decoder)
    assert [len(part) for part in parts] == [215, 914, 45]
