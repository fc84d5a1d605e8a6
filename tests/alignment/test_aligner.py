"""Prose against made-up scores, in several kinds of token."""

import string

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import latgen
from latgen.alignment.aligner import align_scores, spell_transcript
from latgen.alignment.boundaries import sound_levels, widen
from latgen.lattice.aligned_text import as_written
from latgen.vocabulary.lexicon import Lexicon, Pronunciation
from latgen.vocabulary.tokens import Tokens
from tests.support.toy import say

LETTERS = ["<blk>", "|", "'", *string.ascii_lowercase]


def align(text, said, names=LETTERS, lexicon=None):
    """Each token of `said` gets 0.1 s: a spike, and then a blank."""
    graph = latgen.compile_graph(tokens=Tokens(tuple(names), 0))
    spoken = said.replace(" ", "|") if isinstance(said, str) else said
    scores = say([x for token in spoken for x in (token, "-")], names, sureness=12)
    aligned = align_scores(scores, spell_transcript(text, graph, lexicon), graph, 0.05)
    times = [time for word in aligned.words for time in (word.start, word.end)]
    assert times == sorted(times) and as_written(aligned.words) == " ".join(text.split())
    assert all(text[x.offset :].startswith(x.text) for x in aligned.words)
    return aligned


def spellings(aligned):
    return ["".join(token.text for token in word.tokens) for word in aligned.words]


def test_words_come_back_as_written_in_the_reading_that_was_spoken():
    text = "“Dr. Zorblax” — and R2D2—don’t pay $5 in 1999."
    said = "doctor zorblax and r two d two don't pay five dollars in nineteen ninety nine"
    aligned = align(text, said)
    assert spellings(aligned) == [
        *("doctor", "zorblax", "", "and", "rtwodtwo", "don't", "pay", "fivedollars", "in"),
        "nineteenninetynine",
    ]
    assert all(word.spoken and word.score > 0.99 for word in aligned.words)
    assert aligned.words[3].start == pytest.approx(1.415)
    assert aligned.untranscribed == []


def test_unspoken_text_is_marked_and_speech_without_text_is_passed_over():
    said = "the first line quick brown fox jumping the last line"
    aligned = align("The first line. The words nobody said. The last line.", said)
    assert [word.spoken for word in aligned.words] == [True] * 3 + [False] * 4 + [True] * 3
    assert {(x.end - x.start, x.score, x.tokens) for x in aligned.words[3:7]} == {(0, 0, ())}
    assert aligned.untranscribed == [pytest.approx((1.415, 3.815))]
    assert aligned.words[7].start == pytest.approx(3.815)


def test_a_misheard_word_keeps_its_place_with_a_low_score():
    word = align("it was cold there", "it was gold there").words[2]
    assert word.spoken and word.score == pytest.approx(0.75, abs=0.01)


def test_no_speech():
    assert [word.spoken for word in align("* Hello there", "-----").words] == [False] * 3


def test_chinese_without_spaces():
    names = ["<blk>", *"今天气很好我们去公园年，。"]
    aligned = align("今天天气很好，我们去公园。", list("今天天气很好，我们去公园"), names)
    assert [word.text for word in aligned.words][4:7] == ["很", "好，", "我"]
    assert spellings(aligned) == list("今天天气很好我们去公园")


def test_pieces_in_either_case_and_the_models_own_digits():
    names = ["<blk>", "▁", "▁The", "▁the", "▁cat", "s", "▁4", "2", ".", "▁a", "T", "t"]
    aligned = align("THE 42 cats.", ["▁The", "▁4", "2", "▁cat", "s", "."], names)
    assert spellings(aligned) == ["▁The", "▁42", "▁cats"]


@pytest.mark.parametrize("word", ["Жук", "1,2"])
def test_what_cannot_be_spelled_or_read_takes_the_speech_between_its_neighbours(word):
    aligned = align(f"es sind {word} jahre", "es sind zwoelf jahre")
    middle = aligned.words[2]
    assert (middle.start, middle.end) == pytest.approx((0.715, 1.415))
    assert middle.spoken and middle.score == 0 and not aligned.untranscribed


def test_a_number_is_read_in_the_texts_language():
    middle = align("es sind 11 jahre", "es sind elf jahre").words[2]
    assert [token.text for token in middle.tokens] == list("elf") and middle.score > 0.99


def test_a_lexicon_gives_a_word_its_tokens():
    entry = Pronunciation("SQL", tuple(map(LETTERS.index, "sequel")))
    assert spellings(align("use SQL", "use sequel", lexicon=Lexicon([entry]))) == ["use", "sequel"]


@pytest.mark.parametrize("text, cause", [("… !", "has no words"), ("Это жук", "cannot spell 2 of")])
def test_a_transcript_that_cannot_be_aligned(text, cause):
    with pytest.raises(latgen.InputError, match=cause):
        align(text, "a")


def test_words_cover_their_sound_up_to_a_pause():
    samples = 0.001 * torch.randn(32_000, generator=torch.Generator().manual_seed(0))
    samples[3200:12_800] *= 300
    samples[19_200:27_200] *= 300
    spikes = np.array([0.3, 0.5, 1.3, 1.4])
    levels = sound_levels(samples, 16_000)
    starts, ends = widen(spikes, spikes + 0.04, np.array([0, 1, 2, 2]), 2.0, levels)
    assert starts == pytest.approx([0.2, 0.41, 1.2, 1.36])
    assert ends == pytest.approx([0.41, 0.8, 1.36, 1.7])


@given(st.integers(0, 2**32 - 1), st.sampled_from([0.01, 0.02, 0.04, 0.08]), st.booleans())
def test_widened_spikes_never_overlap_or_vanish(seed, frame_seconds, has_levels):
    rng = np.random.default_rng(seed)
    steps = np.column_stack([rng.choice([0, 0, 1, 3, 20], 12), rng.integers(1, 3, 12)])
    times = steps.cumsum().reshape(-1, 2) * frame_seconds
    duration = times[-1, 1] + rng.choice([0, 1.0])
    levels = rng.choice([-80.0, 0.0], 400).repeat(9) if has_levels else None
    starts, ends = widen(*times.T, rng.integers(2, size=12).cumsum(), duration, levels)
    assert (ends - starts > 0.009).all() and (starts[1:] >= ends[:-1]).all()
    assert starts[0] >= 0 and ends[-1] <= duration
