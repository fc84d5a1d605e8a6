import inspect
import json
import pickle

import kaldialign
import kenlm
import numpy as np
import pyctcdecode
import pytest

from latgen import InputError
from latgen.compat import Alphabet, BeamSearchDecoderCTC, LanguageModel, build_ctcdecoder
from tests.support.toy import say

LABELS = ["", " ", "a", "b", "c", "t", "s"]


def both(*arguments, **options):
    return [
        build(*arguments, **options) for build in (build_ctcdecoder, pyctcdecode.build_ctcdecoder)
    ]


def arguments(function):
    return [(x.name, x.default) for x in inspect.signature(function).parameters.values()]


def assert_same_beams(found, expected):
    assert [beam[0] for beam in found] == [beam[0] for beam in expected]
    for mine, original in zip(found, expected, strict=True):
        assert mine[-3] == original[-3]
        assert mine[-2:] == pytest.approx(original[-2:], abs=0.02)


def test_takes_the_same_arguments():
    assert arguments(build_ctcdecoder) == arguments(pyctcdecode.build_ctcdecoder)
    for ours in (Alphabet, BeamSearchDecoderCTC, LanguageModel):
        for name, member in inspect.getmembers(getattr(pyctcdecode, ours.__name__), callable):
            if name == "__init__" or name[0] != "_":
                assert arguments(getattr(ours, name)) == arguments(member)


@pytest.mark.parametrize(
    ("labels", "columns"),
    [
        (["a", "|", "b"], [0, 3, 0, 1, 2]),
        (["<pad>", "a", " ", "b"], [1, 0, 1, 2, 3]),
        (["_", "▁a", "a", "▁b"], [1, 2, 3]),
        (["a", "##a", "b", "[PAD]"], [0, 1, 2]),
    ],
)
def test_alphabets(labels, columns):
    ours, theirs = both(labels)
    assert ours.decode(20 * np.eye(4)[columns]) == "aa b"
    if "_" not in labels:  # among pieces, the original takes no "_" for the blank
        assert theirs.decode(20 * np.eye(4)[columns]) == "aa b"
        assert ours._alphabet.dumps() == theirs._alphabet.dumps()


def test_beams_with_an_lm(arpa):
    logits = say("-caat -at-", LABELS, 12).numpy()
    logits[1, 3] = logits[1, 4] + 0.5  # "bat" sounds a little better than "cat"
    ours, theirs = both(LABELS, arpa)
    found, expected = ours.decode_beams(logits), theirs.decode_beams(logits)
    assert [beam[0] for beam in found] == [beam[0] for beam in expected] == ["cat at", "bat at"]
    for mine, original in zip(found, expected, strict=True):
        assert mine[2] == original[2]
        assert mine[3:] == pytest.approx(original[3:], abs=0.01)
    for decoder in (ours, theirs):
        decoder.reset_params(alpha=0.01, unk_score_offset=-5.0)
        assert decoder.decode_batch(None, [logits, say("stab", LABELS, 12).numpy()]) == [
            "bat at",
            "stab",
        ]


def test_a_text_scores_the_sum_of_its_alignments(arpa):
    logits = say("----at-", LABELS, 14).log_softmax(1).numpy()
    logits[:3] = np.log(np.array([0.6, 0, 0, 0, 0.4, 0, 0]).clip(1e-6))  # "c" is never the best
    for lm in (None, arpa):
        found, expected = (decoder.decode_beams(logits)[0] for decoder in both(LABELS, lm))
        assert found[0] == expected[0] == "cat"
        assert found[3:] == pytest.approx(expected[3:], abs=0.01)


def test_real_logits(shared, bench_lms, tmp_path):
    logits = np.array(
        json.loads((shared / "formats/emissions/pyctcdecode_libri_logits.json").read_text())
    )
    labels = list(" ABCDEFGHIJKLMNOPQRSTUVWXYZ'")
    for lm in (None, str(bench_lms / "small.arpa")):
        found, expected = (decoder.decode_beams(logits)[0] for decoder in both(labels, lm))
        assert found[0] == expected[0] and found[0].startswith("I HAVE A GOOD DEAL")
        frames = [np.array([span for _, span in beam[2]]) for beam in (found, expected)]
        assert np.abs(frames[0] - frames[1]).max() <= 2


def unsure(text, frame, rival):
    """At this frame, the rival sounds a little worse."""
    logits = say(text, LABELS, 12).numpy()
    logits[frame, LABELS.index(rival)] = -0.5
    return logits


@pytest.mark.parametrize("offset", [-10.0, -3.0])
@pytest.mark.parametrize("word", ["sb", "stabs", "abstabcabstabcats"])
def test_an_unknown_word_pays_once_whatever_its_length(arpa, word, offset):
    logits = say(f"cat {word} at", LABELS, 12).numpy()
    decoders = both(LABELS, arpa)
    for decoder in decoders:
        decoder.reset_params(unk_score_offset=offset)
    assert_same_beams(*(decoder.decode_beams(logits) for decoder in decoders))


@pytest.mark.parametrize(("least", "text"), [(-5.0, "cab"), (-7.0, "cat")])
def test_unlikely_tokens_are_skipped(arpa, least, text):
    logits = say("cab", LABELS, 12).numpy()
    logits[2, LABELS.index("t")] = -6
    for decoder in both(LABELS, arpa):
        assert decoder.decode(logits, token_min_logp=least) == text
        assert decoder.decode(np.exp(logits) / np.exp(logits).sum(1)[:, None]) == "cab"


