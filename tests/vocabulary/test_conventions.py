"""Whatever way a model marks its words, every command gives the same ones."""

import json
import math
import string
from types import SimpleNamespace

import pytest
import sentencepiece
import torch

import latgen
from latgen.compat import build_ctcdecoder
from latgen.formats.text.tokens import read_tokens
from latgen.lattice import Scales
from latgen.lm.word_forms import fold_case, lower_case, upper_case
from latgen.vocabulary import kinds
from latgen.vocabulary.joining import join_tokens
from latgen.vocabulary.spelling import Speller
from latgen.vocabulary.tokens import ARPABET, Tokens
from tests.support import tokenizers as tiny
from tests.support.tokenizers import WORDS, sure_of, unigram_arpa

TEXT = "we walked then talked honked at home"  # the LM lacks "honked"
SEPARATORS = ("|", " ", "<wb>", "<space>", "▁", "_")
FROM_SENTENCEPIECE = {
    "unigram": {},
    "bpe": dict(model_type="bpe"),
    "suffix": dict(treat_whitespace_as_suffix=True),
    "byte-fallback": dict(byte_fallback=True, vocab_size=290),
}
FROM_HUGGING_FACE = ("byte-level", "metaspace", "end-of-word", "wordpiece")
RENAMED = {
    "underscore": ("metaspace", lambda x: x.replace("▁", "_")),
    "run-on": ("end-of-word", lambda x: x[:-4] if x.endswith("</w>") else f"{x}@@"),
}
MODELS = [
    *((x, "list") for x in (*SEPARATORS, *RENAMED)),
    *((x, y) for x in (*FROM_SENTENCEPIECE, *FROM_HUGGING_FACE) for y in ("list", "tokenizer")),
]


@pytest.fixture(scope="module", params=MODELS, ids=str)
def model(request, tmp_path_factory):
    (kind, form), folder = request.param, tmp_path_factory.mktemp("model")
    if kind in SEPARATORS:
        names = ["<blk>", kind, *string.ascii_lowercase]
        ids = [names.index(kind if x == " " else x) for x in TEXT]
    elif kind in FROM_SENTENCEPIECE:
        content = tiny.sentencepiece_model(**FROM_SENTENCEPIECE[kind])
        processor = sentencepiece.SentencePieceProcessor(model_proto=content)
        names, ids = [*map(processor.IdToPiece, range(len(processor))), ""], processor.encode(TEXT)
    else:
        base, rename = RENAMED.get(kind, (kind, str))
        tokenizer = tiny.hugging_face_tokenizer(base)
        content, ids = tokenizer.to_str().encode(), tokenizer.encode(TEXT).ids
        names = [rename(tokenizer.id_to_token(i)) for i in range(1, tokenizer.get_vocab_size())]
        names.insert(0, "<blk>")
    (folder / "tokens").write_bytes(json.dumps(names).encode() if form == "list" else content)
    (folder / "lm").write_text(unigram_arpa(WORDS))
    tokens = read_tokens(folder / "tokens")
    graphs = []
    for lm in None, folder / "lm":
        latgen.compile_graph(tokens=tokens, lm=lm).save(folder / f"graph{len(graphs)}")
        graphs.append(latgen.Graph.load(folder / f"graph{len(graphs)}"))
    scores = sure_of(ids, tokens.blank, len(names))
    return SimpleNamespace(tokens=tokens, ids=ids, scores=scores, graphs=graphs, lm=folder / "lm")


def test_words_times_confidences_and_keywords(model, tmp_path):
    joined = join_tokens([model.tokens.pieces[i] for i in model.ids])
    assert [word.text for word in joined] == TEXT.split()
    for graph in model.graphs:
        latgen.write_lattices(tmp_path / "lat", latgen.Decoder(graph)([model.scores]))
        (lattice,) = latgen.read_lattices(tmp_path / "lat")
        paths = lattice.best_path()
        assert paths.texts == [TEXT]
        for word, (_, places) in zip(paths.words[0], joined, strict=True):
            # A piece that is only a space may count as part of the word.
            assert 2 * places[0] - 1 <= word.start_frame <= 2 * places[0] + 1
            assert 2 * places[-1] + 2 <= word.end_frame <= 2 * places[-1] + 4
        assert min(x.confidence for x in latgen.confusion_network(lattice).along(paths)[0]) > 0.95
        index = latgen.KeywordIndex.build(lattice)
        for keyword in "Walked", "honked", "we walked then":
            assert index.search(keyword).posteriors.tolist() == pytest.approx([1], abs=0.05)
        assert not len(index.search("walk").ids)


