"""icefall's byte-level BPE, and token lists that have lost their word marks."""

import io

import pytest
import sentencepiece
import torch

import latgen
from latgen.formats.text.tokens import read_tokens
from latgen.vocabulary.boundaries import BYTE_PIECES, guess_boundary, in_byte_code, piece_of
from latgen.vocabulary.spelling import Speller

CHINESE = "".join(map(chr, range(0x4F40, 0x4F80)))


def test_the_code_of_bytes():
    """These are bytes on either side of each gap in icefall's table."""
    codes = {0: 256, 31: 287, 65: 65, 127: 288, 144: 305, 145: 308, 155: 318, 156: 321}
    codes |= {163: 328, 164: 330, 216: 382, 217: 384, 255: 422}
    assert {piece_of(chr(x), BYTE_PIECES)[0]: x for x in codes.values()} == codes
    assert guess_boundary(["▁a", "▁ƙ", "ƴ", "b"]) == "▁"  # Hausa's letters are no bytes.


@pytest.mark.parametrize("has_model", [False, True])
def test_pieces_of_bytes_are_spelled_and_written(tmp_path, has_model):
    model, lines = io.BytesIO(), [in_byte_code(x) for x in (CHINESE, "你好 OK CAFÉ")] * 9
    options = dict(vocab_size=90, hard_vocab_limit=False, character_coverage=1, minloglevel=2)
    sentencepiece.SentencePieceTrainer.train(
        sentence_iterator=iter(lines), model_writer=model, user_defined_symbols="<blk>", **options
    )
    pieces = sentencepiece.SentencePieceProcessor(model_proto=model.getvalue())
    listed = "".join(f"{pieces.id_to_piece(i)} {i}\n" for i in range(len(pieces)))
    (tmp_path / "tokens").write_bytes(model.getvalue() if has_model else listed.encode())
    tokens = read_tokens(tmp_path / "tokens")
    for word, written in (("你好", " 你 好"), ("CAFÉ", " CAFÉ")):
        spellings = [b"".join(tokens.pieces[i] for i in x) for x in Speller(tokens)(word)]
        assert written.encode() in spellings
    said = [
        i for token in pieces.encode(in_byte_code("你好 OK CAFÉ")) for i in (token, tokens.blank)
    ]
    scores = (30 * torch.eye(len(tokens.names))[said]).log_softmax(1)
    decoder = latgen.Decoder(latgen.compile_graph(tokens=tokens))
    (words,) = decoder([scores]).best_path().words
    assert [word.text for word in words] == ["你", "好", "OK", "CAFÉ"]


NAMES = ("<blk>", "▁THE", "▁A", "▁", "S", "ING")


def saved(tmp_path, names, mangle):
    text = "".join(f"{name} {i}\n" for i, name in enumerate(names))
    (tmp_path / "tokens.txt").write_bytes(mangle(text).encode())
    return tmp_path / "tokens.txt"


@pytest.mark.parametrize("sign", ["?", "???", "\ufffd", "â–\x81", "â\x96\x81", "в–Ѓ"])
def test_lost_word_marks_are_put_back(tmp_path, caplog, sign):
    assert read_tokens(saved(tmp_path, NAMES, lambda x: x.replace("▁", sign))).names == NAMES
    assert "tokens.txt: has" in caplog.text


@pytest.mark.parametrize("other", ["▁Ł", "?"])
def test_a_list_that_has_lost_more_is_refused(tmp_path, other):
    path = saved(tmp_path, (*NAMES, other), lambda x: x.encode("ascii", "replace").decode())
    with pytest.raises(latgen.InputError, match="tokens.txt: has '.' in place of the word mark"):
        read_tokens(path)


def test_question_marks_of_their_own_stay(tmp_path):
    names = ("<blk>", "|", "?", "??", "?!", "a")
    assert read_tokens(saved(tmp_path, names, str)).names == names
