"""The transducer search against brute force, and against itself in any batch and schedule."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings

import latgen
from latgen import InputError
from latgen.lattice.checks import check_lattice
from latgen.vocabulary.tokens import Tokens
from tests.support.reference import UNPRUNED, DictLM, World, contents, seeds, word_sequences
from tests.support.schedules import gpu_schedule, tiny_buffers
from tests.support.transducers import Transducer


@given(seeds)
def test_lattice_holds_every_word_sequence_at_its_best_score(device, seed):
    world = World.draw(seed, num_letters=2)
    model, scales = Transducer.draw(world), world.scales()
    frames = model.frames(world.rng.randint(0, 4 // model.max_symbols))
    scales["ilm_scale"] = world.rng.choice([0, 0.3])
    expected = model.brute_force(frames, **scales)
    decoder = model.decoder(world.compile(), device, sum_alignments=False, **UNPRUNED, **scales)
    lattice = decoder(frames[None])
    check_lattice(lattice)
    assert word_sequences(lattice) == pytest.approx(expected, abs=2e-3)


@settings(max_examples=20)
@given(seeds)
def test_each_text_scores_the_sum_of_its_alignments(device, seed):
    """The LM is of so high an order, and the words so distinct, that different texts never meet."""
    world = World.draw(seed, num_words=2, num_letters=2)
    world.separator, world.silence, world.tokens, world.blank = "", None, ["t0", "<blk>", "t1"], 1
    world.lexicon = [("w0", 1, ("t0",)), ("w1", 1, ("t1", "t0"))]
    world.lm = DictLM(world.rng, ["w0", "w1"], 5, complete=True)
    model = Transducer(world, world.rng.choice([1, None]), max_symbols=world.rng.choice([1, 2]))
    frames = model.frames(4 // model.max_symbols)
    expected = model.brute_force(frames, combine=np.logaddexp.reduce)
    plain = dict(lm_scale=1, word_penalty=0, ilm_scale=0)
    lattice = model.decoder(world.compile(), device, **UNPRUNED, **plain)([frames])
    assert word_sequences(lattice) == pytest.approx(expected, abs=2e-3)


def draw(seed):
    """A model, a graph, pruned options and a batch."""
    world = World.draw(seed, num_words=12, num_letters=5)
    model, rng = Transducer.draw(world), world.rng
    options = dict(beam=rng.choice([4, 9]), max_active=rng.choice([3, 40]), lattice_beam=3)
    options |= dict(sum_alignments=rng.random() < 0.7, word_penalty=-1)
    batch = [model.frames(rng.randint(0, 22)) for _ in range(3)]
    return model, world.compile(static=rng.random() < 0.2), options, batch


@settings(max_examples=20)
@given(seeds)
def test_any_batch_schedule_and_buffer_size_gives_the_same_bits(device, seed):
    model, graph, options, batch = draw(seed)
    alone = [contents(model.decoder(graph, **options)([frames])) for frames in batch]
    decoder = model.decoder(graph, device, **options)
    with gpu_schedule(seed % 3 and 1 + seed % 100):
        together = decoder(batch)
    assert [contents(together[i]) for i in range(len(batch))] == alone
    with tiny_buffers():
        assert contents(decoder(batch[:1])) == alone[0]


@settings(max_examples=15)
@given(seeds)
def test_streams_in_any_chunks_give_the_lattice_of_the_whole(device, seed):
    model, graph, options, batch = draw(seed)
    decoder, size = model.decoder(graph, device, **options), 3 + seed % 9
    streams, stable = [decoder.stream() for _ in batch], ""
    for first in range(0, 22, size):
        for stream, frames in zip(streams, batch, strict=True):
            stream.feed(frames[first : first + size])
        decoder.advance(streams)
        partial = streams[0].partial()
        assert partial.text.startswith(stable)
        stable = partial.stable_text
    for stream, frames in zip(streams, batch, strict=True):
        assert contents(stream.finish()) == contents(decoder([frames]))
    streams[1].feed(batch[0])
    assert contents(streams[1].finish()) == contents(decoder(batch[:1]))


def test_each_context_is_computed_once_and_the_joiner_runs_once_a_frame():
    world = World.draw(2, num_words=12, num_letters=5)
    model = Transducer(world)
    model.decoder(world.compile(), word_penalty=-2)([model.frames(n) for n in (50, 30, 45, 50)])
    contexts = torch.cat(model.contexts)
    assert 10 < len(contexts) == len(contexts.unique(dim=0))
    assert model.joiner_calls <= 50 + 5  # also for the first context, and after a buffer fills


@given(seeds)
def test_one_hypothesis_is_greedy_decoding(seed):
    world = World.draw(seed)
    world.tokens = ["▁a", "b", "<blk>", "▁c"]
    world.blank, model = 2, Transducer.draw(world)
    frames, history, frame, emitted = model.frames(15), (), 0, 0
    while frame < len(frames):
        token, duration, _ = max(model._moves(frames[frame], history, 0), key=lambda x: x[2])
        history, emitted = (history, 0) if token == 2 else ((*history, token), emitted + 1)
        if token == 2 or duration or emitted == model.max_symbols:
            frame, emitted = frame + max(duration, 1), 0
    graph = latgen.compile_graph(tokens=Tokens(tuple(world.tokens), 2))
    lattice = model.decoder(graph, max_active=1, lattice_beam=0, sum_alignments=False)([frames])
    assert lattice.alignment.spans[:, 0].tolist() == list(history)


def test_a_bad_utterance_fails_alone_and_a_wrong_joiner_is_named():
    world = World.draw(2)
    model, errors = Transducer(world), []
    decoder, good = model.decoder(world.compile()), model.frames(5)
    batch = [good, good.index_fill(0, torch.tensor(3), math.nan), good[:, :2], good[:0], good]
    assert decoder(batch, ids="abcde", on_error=errors.append).ids == ("a", "d", "e")
    assert [str(error) for error in errors] == [
        "utterance b has NaN or infinity at frame 3",
        "utterance c has shape [5, 2], but [frames, 6] is needed",
    ]
    model.durations = (0, 1)
    with pytest.raises(InputError, match=r"the joiner gives .* and 2 durations"):
        model.decoder(world.compile())([good])
