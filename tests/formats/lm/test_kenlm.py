"""KenLM's binaries, against KenLM's own scores and against the ARPA files that they came from."""

import gzip
import math
import random
import shutil
from pathlib import Path

import numpy as np
import pytest

import latgen
from latgen import InputError
from latgen.compat import build_ctcdecoder
from latgen.formats.lm.kenlm import hashes, probing, reader
from latgen.loading import ngrams
from tests.formats.lm.kenlm.build import BINARIES, WORDS

FOLDER = Path(__file__).with_name("kenlm")
READABLE = [name for name in BINARIES if name != "trie-without-words"]


def sentences_for(name):
    """Every n-gram of the model, alone and in random company, with unknown words."""
    rng = random.Random(0)
    lines = (FOLDER / f"{BINARIES[name][0]}.arpa").read_text(encoding="utf-8").splitlines()
    grams = [line.split("\t")[1].split() for line in lines if "\t" in line]
    grams = [[word for word in gram if word not in ("<s>", "</s>")] for gram in grams]
    return grams + [[*rng.choices([*WORDS, "dog"], k=2), *x, *rng.choice(grams)] for x in grams]


def log10_scores(path, sentences):
    return (latgen.load_lm(path).score_sentences(sentences) / math.log(10)).tolist()


@pytest.mark.parametrize("name", READABLE)
def test_scores_are_kenlms(name):
    model = pytest.importorskip("kenlm").Model(str(FOLDER / f"{name}.bin"))
    sentences = sentences_for(name)
    expected = [model.score(" ".join(sentence)) for sentence in sentences]
    errors = np.abs(np.subtract(log10_scores(FOLDER / f"{name}.bin", sentences), expected))
    if name == "trie-quantized-pruned":
        # After some histories KenLM overlooks a suffix that it added itself, and backs off. That
        # gives the same score but for the rounding of the quantization.
        assert errors.max() < 0.02 and (errors > 2e-4).sum() <= 4
    else:
        assert errors.max() < 2e-4


@pytest.mark.parametrize("name", [name for name in READABLE if "quantized" not in name])
def test_scores_are_the_arpa_files(name):
    sentences = sentences_for(name)
    expected = log10_scores(FOLDER / f"{BINARIES[name][0]}.arpa", sentences)
    assert log10_scores(FOLDER / f"{name}.bin", sentences) == pytest.approx(expected, abs=2e-4)


def test_bigrams_of_a_large_vocabulary_are_solved(monkeypatch):
    monkeypatch.setattr(probing, "_BIGRAMS_PER_JOB", 64)
    rng, size = np.random.default_rng(0), 70_001
    pairs = np.r_[rng.integers(size, size=(300, 2)), [[0, 0], [size - 1, size - 1]]]
    keys = hashes.word_terms(pairs[:, 0]) ^ hashes.suffix_terms(pairs[:, 1])
    unigrams = np.rec.fromarrays([-rng.random(size, np.float32)], names="score")
    found = probing._solve_bigrams(keys, unigrams, 1, probing._Jobs(0, lambda _: None))
    assert found.tolist() == pairs.tolist()


def test_a_join_in_passes_finds_every_pair():
    rng, size = np.random.default_rng(0), 500
    terms = rng.integers(2**64, size=(2, size), dtype=np.uint64)
    groups = [probing._group(np.arange(size), np.zeros(size, int), x, 1) for x in terms]
    pairs = rng.integers(size, size=(200, 2))
    keys = terms[0, pairs[:, 0]] ^ terms[1, pairs[:, 1]]
    slots, expected = np.zeros(401, np.uint64), np.full((401, 2), -1)
    for key, pair in zip(keys.tolist(), pairs, strict=True):
        slot = key % len(slots)
        while int(slots[slot]) not in (0, key):
            slot = (slot + 1) % len(slots)
        slots[slot], expected[slot] = key, pair
    key_filter = hashes.KeyFilter(np.zeros(1 << 18, np.uint64), 18)  # too large for one pass
    hashes.fill_filter(keys, key_filter)
    parts = np.full((len(slots), 2), -1, np.int32)
    hashes.join(*groups, (0, 1), key_filter, slots, parts)
    assert parts.tolist() == expected.tolist()


def test_a_binary_serves_the_first_pass():
    labels = ["", " ", *"abcst"]
    logits = np.random.default_rng(0).normal(size=(40, len(labels))) * 3
    texts = [
        build_ctcdecoder(labels, FOLDER / name).decode(logits)
        for name in ("whole.arpa", "probing.bin", "trie.bin")
    ]
    assert texts[0] and texts[0] == texts[1] == texts[2]


