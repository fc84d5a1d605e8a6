"""Binaries that hold only their words' hashes, against KenLM's own scores."""

import gzip
import math
import shutil

import kenlm
import pytest

import latgen
from latgen import InputError
from latgen.compat import BeamSearchDecoderCTC, build_ctcdecoder
from latgen.formats.text.tokens import read_tokens
from latgen.loading import compile_graph, ngrams
from latgen.loading.ngrams import load_ngram
from tests.formats.lm.kenlm.build import WORDS
from tests.formats.lm.test_kenlm import FOLDER, sentences_for
from tests.support.toy import say

LABELS = ["", " ", *"abcst"]


def without_words(name, path):
    """What `build_binary -v` would have written."""
    data = bytearray((FOLDER / f"{name}.bin").read_bytes())
    data[100] = 0
    path.write_bytes(data[: data.rindex(b"<unk>\0")])
    return path


@pytest.fixture
def binary(tmp_path):
    return without_words("trie", tmp_path / "lm.bin")


def kenlm_scores(path, sentences):
    model = kenlm.Model(str(path))
    return pytest.approx([model.score(" ".join(x)) for x in sentences], abs=2e-4)


def scores(lm, sentences):
    return (lm.score_sentences(sentences, any_case=False) / math.log(10)).tolist()


@pytest.mark.parametrize("name", ["trie-without-words", "probing-pruned", "trie-quantized"])
def test_any_text_is_scored_with_no_list_of_words(run, tmp_path, name):
    path = FOLDER / f"{name}.bin" if "without" in name else without_words(name, tmp_path / "lm")
    sentences = sentences_for(name)
    (tmp_path / "text").write_text("".join(" ".join(x) + "\n" for x in sentences))
    done = run("lm", "score", path, tmp_path / "text")
    assert list(map(float, done.lines)) == kenlm_scores(path, sentences)
    assert f"{sum(x.count('dog') for x in sentences)} unknown" in done.err


@pytest.mark.parametrize("name", ["trie-pruned", "probing"])
def test_some_words_keep_their_scores_and_the_rest_are_unknown(tmp_path, caplog, name):
    path, kept = without_words(name, tmp_path / "lm"), WORDS[::2]
    lm = load_ngram(path, words=[*kept, "dog"])
    assert set(lm.words) == {"<eps>", "<unk>", "<s>", "</s>", *kept}
    assert "5 of its 10" in caplog.text
    sentences = sentences_for(name)
    hidden = [[word if word in kept else "dog" for word in x] for x in sentences]
    assert scores(lm, sentences) == kenlm_scores(path, hidden)


def test_a_scorer_has_more_after_its_lm_and_may_be_compressed(binary):
    expected = kenlm_scores(binary, [WORDS])
    binary.write_bytes(gzip.compress(binary.read_bytes() + b"EIRT\6\0\0\0" + bytes(range(256))))
    assert scores(load_ngram(binary, words=WORDS), [WORDS]) == expected


def test_unigrams_beside_it_are_found_and_the_caches_follow_them(binary, tmp_path, monkeypatch):
    monkeypatch.setenv("LATGEN_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(ngrams, "_SLOW_TO_LIST", 0)
    monkeypatch.setattr(compile_graph, "_SMALLEST_CACHED_LM", 0)
    (tmp_path / "tokens").write_text("\n".join(["<blk>", "|", *"abcst"]))
    tokens = read_tokens(tmp_path / "tokens")
    for words in (["cat", "at"], ["cat", "bat"]):
        (tmp_path / "unigrams.txt").write_text("\r\n".join(words).upper(), encoding="utf-8-sig")
        assert {x for x in compile_graph.cached_graph(tokens, binary).words if x[0] != "<"} == {
            *words
        }
    assert len(list((tmp_path / "cache").glob("*.lm"))) == 2


def test_a_lexicon_gives_the_words_and_lattices_need_none(toy, binary):
    def lattice(lm):
        graph = latgen.compile_graph(tokens=toy.tokens, lexicon=toy.lexicon, lm=lm)
        return latgen.Decoder(graph)([say("cat-at-bat", sureness=3.0)])

    def listed(lattice):
        paths = lattice.n_best(5)
        return dict(zip(paths.texts, paths.scores.tolist(), strict=True))

    expected = lattice(FOLDER / "trie.bin")
    assert len(listed(expected)) == 5
    for lm in (binary, latgen.load_lm(binary)):
        assert listed(lattice(lm)) == pytest.approx(listed(expected), abs=1e-2)
    first = lattice(toy.arpa)
    found, wanted = (
        latgen.Rescorer(latgen.load_lm(x))(first) for x in (binary, FOLDER / "trie.bin")
    )
    assert listed(found) == pytest.approx(listed(wanted)) and listed(found) != listed(first)


def test_pyctcdecodes_unigrams_give_the_words_and_are_saved(binary, tmp_path):
    logits = say("cat at", LABELS, 4.0)
    expected = build_ctcdecoder(LABELS, FOLDER / "trie.bin").decode_beams(logits)
    build_ctcdecoder(LABELS, binary, WORDS).save_to_dir(tmp_path / "saved")
    assert BeamSearchDecoderCTC.load_from_dir(tmp_path / "saved").decode_beams(logits) == expected


def test_lm_compile_takes_a_vocabulary(run, toy, binary, tmp_path):
    output = tmp_path / "out"
    done = run("lm", "compile", binary, "-o", output)
    assert done.status and "without its words" in done.err and "unigrams.txt" in done.err
    assert run("lm", "compile", binary, "--vocabulary", toy.lexicon, "-o", output).status == 0
    assert scores(latgen.load_lm(output), [["cat", "at"]]) == kenlm_scores(binary, [["cat", "at"]])
    listed = shutil.copy(toy.lexicon, tmp_path / "unigrams.txt")
    assert "also an input" in run("lm", "compile", binary, "-o", listed).err


def test_what_would_lose_the_words_is_refused(binary, tmp_path):
    with pytest.raises(InputError, match="none of the 1 that were given.*dog"):
        load_ngram(binary, words=["dog"])
    with pytest.raises(InputError, match="cannot be saved"):
        latgen.load_lm(binary).save(tmp_path / "out")
