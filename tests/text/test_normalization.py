import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from latgen.text.normalization import Normalizer
from latgen.text.prose import join_known, sentence_spans


def spoken(text, **options):
    return [" ".join(words) for words in Normalizer(**options).spoken_sentences(text)]


@pytest.mark.parametrize(
    ("written", "said"),
    [
        ("“Hello,” she said—it’s ‘fine’…", "hello she said it's fine"),
        ("a\u00a0b co\u00adoperate ﬁne", "a b cooperate fine"),
        ("In 1905, 2,300 men", "in nineteen oh five two thousand three hundred men"),
        ("the 2nd, 21st and 1980s", "the second twenty first and nineteen eighties"),
        ("$3.50 or £1 or $0.05", "three dollars and fifty cents or one pound or five cents"),
        ("$2.5 million, €3bn", "two point five million dollars three billion euros"),
        ("at 3:05 p.m. or 7pm or 9:00", "at three oh five p m or seven p m or nine o'clock"),
        ("R2D2's COVID-19 test", "r two d two's covid nineteen test"),
        ("-4.25 is 12% of 007", "minus four point two five is twelve percent of zero zero seven"),
        ("Dr. Lee of AT&T, U.S.A.", "doctor lee of at and t u s a"),
        ("on Jan. 3, 2024", "on january third twenty twenty four"),
        ("2001-09-02", "september second two thousand one"),
        ("take 5 mg or 10mg, ½ each", "take five milligrams or ten milligrams one half each"),
        ("**well-known** C++ at example.com", "well known c plus plus at example dot com"),
        ("THE CAT SAT", "the cat sat"),
        ("我用iPhone，很好。", "我 用 iphone 很 好"),
        ("नमस्ते दुनिया", "नमस्ते दुनिया"),
    ],
)
def test_the_likeliest_reading(written, said):
    assert spoken(written) == [said]


@pytest.mark.parametrize(
    ("written", "other"),
    [
        ("1905", "one thousand nine hundred and five"),
        ("$3.50", "three fifty"),
        ("101", "one oh one"),
        ("FBI", "f b i"),
        ("St.", "street"),
        ("VIII", "the eighth"),
    ],
)
def test_other_readings(written, other):
    assert tuple(other.split()) in Normalizer().readings(written)[1:]


def test_known_words_stay_and_other_languages_keep_their_digits():
    known = {"mr", "well-known", "'tis"}
    assert spoken("'Tis Mr. well-known 'x-ray'", known=known) == ["'tis mr well-known x ray"]
    assert spoken("Die Straße 12, links.", language=None) == ["die straße 12 links"]


@pytest.mark.parametrize(
    "sentences",
    [
        ["Mr. J. Smith paid 3.5 dollars. ", '"Why?" he asked. ', "Nobody knew!"],
        ["ONE A LINE\n", "AND THIS IS A LINE THAT IS LONG ENOUGH TO BE WRAPPED\n", "THE END"],
        ["Title\n", "This line is long enough to have been wrapped by\nAnne's editor.\n\n", "Yes"],
        ["Buy these.\n", "- milk\n", "- eggs"],
        ["你好。", "「再见！」", "好"],
    ],
)
def test_sentences(sentences):
    text = "".join(sentences)
    assert [text[a:b] for a, b in sentence_spans(text)] == [x.strip() for x in sentences]


def test_scripts_without_spaces_are_cut_into_known_words():
    assert join_known([*"我爱北京", "ok", "京"], {"北京"}) == ["我", "爱", "北京", "ok", "京"]


@settings(max_examples=400, derandomize=True, deadline=None)
@given(st.text("aAsIm019 \n\u00a0.,:-—'’\"$%&#/½²٣。「北ก\u0301") | st.text(), st.booleans())
def test_every_character_is_in_one_word_and_both_calls_agree(text, is_english):
    normalizer = Normalizer(language="en" if is_english else "de")
    words = [word for sentence in normalizer.sentences(text) for word in sentence]
    assert all(text[word.start : word.end] == word.text for word in words)
    assert "".join(word.text for word in words) == "".join(text.split())
    said = [x for word in words if word.readings for x in word.readings[0]]
    assert said == [x for sentence in normalizer.spoken_sentences(text) for x in sentence]
    assert not (is_english and any(x in "0123456789" for x in "".join(said)))