def test_hotwords_alignment_and_compat(model):
    for graph in model.graphs:
        decoder = latgen.Decoder(graph)
        plain, boosted = (decoder([model.scores], hotwords=x) for x in ([], ["talked honked"]))
        assert boosted.best_path().texts == [TEXT]
        if model.tokens.tokenizer or model.tokens.separators:
            assert boosted.best_path().scores > plain.best_path().scores + 1
    aligned = latgen.Decoder(model.graphs[0]).align([model.scores], None, [TEXT])
    assert aligned.best_path().texts == [TEXT]
    labels = ["" if i == model.tokens.blank else x for i, x in enumerate(model.tokens.names)]
    for lm in None, model.lm:
        assert build_ctcdecoder(labels, lm).decode(model.scores.numpy()) == TEXT


def decode(tmp_path, names, spoken, words, **options):
    (tmp_path / "lm").write_text(unigram_arpa(words or []))
    graph = latgen.compile_graph(tokens=Tokens(("", *names), 0), lm=words and tmp_path / "lm")
    scores = sure_of([1 + names.index(x) for x in spoken], 0, len(names) + 1, 10)
    return latgen.Decoder(graph)([scores], **options)


KEYBOARD = [*string.ascii_letters, *" .,'\"?-(){}<>#@^|ßİıé"]


@pytest.mark.parametrize("recase", [lower_case, upper_case])
@pytest.mark.parametrize("unit", ["words", "letters"])
def test_capitals_and_marks_survive_a_plain_lm(tmp_path, recase, unit):
    text = 'We saw McDonald, "the BBC" (in İzmir) and Zorro\'s well-known Straße. Why?'
    words = [
        "we",
        "saw",
        "mcdonald",
        "the",
        "bbc",
        "in",
        "izmir",
        "and",
        "well",
        "known",
        "straße",
        "strasse",
        "why",
    ]
    listed = words if unit == "words" else [*string.ascii_lowercase, "|"]
    lattice = decode(tmp_path, KEYBOARD, text, [recase(x) for x in listed])
    assert lattice.best_path().texts == [text]
    index = latgen.KeywordIndex.build(lattice)
    for keyword in "the bbc in izmir", "STRAßE", "mcdonald":
        assert index.search(keyword).posteriors.tolist() == pytest.approx([1], abs=0.1)
    assert not len(index.search("strasse").ids)


def test_the_lm_scores_a_word_whatever_its_case_and_marks(tmp_path):
    plain, dressed = (decode(tmp_path, KEYBOARD, x, ["WE", "SAW"]) for x in ("we saw", '"We SAW.'))
    scores = [float(x.lm[x.best_path().arcs].sum()) for x in (plain, dressed)]
    assert scores == pytest.approx(
        [-4 * math.log(10), -4 * math.log(10) - 2 * kinds.PUNCTUATION_COST], abs=1e-3
    )
    lm = latgen.load_lm(tmp_path / "lm")
    assert lm.score_sentences([['"We', "SAW."]], any_case=True).item() == pytest.approx(scores[0])
    boosted = decode(tmp_path, KEYBOARD, "We saw, Zorro.", ["WE", "SAW"], hotwords=["saw zorro"])
    assert boosted.best_path().texts == ["We saw, Zorro."]


def test_a_model_of_one_case_writes_the_lms_words_with_its_own_marks(tmp_path):
    lattice = decode(tmp_path, [*"ABCDLNOSW ,."], "SO, LONDON.", ["so", "London"])
    assert lattice.best_path().texts == ["so, London."]


@pytest.mark.parametrize("words", [None, ["今天", "天气", "好"], [*"今天好"]])
@pytest.mark.parametrize("others", [[], ["|"], ["▁", "▁OK"]])
def test_chinese(tmp_path, words, others):
    lattice = decode(tmp_path, [*"今天气很好", *others], "今天天气很好", words, hotwords=["天气"])
    has_words = words and len(words[0]) > 1
    assert lattice.best_path().texts == ["今天 天气 很 好" if has_words else "今天天气很好"]
    assert len(lattice.best_path().words[0]) == (4 if has_words else 6)
    hits = latgen.KeywordIndex.build(lattice).search("天气")
    assert (hits.starts.tolist(), hits.posteriors.tolist()) == (
        pytest.approx([0.05]),
        pytest.approx([1], abs=0.15),
    )


def test_thai_is_not_split_into_letters(tmp_path):
    lattice = decode(tmp_path, [*"สวัดี"], "สวัสดี", None)
    assert [word.text for word in lattice.best_path().words[0]] == ["สวัสดี"]
    assert latgen.KeywordIndex.build(lattice).search("ดี").posteriors.tolist() == pytest.approx(
        [1], abs=0.01
    )


