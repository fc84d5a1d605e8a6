"""Splits that are worked out from a list of tokens alone, beside those of its real tokenizer."""

import random
import string

import pytest
import sentencepiece
import tokenizers
from tokenizers import models, pre_tokenizers, trainers

from latgen.vocabulary.spelling import Speller
from latgen.vocabulary.tokens import Tokens
from tests.support.tokenizers import sentencepiece_model

# With few letters, pieces overlap and a word has many splits to choose from.
LETTERS = string.ascii_lowercase[:8]
PIECES = 200


def random_words(seed, count):
    rng, weights = random.Random(seed), [1 / (rank + 1) for rank in range(len(LETTERS))]
    return ["".join(rng.choices(LETTERS, weights, k=rng.randint(2, 9))) for _ in range(count)]


def from_sentencepiece(kind):
    """The tokens' names, and a function from a word to its ids."""
    content = sentencepiece_model(random_words(0, 3000), model_type=kind, vocab_size=PIECES)
    model = sentencepiece.SentencePieceProcessor(model_proto=content)
    return [model.IdToPiece(i) for i in range(len(model))], model.encode


def from_tokenizers(kind):
    model = tokenizers.Tokenizer(models.Unigram() if kind == "unigram" else models.BPE())
    model.pre_tokenizer = pre_tokenizers.Metaspace()
    if kind == "byte-level":
        model.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=True)
    trainer = trainers.UnigramTrainer if kind == "unigram" else trainers.BpeTrainer
    model.train_from_iterator(
        random_words(0, 3000), trainer(vocab_size=PIECES, show_progress=False)
    )
    names = [model.id_to_token(i) for i in range(model.get_vocab_size())]
    return names, lambda word: model.encode(word).ids


def both_splits(peer, kind):
    """For words that the peer was not trained on: our splits, and its own."""
    names, encode = peer(kind)
    spell = Speller(Tokens((*names, ""), len(names)))
    return [(spell(word), tuple(encode(word))) for word in random_words(1, 1000)]


@pytest.mark.parametrize(
    ("peer", "kind"),
    [(from_sentencepiece, "bpe"), (from_tokenizers, "bpe"), (from_tokenizers, "byte-level")],
)
def test_bpes_merges_are_made_in_their_order(peer, kind):
    assert [(ours, own) for ours, own in both_splits(peer, kind) if ours != [own]] == []


@pytest.mark.parametrize("peer", [from_sentencepiece, from_tokenizers])
def test_a_unigram_models_ranks_put_its_own_split_first(peer):
    splits = both_splits(peer, "unigram")
    # Ranks only approximate probabilities. They get 85 to 90% right, and the fewest pieces 70%.
    assert sum(ours[0] == own for ours, own in splits) > 0.8 * len(splits)