def test_a_token_that_is_never_given_costs_only_its_frame():
    labels = [*LABELS, "<unk>"]
    logits = say(["c", "<unk>", "a", "t"], labels, 12).numpy()
    best = build_ctcdecoder(labels).decode_beams(logits)[0]
    assert best.logit_score > -13


@pytest.mark.parametrize("boundary", [True, False])
def test_a_beams_state_carries_on_to_the_next_call(arpa, boundary):
    results = []
    for decoder in both(LABELS, arpa, lm_score_boundary=boundary):
        first = decoder.decode_beams(unsure("cat", 0, "b"))
        assert len(first) == 2
        results.append(first)
        for beam in first:
            results[-1] = results[-1] + decoder.decode_beams(
                unsure("at bat", 3, "c"), lm_start_state=beam[1]
            )
    assert_same_beams(*results)


@pytest.mark.parametrize("hotwords", [["bat"], ["tab bat"], ["sat"]])
def test_hotwords_gain_the_same(arpa, hotwords):
    logits = unsure("cat at", 0, hotwords[0][-3])
    found, expected = (
        decoder.decode_beams(logits, hotwords=hotwords, hotword_weight=18.0)[:1]
        for decoder in both(LABELS, arpa)
    )
    assert found[0].text == f"{hotwords[0][-3:]} at"
    assert_same_beams(found, expected)


def test_beams_of_a_batch(arpa):
    batch = [unsure("cat at", 0, "b"), say("tab", LABELS, 12).numpy()]
    ours, theirs = both(LABELS, arpa)
    lists = (decoder.decode_beams_batch(None, batch) for decoder in (ours, theirs))
    for found, expected in zip(*lists, strict=True):
        assert len(found[0]) == len(expected[0])
        assert_same_beams(found, expected)
    assert ours.decode_batch(None, []) == []
    assert ours.decode_batch(None, [batch[0][:0], batch[1]]) == ["", "tab"]


@pytest.mark.parametrize("boundary", [True, False])
def test_the_language_model_scores_alike(arpa, boundary):
    results = []
    for kind in (LanguageModel, pyctcdecode.LanguageModel):
        lm = kind(kenlm.Model(arpa), ["cat", "at", "bat"], 0.7, 1.0, -4.0, boundary)
        state, scores = lm.get_start_state(), [lm.order]
        for i, word in enumerate(["cat", "at", "tab", "dog", "bat"]):
            score, state = lm.score(state, word, is_last_word=i == 4)
            scores.append(score)
        results.append(scores + [lm.score_partial_token(x) for x in ("ca", "ta", "catastrophe")])
    assert results[0] == pytest.approx(results[1], abs=1e-4)


def test_each_loads_what_the_other_saved(arpa, tmp_path):
    logits, labels = unsure("cat at", 0, "b"), ["<pad>", "|", *LABELS[2:]]
    ours, theirs = both(labels, arpa, alpha=0.3, beta=0.5)
    for name, decoder, reader in [("ours", ours, theirs), ("theirs", theirs, ours)]:
        (tmp_path / name).mkdir()
        decoder.save_to_dir(str(tmp_path / name))
        loaded = type(reader).load_from_dir(str(tmp_path / name))
        assert_same_beams(loaded.decode_beams(logits), decoder.decode_beams(logits))
    loaded.reset_params(alpha=np.float32(2))
    loaded.save_to_dir(tmp_path / "theirs")  # where its own LM is
    again = pickle.loads(pickle.dumps(BeamSearchDecoderCTC.load_from_dir(tmp_path / "theirs")))
    assert again.decode_beams(logits) == loaded.decode_beams(logits) != ours.decode_beams(logits)


def test_wav2vec2_gives_the_originals_words(wav2vec2):
    texts = [x.decode_batch(None, wav2vec2.logits) for x in (wav2vec2.ours, wav2vec2.theirs)]
    assert np.mean(np.equal(*texts)) >= 0.95

    def errors(hypotheses):
        pairs = zip(wav2vec2.references, map(str.split, hypotheses), strict=True)
        return sum(kaldialign.edit_distance(*pair)["total"] for pair in pairs)

    assert errors(texts[0]) <= errors(texts[1]) + 2


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("alphabet.json", "[]", 'alphabet.json.*"labels"'),
        ("language_model/attrs.json", '{"alpha": 1}', "attrs.json.*must give just"),
        ("language_model/other.bin", "", "one n-gram, but has.*other.bin"),
        ("language_model/unigrams.txt", "CAT", "none of the unigrams"),
    ],
)
def test_a_bad_folder_is_explained(arpa, tmp_path, name, content, message):
    build_ctcdecoder(LABELS, arpa).save_to_dir(tmp_path / "saved")
    (tmp_path / "saved" / name).write_text(content)
    with pytest.raises(InputError, match=message):
        BeamSearchDecoderCTC.load_from_dir(tmp_path / "saved")


def test_slips_are_explained(arpa, tmp_path):
    decoder = build_ctcdecoder(LABELS, arpa)
    with pytest.raises(InputError, match="lm_start_state"):
        decoder.decode(np.eye(7), lm_start_state=0)
    with pytest.raises(InputError, match="alpha must be a finite number"):
        decoder.reset_params(alpha="1")
    with pytest.raises(InputError, match="NaN"):
        decoder.decode(np.full((3, 7), np.nan))
    (tmp_path / "lm.bin").write_bytes(b"mmap lm http")
    with pytest.raises(InputError, match="already holds another LM"):
        decoder._language_model.save_to_dir(tmp_path)
    with pytest.raises(InputError, match="KenLM binary"):
        build_ctcdecoder(LABELS, tmp_path / "lm.bin")
