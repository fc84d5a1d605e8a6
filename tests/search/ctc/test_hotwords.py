"""Hotwords, against adding their boosts to every word sequence."""

import math

import numpy as np
import pytest
from hypothesis import given

from latgen import Decoder, InputError, Rescorer, compile_graph
from latgen.compat import build_ctcdecoder
from latgen.formats.text.hotwords import read_hotwords
from latgen.graph.hotwords import as_phrases
from latgen.vocabulary.tokens import Tokens
from tests.support.reference import UNPRUNED, World, seeds, word_sequences
from tests.support.toy import say


def best_boost(words, phrases):
    """Of phrases that do not overlap."""
    found = [
        weight * len(phrase) + best_boost(words[len(phrase) :], phrases)
        for phrase, weight in phrases.items()
        if words[: len(phrase)] == phrase
    ]
    return max([*found, best_boost(words[1:], phrases)]) if words else 0


@given(seeds)
def test_every_sequence_gets_the_boosts_of_its_whole_phrases(device, seed):
    world = World.draw(seed)
    emissions, scales, rng = world.emissions(6), world.scales(), world.rng
    plain = world.brute_force(emissions, **scales)
    parts = [
        words[rng.randint(0, 1) :][: rng.randint(1, 3)] for words in rng.choices(sorted(plain), k=4)
    ]
    phrases = {part: rng.uniform(0, 9) for part in parts if part}
    decoder = Decoder(world.compile(), **UNPRUNED, **scales).to(device)
    lattice = decoder([emissions], hotwords={" ".join(x).upper(): y for x, y in phrases.items()})
    expected = {
        x: score + scales["lm_scale"] * best_boost(x, phrases) for x, score in plain.items()
    }
    assert word_sequences(lattice) == pytest.approx(expected, abs=5e-3)
    assert word_sequences(decoder([emissions])) == pytest.approx(plain, abs=5e-3)


@pytest.mark.parametrize("static", [False, True])
def test_new_words_are_spelled_and_outlast_rescoring(toy, static):
    graph = compile_graph(tokens=toy.tokens, lexicon=toy.lexicon, lm=toy.arpa, static=static)
    scores = [say("cat-scab-at", sureness=20)]
    lattice = Decoder(graph)(scores, hotwords=["scab"])
    assert lattice.best_path().texts == ["cat scab at"] != Decoder(graph)(scores).best_path().texts
    if not static:
        assert lattice.attributes["pronunciation"].max().item() == pytest.approx(4.5, abs=1e-3)
        assert Rescorer(toy.graph.lm)(lattice).best_path().texts == ["cat scab at"]


def test_the_boost_acts_before_the_beam_loses_the_word(toy):
    scores = say("cat", sureness=3)
    decoder = Decoder(toy.graph, beam=3)
    assert "bat" not in {text for x in word_sequences(decoder([scores])) for text in x}
    assert decoder([scores], hotwords={"bat": 8}).best_path().texts == ["bat"]


def test_a_huge_boost_of_a_phrase_that_fails_changes_nothing(toy):
    scores, decoder = [say("cat-bat-at", sureness=200)], Decoder(toy.graph)
    boosted, plain = (
        decoder(scores, hotwords={"cat bat tab": 50}).best_path(),
        decoder(scores).best_path(),
    )
    assert boosted.texts == ["cat bat at"] and boosted.scores.item() == pytest.approx(
        plain.scores.item()
    )


@pytest.mark.parametrize("has_lm", [False, True])
def test_letters_with_a_separator(toy, has_lm):
    labels = ["", " ", "a", "b", "c", "t", "s"]
    decoder = build_ctcdecoder(labels, toy.arpa if has_lm else None)
    logits = (0.2 * say("at bat", labels).exp() + 0.8 * say("at cat", labels).exp()).log().numpy()
    assert decoder.decode(logits) == "at cat"
    assert decoder.decode(logits, hotwords=["at bat"], hotword_weight=3) == "at bat"


def test_what_cannot_be_used(toy, caplog):
    decoder = Decoder(toy.graph)
    assert decoder([say("cat")], hotwords=["dog", "cat"]).best_path().texts == ["cat"]
    assert "cannot spell ('dog')" in caplog.text
    for hotwords, message in (("cat", "not one string"), ({"cat": math.nan}, "0 or more")):
        with pytest.raises(InputError, match=message):
            decoder([], hotwords=hotwords)


def test_the_file(toy, tmp_path, run):
    path = tmp_path / "hot"
    path.write_text("new york :2.5\n\n bat:9\nroute 66\nat 10:30\ncat\t1\n")
    assert read_hotwords(path) == [
        ("new york", 2.5),
        ("bat", 9),
        ("route 66", 4.5),
        ("at 10:30", 4.5),
        ("cat", 1),
    ]
    (tmp_path / "list").write_text("AI, R2D2 :3,kubernetes; 1,000 islands,\n")
    assert read_hotwords(tmp_path / "list") == [
        ("AI", 2.5),
        ("R2D2", 3),
        ("kubernetes", pytest.approx(9.26, abs=0.01)),
        ("1,000 islands", 4.5),
    ]
    np.savez(tmp_path / "x.npz", a=say("cat", sureness=5).numpy())
    assert run("decode", toy.graph_path, tmp_path / "x.npz", "--hotwords", path).lines == ["a bat"]
    for line in ("cat :2,5", "cat 2.5", "cat,3", "cat :high", "cat :-1", ":3"):
        path.write_text(f"bat\n{line}\n")
        with pytest.raises(InputError, match="hot:2: .*weight"):
            read_hotwords(path)


@pytest.mark.parametrize(
    ("labels", "frames"),
    [(["", " ", "a", "c", "t", "s"], "cat"), (["", "▁cat", "▁at", "s"], ["▁cat"])],
    ids=["letters", "pieces"],
)
@pytest.mark.parametrize("has_lm", [False, True])
def test_a_longer_word_gets_no_boost(toy, labels, frames, has_lm):
    graph = compile_graph(tokens=Tokens(tuple(labels), 0), lm=toy.arpa if has_lm else None)
    decoder = Decoder(graph, sum_alignments=False)  # a sum would count the unboosted path too

    def gain(frames):
        scores = [say(frames, labels, 40)]
        boosted, plain = (decoder(scores, hotwords=x).best_path() for x in ({"cat": 5}, None))
        assert boosted.texts == plain.texts
        return (boosted.scores - plain.scores).item() / decoder.options.lm_scale

    assert (gain(frames), gain([*frames, "s"])) == pytest.approx((5, 0), abs=1e-3)


def test_a_long_word_gets_more_in_a_short_list():
    def weight(listed):
        return dict(as_phrases(["kubernetes", *map(str, range(listed - 1))]))["kubernetes"]

    assert [weight(x) for x in (1, 1000, 5000)] == pytest.approx([9.95, 6.5, 6.5], abs=0.01)