def test_a_compressed_binary_is_read(tmp_path):
    packed = gzip.compress((FOLDER / "probing.bin").read_bytes())
    (tmp_path / "lm.gz").write_bytes(packed)
    assert log10_scores(tmp_path / "lm.gz", [WORDS]) == log10_scores(FOLDER / "trie.bin", [WORDS])
    (tmp_path / "lm.gz").write_bytes(packed[:-30])
    with pytest.raises(InputError, match="cut off"):
        latgen.load_lm(tmp_path / "lm.gz")


def test_a_large_file_is_cached_by_its_content(tmp_path, monkeypatch):
    expected = {x: log10_scores(FOLDER / f"{x}.bin", [WORDS]) for x in ("probing", "trie-pruned")}
    monkeypatch.setenv("LATGEN_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(ngrams, "_SLOW_TO_LIST", 0)
    for name, scores in expected.items():
        assert log10_scores(shutil.copy(FOLDER / f"{name}.bin", tmp_path / "lm"), [WORDS]) == scores
    monkeypatch.delattr(reader, "read_kenlm")
    for name, scores in expected.items():
        assert log10_scores(FOLDER / f"{name}.bin", [WORDS]) == scores


def test_a_long_wait_is_announced_with_the_way_out(monkeypatch, caplog):
    latgen.load_lm(FOLDER / "probing.bin")
    assert not caplog.text
    monkeypatch.setattr(probing, "_MANY_PAIRS", 10)
    latgen.load_lm(FOLDER / "probing.bin")
    assert "recovering the 3-grams" in caplog.text and "build_binary trie" in caplog.text


def test_words_are_composed_unless_two_would_be_one(caplog):
    strings = ["e\u0301".encode(), "é".encode(), "a\u0301".encode(), b"caf\xe9"]
    assert reader._decoded(strings, "lm") == ["e\u0301", "é", "á", "caf\\xe9"]
    assert "not UTF-8 will match no text: 1" in caplog.text


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("trie", b"version 5", b"version 4", "of format version 4.* give the ARPA file"),
        ("trie", b"format version 5\n", b"incomplete\n      ", "did not finish"),
        ("trie", b"\0\0\x80\x3f", b"\x3f\x80\0\0", "big-endian"),
        ("trie", b"cats\0", b"cuts\0", "words do not match their hashes"),
        ("probing", b"cats\0", b"cuts\0", "words do not match their hashes"),
    ],
)
def test_what_cannot_be_read_is_explained(tmp_path, name, old, new, message):
    (tmp_path / "lm").write_bytes((FOLDER / f"{name}.bin").read_bytes().replace(old, new, 1))
    with pytest.raises(InputError, match=f"is a KenLM binary .*{message}"):
        latgen.load_lm(tmp_path / "lm")


def test_no_ngram_goes_missing_in_silence(tmp_path):
    """Each key of a probing file in turn is wiped out, or altered."""
    data = (FOLDER / "probing-rest.bin").read_bytes()
    cursor = reader.Cursor(np.frombuffer(data, np.uint8))
    tables = probing.HashTables(cursor, reader.read_header(cursor))._tables
    keys = [int(key) for table in tables for key in table["key"] if key]
    assert len(keys) > 50
    for key in keys:
        for wrong in (0, key ^ 1 << 40):
            altered = data.replace(key.to_bytes(8, "little"), wrong.to_bytes(8, "little"))
            (tmp_path / "lm").write_bytes(altered)
            with pytest.raises(InputError, match="damaged"):
                latgen.load_lm(tmp_path / "lm")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", READABLE)
def test_cut_and_altered_files_are_refused_or_usable(tmp_path, name):
    """The format has no checksum, so an altered score cannot be noticed."""
    data, rng, path = (FOLDER / f"{name}.bin").read_bytes(), random.Random(0), tmp_path / "lm"
    for size in [len(data) - 1, *rng.sample(range(8, len(data)), 20)]:
        path.write_bytes(data[:size])
        with pytest.raises(InputError, match="KenLM binary that is cut off"):
            latgen.load_lm(path)
    for position in [*range(88, 140), *rng.sample(range(len(data)), 80)]:
        altered = bytearray(data)
        altered[position] ^= rng.randrange(1, 256)
        path.write_bytes(altered)
        try:
            scores = log10_scores(path, [WORDS])
        except InputError as error:
            assert str(path) in str(error)
        else:
            assert math.isfinite(scores[0])
