import os
import string

import pytest

import latgen
from latgen.lm.ngram import flat_ngram_over
from latgen.loading import cache, compile_graph
from latgen.vocabulary.tokens import Tokens
from tests.support.tokenizers import unigram_arpa

TOKENS = Tokens(("", "▁", "▁a", *string.ascii_lowercase), 0)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("LATGEN_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.mark.parametrize("largest_hashed", [0, 1 << 20])
def test_a_graph_is_compiled_once_for_its_inputs(tmp_path, folder, monkeypatch, largest_hashed):
    calls, real, cached_graph = [], compile_graph.compile_graph, compile_graph.cached_graph
    monkeypatch.setattr(cache, "_LARGEST_HASHED", largest_hashed)
    monkeypatch.setattr(compile_graph, "_SMALLEST_CACHED_LM", 0)
    monkeypatch.setattr(compile_graph, "compile_graph", lambda **x: calls.append(x) or real(**x))
    lm = tmp_path / "lm"
    lm.write_text(unigram_arpa(["at", "cat"]))
    first, second = (cached_graph(TOKENS, lm) for _ in range(2))
    assert len(calls) == 1 and second._arcs.equal(first._arcs)
    assert second.vocabulary.defaults == first.vocabulary.defaults

    lm.write_text(unigram_arpa(["at", "bats"]))
    assert "bats" in cached_graph(TOKENS, lm).words
    cached_graph(Tokens((*TOKENS.names, "at"), 0), lm)
    for penalty in 1, 2, 2:
        cached_graph(TOKENS, lm, unknown_penalty=penalty)
    assert len(calls) == 5

    for path in folder.iterdir():
        path.write_bytes(b"damaged")
    assert "bats" in cached_graph(TOKENS, lm, unknown_penalty=2).words


def test_the_entries_used_longest_ago_go_and_nothing_else(folder, monkeypatch):
    made = []

    def use(word):
        for path in folder.rglob("*"):  # the clock may be too coarse to order these calls
            os.utime(path, (0, path.stat().st_mtime - 10))
        cache.cached(latgen.NGram, [word], lambda: made.append(word) or flat_ngram_over([word]))

    use("a")
    size = next(folder.iterdir()).stat().st_size
    (folder / "adapted").mkdir()
    earlier, mine = folder / "adapted" / f"{'0' * 24}.graph", folder / "mine.lm"
    for path in earlier, mine:
        path.write_bytes(bytes(size))
        os.utime(path, (0, 1000))
    monkeypatch.setenv("LATGEN_CACHE_GB", str(2.5 * size / 1e9))
    for word in "bacab":
        use(word)
    assert made == [*"abcb"] and mine.exists() and not earlier.exists()

    monkeypatch.setenv("LATGEN_CACHE_GB", "lots")
    with pytest.raises(latgen.InputError, match="LATGEN_CACHE_GB must be a number"):
        use("a")
