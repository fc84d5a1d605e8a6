"""Adapting to a text: against compiling from scratch, and through the commands."""

from itertools import islice, product

import pytest
import torch

from latgen import Decoder, InputError, Recognizer, compile_graph
from latgen.adaptation import adapt
from latgen.adaptation.adapt import adapt_graph
from latgen.evaluation.config import FirstPass
from latgen.formats.text.settings import parse_settings
from latgen.graph import Graph
from latgen.graph.recovery import lexicon_of
from latgen.lm.build import build_ngram
from latgen.lm.estimate import estimate
from latgen.vocabulary.lexicon import Pronunciation
from latgen.vocabulary.tokens import Tokens
from tests.support.reference import UNPRUNED, word_sequences
from tests.support.toy import say

LETTERS = ["<blk>", "|", *"abcdefghijklmnopqrstuvwxyz"]
TOKENS = Tokens(tuple(LETTERS), 0)


def heard(graph, frames):
    return Decoder(graph)([say(frames, LETTERS)]).best_path().texts[0]


def test_the_patched_graph_scores_as_a_fresh_one(toy, tmp_path):
    given = [Pronunciation("cat", (3, 1, 1))]
    adapt_graph(toy.graph, ["A scab! The Stab, at bat. Cats stab a cat."], given).save(
        tmp_path / "g"
    )
    graph = Graph.load(tmp_path / "g")
    assert graph.words[len(toy.graph.words) :] == ("a", "scab", "Stab")
    assert graph.vocabulary.text.left_out == ("The",)
    lexicon = lexicon_of(graph)
    assert [x.log_probability for x in lexicon.pronunciations] == pytest.approx([0] * 9, abs=1e-4)
    fresh = compile_graph(tokens=toy.tokens, lexicon=lexicon, lm=graph.lm)
    scores = [torch.randn(6, 6, generator=torch.Generator().manual_seed(0)).log_softmax(1)]
    found, wanted = (word_sequences(Decoder(x, **UNPRUNED)(scores)) for x in (graph, fresh))
    assert found == pytest.approx(wanted, abs=5e-3) and ("Stab",) in found


@pytest.mark.parametrize("general", [None, [["the", "cat"], ["a", "cat"]]])
def test_letters_write_names_as_the_text_does_and_still_spell_other_words(general):
    lm = general and build_ngram(*estimate(general, [1, 1]))
    graph = adapt_graph(compile_graph(tokens=TOKENS, lm=lm), ["We saw R2D2 with Nguyen in 1905."])
    assert heard(graph, "r|two|d|two|with|nguyen") == "R2D2 with Nguyen"
    assert heard(graph, "zebra|oh|five") == "zebra oh five"


def test_an_lm_of_tokens_is_mixed_with_the_texts_tokens():
    general = build_ngram(*estimate([[*LETTERS[1:]], [*"kat|kat"], [*"kit"]], [1, 1]))
    graph = compile_graph(tokens=TOKENS, lm=general)
    doubtful = [torch.logaddexp(say("cat", LETTERS), say("kat", LETTERS)).log_softmax(1)]
    adapted = adapt_graph(graph, ["Cat.\n" * 30])
    assert [Decoder(x)(doubtful).best_path().texts[0] for x in (graph, adapted)] == ["kat", "cat"]


def test_what_cannot_be_adapted(toy):
    static = compile_graph(tokens=toy.tokens, lexicon=toy.lexicon, lm=toy.arpa, static=True)
    for graph, text, cause in ((static, "cat", "static"), (toy.graph, "dog", "can spell")):
        with pytest.raises(InputError, match=cause):
            adapt_graph(graph, [text])


def test_evaluate_takes_one_text_or_several():
    for given, texts in (("a", ("a",)), (["a", "b"], ("a", "b"))):
        first = parse_settings({"text": given, "text_weight": 0.5}, FirstPass, "config")
        assert (first.texts, first.search_options) == (texts, {})


def test_the_shipped_model_is_adapted_cached_and_saved(run, pytestconfig, tmp_path, monkeypatch):
    sample = pytestconfig.rootpath / "samples" / "synthetic.flac"
    monkeypatch.chdir(tmp_path)
    (tmp_path / "notes").write_text("The children went down to the Rivva to look at R2D2. 北京\n")
    (tmp_path / "names").write_text("Rivva R IH V ER\n")
    flags = "--text", "notes", "--text-weight", "0.9", "--pronunciations", "names"
    first = run("transcribe", sample, *flags, "--save-model", "saved")
    assert "down to the Rivva to look at the water" in first.out
    assert "2 new words ('Rivva', 'R2D2')" in first.err and "left out 2 words" in first.err
    (tmp_path / "chinese").write_text("北京\n")
    assert "chinese: has no word that" in run("transcribe", sample, "--text", "chinese").err
    monkeypatch.setattr(adapt, "adapt_graph", None)  # the cache must serve
    assert run("transcribe", sample, *flags).out == first.out
    assert Recognizer.load("saved").transcribe(sample).text in first.out
    assert "choose a new name" in run("transcribe", "--save-model", tmp_path).err


def test_hotwords_with_digits_get_the_phones_of_their_reading():
    from latgen.graph.recovery import spell_new_words

    graph = Recognizer.load(rescore=False).decoder.graph
    spellings = spell_new_words(graph, ["R2D2"])["R2D2"]
    said = [" ".join(graph.tokens.names[x] for x in tokens) for tokens, _ in spellings]
    assert "AA R T UW D IY T UW" in said


def test_numbers_in_another_language_are_not_read_in_english():
    graph = adapt_graph(compile_graph(tokens=TOKENS), ["Saya membeli 25 buku di pasar."])
    assert "buku" in graph.words and not {"twenty", "five"} & set(graph.words)


@pytest.mark.parametrize("size", [10, 1100])
def test_a_model_that_writes_digits_keeps_them_with_an_lm_of_any_size(size):
    others = ["".join(x) for x in islice(product("abcdefghijk", repeat=3), size)]
    lm = build_ngram(*estimate([["the", "twenty", "hundred", *others]], [1]))
    graph = compile_graph(tokens=Tokens((*LETTERS, *"0123456789"), 0), lm=lm)
    adapted = adapt_graph(graph, ["We have 25 of the books."])
    assert "25" in adapted.words and "five" not in adapted.words