def test_bytes_join_and_twins_stay_apart(tmp_path):
    names = ["▁caf", "<0xC3>", "<0xA9>", "\u1f71", "\u03ac", "▁"]
    for words in None, ["café", "x"]:
        assert decode(tmp_path, names, names, words).best_path().texts == ["café\u1f71\u03ac"]
    assert Speller(Tokens(("", *names), 0))("café") == [(1, 2, 3)]


def test_nemos_lm_of_token_ids(tmp_path):
    names = ["<unk>", "▁we", "▁wee", *(f"x{i}" for i in range(900))]
    # Among these letters are several that composing would turn into others of them.
    arpa = unigram_arpa(chr(100 + i) for i in range(len(names))).replace("-1.5 f\n", "-9 f\n")
    (tmp_path / "lm").write_text(arpa)
    graph = latgen.compile_graph(tokens=Tokens((*names, ""), len(names)), lm=tmp_path / "lm")
    scores = sure_of([2, 0x37E - 100], len(names), len(names) + 1)
    scores[1, 1] = -1
    assert latgen.Decoder(graph)([scores]).best_path().texts == [f"we{names[0x37E - 100]}"]


def test_case_folding():
    assert [fold_case(x) for x in ("İZMİR", "STRAẞE", "ΟΔΟΣ")] == ["izmir", "straße", "οδοσ"]
    assert upper_case("straße") == "STRAßE"
    turkish = Tokens(("", " ", *"İILKZ"), 0)
    assert [Speller(turkish)(x)[0] for x in ("iz", "ılık")] == [(2, 6), (3, 4, 3, 5)]


def test_bpe_is_followed_without_its_tokenizer():
    model = sentencepiece.SentencePieceProcessor(
        model_proto=tiny.sentencepiece_model(model_type="bpe", vocab_size=50)
    )
    spell = Speller(Tokens((*map(model.IdToPiece, range(len(model))), ""), len(model)))
    for word in [a[:3] + b for a in WORDS for b in WORDS]:
        assert spell(word) == [tuple(model.encode(word))]


@pytest.mark.parametrize(
    ("names", "lexicon", "expected"),
    [
        (["|", *string.ascii_lowercase], None, kinds.LETTERS),
        (["▁we", "▁", *string.ascii_lowercase], None, kinds.SUBWORDS),
        (["<wb>", *"wiɪɛəʊʌʃʒɹɑɔptkbdmnl"], "we w i\nhome w ɪ", kinds.PHONES),
        (sorted(ARPABET), "we W IY\nhome HH OW M", kinds.PLAIN),
    ],
)
def test_a_graph_carries_its_defaults(tmp_path, names, lexicon, expected):
    (tmp_path / "lm").write_text(unigram_arpa(["we", "home"]))
    (tmp_path / "lexicon").write_text(lexicon or "")
    inputs = dict(tokens=Tokens(("", *names), 0), lexicon=lexicon and tmp_path / "lexicon")
    latgen.compile_graph(**inputs, lm=tmp_path / "lm").save(tmp_path / "graph")
    graph, scores = latgen.Graph.load(tmp_path / "graph"), torch.zeros(1, 1, len(names) + 1)
    assert latgen.Decoder(graph)(scores).scales == Scales(
        1, expected.lm_scale, expected.word_penalty
    )
    assert bool(latgen.Decoder(graph).options.sum_alignments) == ("▁we" in names)
    assert latgen.Decoder(graph, lm_scale=2)(scores).scales.lm_scale == 2
    assert latgen.Decoder(latgen.compile_graph(**inputs))(scores).scales == Scales()
    if lexicon:
        with pytest.raises(latgen.InputError, match="need a lexicon"):
            latgen.compile_graph(tokens=inputs["tokens"], lm=tmp_path / "lm")


@pytest.mark.parametrize(("name", "bar"), [("hama", 10.6), ("ocr", 7.5)])
def test_published_models_with_no_flags(shared, bench_lms, run, tmp_path, name, bar):
    folder = shared / name
    inputs = ["--tokens", folder / "tokens.txt", "--lm", bench_lms / "small.arpa"]
    inputs += ["--lexicon", folder / "lexicon.txt"] * (name == "hama")
    run("compile", *inputs, "-o", tmp_path / "graph")
    decoded = run("decode", tmp_path / "graph", folder / "test.npz")
    (tmp_path / "hyp").write_text(decoded.out)
    assert "warning" not in decoded.err
    assert float(run("score", folder / "test.txt", tmp_path / "hyp").out.split()[1]) <= bar
