from itertools import pairwise

from hypothesis import given
from hypothesis import strategies as st

from latgen.formats.text.subtitles import make_cues
from latgen.lattice import TimedWord
from latgen.text.scripts import join_words


def cues(texts, pauses=None):
    """Each word takes 0.3 s. `pauses` are the seconds before some, by their places."""
    words, time = [], 0.0
    for i, text in enumerate(texts):
        time += (pauses or {}).get(i, 0)
        words.append(TimedWord(text, time, time + 0.3, 1.0))
        time += 0.3
    return make_cues(words, lambda own: join_words(x.text for x in own), time)


def lines(text, pauses=None):
    return [cue.text for cue in cues(text.split(), pauses)]


def test_breaks_fall_at_punctuation():
    text = "It rained. When the storm had passed, we saw Mr. Smith at the gate."
    assert lines(text) == [
        "It rained.",
        "When the storm had passed,",
        "we saw Mr. Smith at the gate.",
    ]


def test_breaks_fall_at_pauses():
    assert lines("we went home and then we slept", {3: 0.6}) == [
        "we went home",
        "and then we slept",
    ]


def test_a_word_is_alone_only_beside_a_very_long_pause():
    assert lines("Yes. We went home.", {1: 1.5}) == ["Yes. We went home."]
    assert lines("Yes. We went home.", {1: 20}) == ["Yes.", "We went home."]


def test_a_chinese_character_is_twice_as_wide():
    assert [len(cue.text) for cue in cues("好" * 30)] == [15, 15]


@given(
    st.lists(
        st.tuples(st.integers(1, 12), st.sampled_from(["", ",", "."]), st.floats(0, 2)), min_size=2
    )
)
def test_every_word_is_shown_once_and_none_alone(drawn):
    texts = ["A" * size + mark for size, mark, _ in drawn]
    found = cues(texts, {i: pause for i, (_, _, pause) in enumerate(drawn)})
    assert " ".join(cue.text for cue in found).split() == texts
    assert all(" " in cue.text and len(cue.text) <= 42 for cue in found)
    assert all(a.start < a.end <= b.start for a, b in pairwise(found))
