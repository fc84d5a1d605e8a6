"""Before its first token, the transducer search waits for speech."""

import math

import pytest
import torch

import latgen
from latgen.vocabulary.tokens import Tokens

# The chances of the blank, "a" and "b". In noise the blank is likeliest, but is far from sure.
NOISE, A, B, SILENCE = [0.6, 0.39, 0.01], [0.01, 0.98, 0.01], [0.01, 0.01, 0.98], [1, 1e-6, 1e-6]


def decoder(**options):
    """A frame holds the joiner's scores at the start. After a token, noise counts as silence."""

    def predict(tokens):
        return (tokens != 0).float()

    def join(frames, has_spoken):
        is_quiet = (frames.argmax(1, keepdim=True) == 0) & (has_spoken > 0)
        return torch.where(is_quiet, scores([SILENCE]).to(frames.device), frames)

    graph = latgen.compile_graph(tokens=Tokens(("<blk>", "▁a", "▁b"), 0))
    return latgen.TransducerDecoder(graph, predict, join, context_size=1, **options)


def scores(chances):
    return torch.tensor(chances).log()


@pytest.mark.parametrize(("speech", "text"), [([], ""), ([B, SILENCE, A], "b a")])
def test_noise_before_the_first_token_gives_no_word(device, speech, text):
    search, frames = decoder().to(device), scores([NOISE] * 10 + speech)
    assert search([frames]).best_path().texts == [text]
    stream = search.stream()
    for _ in range(2):  # Each utterance of a stream waits anew.
        for chunk in frames.split(4):
            stream.feed(chunk)
            stream.partial()
        assert stream.finish().best_path().texts == [text]


def test_an_infinite_beam_does_not_wait():
    """One token costs less than ten doubtful blanks, so the exact search finds a word in noise."""
    assert decoder(beam=math.inf)([scores([NOISE] * 10)]).best_path().texts == ["a"]
