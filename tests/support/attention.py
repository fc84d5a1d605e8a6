"""Small attention decoders whose scores are known."""

import math
from itertools import product

import torch
from torch import nn

import latgen
from latgen.text.plain_words import plain_words

END = "</s>"


class RandomDecoder(nn.Module):
    """Its scores depend on all the tokens so far, and on the frames that it attends to."""

    def __init__(self, tokens, seed, width=8):
        super().__init__()
        torch.manual_seed(seed)
        self.embedding, self.positions = nn.Embedding(tokens, width), nn.Embedding(64, width)
        self.output = nn.Linear(2 * width, tokens)

    def forward(self, tokens, encoded, lengths):
        rows = self.embedding(tokens) * self.positions.weight[: tokens.shape[1]]
        queries = torch.stack([rows[:, : i + 1].sum(1) for i in range(rows.shape[1])], 1).sin()
        is_padding = torch.arange(encoded.shape[1], device=tokens.device) >= lengths[:, None]
        scores = (queries @ encoded.transpose(1, 2)).masked_fill(is_padding[:, None], -math.inf)
        attention = scores.softmax(2)
        return 4 * self.output(torch.cat([queries, attention @ encoded], 2)), attention


def random_frames(seed, *lengths):
    generator = torch.Generator().manual_seed(seed)
    return [torch.randn(length, 8, generator=generator) for length in lengths]


@torch.no_grad()
def every_text(network, names, frames, longest):
    """By brute force: each token sequence's text and score. Token 0 starts and ends them."""
    texts = []
    for size in range(longest + 1):
        rows = torch.tensor([[0, *x, 0] for x in product(range(1, len(names)), repeat=size)])
        lengths = torch.full((len(rows),), len(frames))
        logits = network(rows[:, :-1], frames.expand(len(rows), -1, -1), lengths)[0]
        scores = logits.log_softmax(2).gather(2, rows[:, 1:, None]).sum((1, 2))
        for row, score in zip(rows.tolist(), scores.tolist(), strict=True):
            texts.append(("".join(names[i] for i in row[1:-1]).replace("▁", " "), score))
    return texts


def best_by_words(texts, gain=lambda words: 0.0):
    """Each plain word sequence's best score."""
    best = {}
    for text, score in texts:
        words = plain_words(text)
        key = " ".join(words)
        best[key] = max(best.get(key, -math.inf), score + gain(words))
    return {key: score for key, score in best.items() if score > -math.inf}


def scripted(sentences, graph=None, **options):
    """A decoder that gives each sentence of tokens, parted by spaces, its share of the weights."""
    names = [END, *sorted({"▁the", *(x for text in sentences for x in text.split())})]
    rows = {(0, *map(names.index, x.split()), 0): weight for x, weight in sentences.items()}

    def decode(tokens, encoded, lengths):
        chances = torch.full((*tokens.shape, len(names)), 1e-12)
        for i, own in enumerate(tokens.tolist()):
            for row, weight in rows.items():
                if row[: len(own)] == tuple(own) and len(row) > len(own):
                    chances[i, -1, row[len(own)]] += weight
        chances[chances.sum(2) < 1e-9] = torch.eye(len(names))[0] + 1e-12
        return chances.log()

    options = dict(word_penalty=0.0, end_beam=math.inf) | options
    tokens = graph(names) if graph else names
    return latgen.AttentionDecoder(tokens, decode, start=[0], end=0, **options)


def heard(decoder, size=None, **keywords):
    """The best written text of a `scripted` decoder, or the `size` best."""
    lattice = decoder(torch.zeros(1, 200, 1), **keywords)
    texts = lattice.n_best(size or 1).as_written().texts
    return texts if size else texts[0]
