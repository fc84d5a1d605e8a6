"""Streams against the offline search."""

import random

import numpy as np
import pytest
import torch
from hypothesis import given, settings

from latgen import Decoder, InputError, compile_graph
from tests.support.reference import World, contents, seeds
from tests.support.schedules import gpu_schedule, tiny_buffers
from tests.support.toy import say


def draw(seed):
    """Stretches of sure blanks make runs that the chunks cut."""
    world = World.draw(seed, num_words=12, num_letters=5)
    batch = [world.emissions(world.rng.randint(0, 40), 4) for _ in range(3)]
    for scores in batch:
        first = world.rng.randint(0, 30)
        scores[first : first + 6, world.blank] += 30
    options = dict(
        beam=world.rng.choice([4, 9]), max_active=world.rng.choice([3, 100]), lattice_beam=3
    )
    return world.compile(static=world.rng.random() < 0.2), options, batch


def chunks_of(scores, rng):
    return list(
        scores.tensor_split(sorted(rng.choices(range(len(scores) + 1), k=rng.randint(0, 12))))
    )


def stream_all(decoder, batch, rng, hotwords=(None,) * 3):
    """Streams join, get chunks and leave at random."""
    waiting, streams, found = {i: chunks_of(x, rng) for i, x in enumerate(batch)}, {}, {}
    while waiting:
        for i in rng.sample(sorted(waiting), rng.randint(1, len(waiting))):
            streams[i] = streams.get(i) or decoder.stream(hotwords=hotwords[i])
            streams[i].feed(waiting[i].pop(0))
            if rng.random() < 0.2:
                streams[i].partial()
            if not waiting[i]:
                found[i] = contents(streams.pop(i).finish())
                del waiting[i]
        decoder.advance(list(streams.values()))
    return [found[i] for i in range(len(batch))]


@settings(max_examples=25)
@given(seeds)
def test_any_chunking_gives_the_offline_result(device, seed):
    graph, options, batch = draw(seed)
    expected = [contents(Decoder(graph, look_ahead=False, **options)([x])) for x in batch]
    rng = random.Random(seed)
    assert stream_all(Decoder(graph, threads=2, **options).to(device), batch, rng) == expected
    with tiny_buffers(), gpu_schedule(shuffle=3):
        assert stream_all(Decoder(graph, **options).to(device), batch, rng) == expected


@given(seeds)
def test_stable_words_never_change(device, seed):
    graph, options, batch = draw(seed)
    stream, stable = Decoder(graph, **options).to(device).stream(), []
    for chunk in torch.cat(batch).split(2):
        stream.feed(chunk)
        partial = stream.partial()
        assert partial.text.split()[: len(stable)] == stable and partial.stable >= len(stable)
        stable = partial.stable_text.split()
    assert stream.finish().best_path().texts[0].split()[: len(stable)] == stable


def test_words_become_stable_and_a_pause_is_an_endpoint(toy):
    stream = Decoder(toy.graph, frame_seconds=0.1).stream(endpoint_seconds=0.5)
    seen = []
    for frames in ("------", "cat-", "ba", "------", "t--", "---"):
        stream.feed(say(frames, sureness=30))
        partial = stream.partial()
        seen.append((partial.text, partial.stable, partial.is_endpoint))
    assert seen[:2] == [("", 0, False), ("cat", 0, False)]
    assert seen[3:] == [("cat bat", 2, False), ("cat bat", 2, False), ("cat bat", 2, True)]
    assert stream.finish().best_path().texts == ["cat bat"]
    stream.feed(say("tab"))
    assert (stream.start_frame, stream.finish().best_path().texts) == (24, ["tab"])


def test_a_word_of_letters_is_stable_only_when_the_next_begins(tmp_path):
    tokens = ["<blk>", "|", "a", "b"]
    (tmp_path / "tokens").write_text("\n".join(tokens))
    stream = Decoder(compile_graph(tokens=tmp_path / "tokens")).stream()
    stream.feed(say("ab|ba---", tokens, 30))
    assert (stream.partial().text, stream.partial().stable_text) == ("ab ba", "ab")


def test_memory_is_flat_when_utterances_are_taken(toy):
    """Speech with no pauses is cut at its limit."""
    stream, sizes, words = Decoder(toy.graph, frame_seconds=0.1).stream(max_seconds=3), [], 0
    for _ in range(300):
        stream.feed(say("cat--at--"))
        if stream.partial().is_endpoint:
            words += len(stream.finish().best_path().words[0])
            sizes.append(stream._utterance.scores.rows("emissions", 0))
    assert words == 600 and len(sizes) == 75 and len(set(sizes)) == 1


def test_the_wait_before_an_utterance_does_not_count_towards_its_length(toy):
    stream = Decoder(toy.graph, frame_seconds=0.1).stream(max_seconds=3)
    stream.feed(say("-" * 28, sureness=30))
    ends = []
    for _ in range(6):
        stream.feed(say("cat---", sureness=30))
        ends.append(stream.has_endpoint())
    assert ends.index(True) == 4
    stream.finish()
    stream.feed(say("-" * 30, sureness=30))
    assert stream.has_endpoint()  # Silence alone still ends, so that memory stays flat.


def test_a_bad_chunk_fails_alone_and_probabilities_are_noticed(toy, caplog):
    stream = Decoder(toy.graph).stream(id="mic")
    stream.feed(say("ca").exp().numpy())
    with pytest.raises(InputError, match="utterance mic has NaN at frame 2"):
        stream.feed(torch.full((2, 6), torch.nan))
    with pytest.raises(InputError, match="has 5 scores a frame"):
        stream.feed(torch.zeros(2, 5))
    stream.feed(say("t").exp())
    assert stream.finish().best_path().texts == ["cat"] and "probabilities" in caplog.text


def test_each_stream_has_its_own_hotwords(toy):
    decoder, scores = Decoder(toy.graph), say("tsb-cat")
    lists = [None, ["tsb"], {"tab": 2.0}]
    expected = [contents(Decoder(toy.graph, look_ahead=False)([scores], hotwords=x)) for x in lists]
    with gpu_schedule():
        assert stream_all(decoder, [scores] * 3, random.Random(0), lists) == expected
    assert expected[0] != expected[1]


def test_the_command(toy, tmp_path, run):
    np.savez(
        tmp_path / "x.npz",
        a=say("cat-at").numpy(),
        bad=np.full((3, 6), np.nan),
        b=say("tab").numpy(),
    )
    done = run(
        "decode", toy.graph_path, tmp_path / "x.npz", "--chunk-frames", 2, "--format", "json"
    )
    offline = run(
        "decode", toy.graph_path, tmp_path / "x.npz", "--no-look-ahead", "--format", "json"
    )
    assert (done.status, done.out, done.err) == (1, offline.out, offline.err) and len(
        done.lines
    ) == 2
