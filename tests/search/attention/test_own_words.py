"""Hotwords and texts, and how their words are written."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from latgen.adaptation.unspelled import adapt_unspelled
from latgen.graph.unspelled import unspelled_graph
from latgen.search.attention.hashes import hash_texts
from latgen.search.attention.records import take
from latgen.search.attention.spelling import OpenWord, TokenSpellings, in_sentence
from latgen.text.plain_words import plain_words
from latgen.vocabulary.tokens import Tokens
from tests.support.attention import heard, scripted

PIECES = [
    " a",
    " B",
    "c",
    "É",
    "'s",
    "’",
    ".",
    ",",
    "-",
    " ",
    ' "',
    "3",
    " $",
    "%",
    "北",
    "。",
    "d ",
]


@given(st.lists(st.sampled_from(PIECES), max_size=12).filter(lambda x: ".." not in "".join(x)))
def test_tokens_give_the_plain_words_of_their_text(pieces):
    spellings = TokenSpellings.of([piece.encode() for piece in pieces or [""]])
    word, found = OpenWord.none((), torch.device("cpu")), []
    for token in range(len(pieces)):
        word, begins = word.then(take(spellings, token))
        if word.exists:
            found[len(found) - (not begins) :] = [int(word.letters.value)]
    words = plain_words("".join(pieces))
    assert found == hash_texts(list(map(in_sentence, words))).value.tolist()


@pytest.mark.parametrize(
    "rare, hotword, written",
    [
        ("▁Py tor ch ,", "PyTorch", "I like PyTorch, yes."),
        ("▁pytorch 's", "PyTorch", "I like PyTorch's yes."),
        ('▁" covid ▁19 "', "COVID-19", 'I like "COVID-19" yes.'),
        ("▁new - york ▁times", "New York Times", "I like New York Times yes."),
        ("▁Yahoo !", "Yahoo!", "I like Yahoo! yes."),
        ("▁Net", ".NET", "I like .NET yes."),
        ("▁Kube ctl", "kubectl", "I like kubectl yes."),
        (". ▁Kube ctl", "kubectl", "I like. Kubectl yes."),
        ("北京 大 学", "北京大学", "I like北京大学 yes."),
    ],
)
def test_a_hotword_wins_and_is_written_as_the_user_wrote_it(rare, hotword, written):
    decoder = scripted({"▁I ▁like ▁pie ▁yes .": 0.8, f"▁I ▁like {rare} ▁yes .": 0.2})
    assert heard(decoder) == "I like pie yes."
    assert heard(decoder, hotwords=[hotword]) == written


def test_a_word_that_only_begins_as_a_hotword_gains_nothing():
    decoder = scripted({"▁the ▁rock ▁fell": 0.55, "▁the ▁mark et ▁fell": 0.45})
    assert heard(decoder, hotwords=["mark", "marketing", "the market rose"]) == "the rock fell"


def test_promises_keep_a_long_hotword_in_a_narrow_beam_but_never_push_out_the_best():
    sentences = {f"▁{x} ▁so": 0.2 - 0.01 * i for i, x in enumerate("abcd")}
    decoder = scripted(sentences | {"▁kuber net es ▁so": 0.05, "▁kubel et ▁so": 0.05}, beam=2)
    assert heard(decoder, hotwords=["Kubernetes"]) == "Kubernetes so"
    assert heard(decoder, hotwords={"kuberk": 9, "kubele": 9}) == "a so"


def test_hotwords_that_cannot_be_written_are_named_once(caplog):
    decoder = scripted({"▁abc": 0.4, "▁cab": 0.6})
    for _ in range(2):
        assert heard(decoder, hotwords=["???", "abc", "añb"]) == "abc"
    assert caplog.text.count("cannot write ('???', 'añb')") == 1


def test_a_text_favours_its_own_words_in_their_context_and_no_others():
    text = "Wir nehmen Gleis B.\nIhr nehmt Gleis B.\nPlan D liegt dort.\n" * 3

    def adapted(names):
        return adapt_unspelled(unspelled_graph(Tokens(tuple(names), 0)), [text], False, None)

    sentences = {"▁Gleis ▁P .": 0.4, "▁Gleis ▁D .": 0.33, "▁Gleis ▁B .": 0.27}
    assert heard(scripted(sentences)) == "Gleis P."
    assert heard(scripted(sentences, adapted)) == "Gleis B."
    lattice = scripted({"▁ganz ▁anders": 1}, adapted)(torch.zeros(1, 9, 1))
    assert not lattice.lm.any()
