"""Random small worlds, and the slow, obvious way to decode in them."""

import itertools
import math
import random
import tempfile
from dataclasses import dataclass
from pathlib import Path

import torch
from hypothesis import strategies

import latgen

seeds = strategies.integers(0, 2**32 - 1)
UNPRUNED = dict(beam=math.inf, max_active=10**9, lattice_beam=math.inf)


class DictLM:
    """n-gram -> (log10 probability, log10 back-off weight). Contexts may be missing."""

    def __init__(self, rng, words, order, complete=False):
        self.order, self.entries = order, {("<s>",): (-99, -30 if complete else -0.5)}
        for n in range(1, order + 1):
            for gram in itertools.product(["<s>", *words, "</s>"], repeat=n):
                if "<s>" in gram[1:] or "</s>" in gram[:-1] or gram == ("<s>",):
                    continue
                if n == 1 or complete or rng.random() < 0.4:
                    backoff = -30 if complete else rng.choice([0, round(rng.uniform(-1, 0.3), 3)])
                    self.entries[gram] = (round(rng.uniform(-2, -0.1), 3), backoff * (n < order))

    def word(self, history, word):
        history = tuple(history)[max(0, len(history) - self.order + 1) :]
        if (*history, word) in self.entries:
            return self.entries[(*history, word)][0]
        return self.entries.get(history, (0, 0))[1] + self.word(history[1:], word)

    def sentence(self, words):
        padded = ["<s>", *words, "</s>"]
        return math.log(10) * sum(self.word(padded[:i], padded[i]) for i in range(1, len(padded)))

    def arpa(self):
        orders = [[g for g in self.entries if len(g) == n] for n in range(1, self.order + 1)]
        lines = ["\\data\\", *(f"ngram {n}={len(grams)}" for n, grams in enumerate(orders, 1))]
        for n, grams in enumerate(orders, 1):
            lines += ["", f"\\{n}-grams:"]
            lines += [f"{self.entries[g][0]}\t{' '.join(g)}\t{self.entries[g][1]}" for g in grams]
        return "\n".join([*lines, "", "\\end\\", ""])


@dataclass
class World:
    rng: random.Random
    tokens: list
    blank: int
    separator: str
    silence: str | None
    lexicon: list  # (word, probability, token names)
    lm: DictLM

    @classmethod
    def draw(cls, seed, num_words=4, num_letters=3, complete_lm=False):
        rng = random.Random(seed)
        letters = [f"t{i}" for i in range(rng.randint(max(2, num_letters - 1), num_letters))]
        separator, silence = rng.choice([("", None), ("", None), ("gap", None), ("", "gap")])
        tokens = [*letters, "<blk>", *(["gap"] if separator or silence else [])]
        rng.shuffle(tokens)
        words = [f"w{i}" for i in range(rng.randint(max(2, num_words // 2), num_words))]
        lexicon = [
            (word, rng.choice([1, 1, 0.3]), tuple(rng.choices(letters, k=rng.randint(1, 3))))
            for word in words
            for _ in range(rng.choice([1, 1, 2]))
        ]
        lm = DictLM(rng, words, rng.randint(1, 3), complete_lm)
        return cls(rng, tokens, tokens.index("<blk>"), separator, silence, lexicon, lm)

    def compile(self, static=False):
        with tempfile.TemporaryDirectory() as name:
            texts = {
                "tokens": "\n".join(self.tokens),
                "lexicon": "\n".join(f"{w} {p} {' '.join(s)}" for w, p, s in self.lexicon),
                "lm": self.lm.arpa(),
            }
            for kind, text in texts.items():
                Path(name, kind).write_text(text)
            paths = {kind: Path(name, kind) for kind in texts}
            return latgen.compile_graph(
                **paths, static=static, separator=self.separator, silence=self.silence
            )

    def emissions(self, frames, spread=2.0):
        generator = torch.Generator().manual_seed(self.rng.getrandbits(32))
        return (spread * torch.randn(frames, len(self.tokens), generator=generator)).log_softmax(1)

    def scales(self):
        return dict(
            acoustic_scale=self.rng.choice([1, 0.6]),
            lm_scale=self.rng.choice([1, 0.4, 1.7]),
            word_penalty=self.rng.choice([0, 0.8, -0.5]),
        )

    def parses(self, spoken, may_start_word=True):
        """Every (words, log pronunciation probability) that a token sequence spells."""
        if not spoken:
            yield (), 0.0
        elif spoken[0] == "gap":
            yield from self.parses(spoken[1:])
        elif may_start_word:
            for word, probability, spelling in self.lexicon:
                if spoken[: len(spelling)] == spelling:
                    for rest, score in self.parses(spoken[len(spelling) :], not self.separator):
                        yield (word, *rest), score + math.log(probability)

    def brute_force(self, emissions, acoustic_scale=1, lm_scale=1, word_penalty=0):
        """Word sequence -> its best score, by trying every token at every frame."""
        rows, acoustic = emissions.tolist(), {}
        for path in itertools.product(range(len(self.tokens)), repeat=len(rows)):
            spoken = tuple(self.tokens[t] for t, _ in itertools.groupby(path) if t != self.blank)
            score = sum(row[token] for row, token in zip(rows, path, strict=True))
            acoustic[spoken] = max(score, acoustic.get(spoken, -math.inf))
        best = {}
        for spoken, score in acoustic.items():
            for words, pronunciation in self.parses(spoken):
                lm = self.lm.sentence(words) + pronunciation
                total = acoustic_scale * score + lm_scale * lm - word_penalty * len(words)
                best[words] = max(total, best.get(words, -math.inf))
        return best


def word_sequences(lattice):
    """Word sequence -> its best score in a batch of one lattice."""
    arcs, scores = lattice.fsa.arcs.tolist(), lattice.arc_scores().tolist()
    reached = {0: {(): 0.0}}
    for (source, destination, label), score in zip(arcs, scores, strict=True):
        after = reached.setdefault(destination, {})
        for words, total in reached[source].items():
            longer = (*words, lattice.words[label]) if label > 0 else words
            after[longer] = max(total + score, after.get(longer, -math.inf))
    return reached[max(reached)]


def contents(lattice):
    """Everything in a lattice, in a form that compares with ==."""
    tensors = [*lattice.fsa.tables().values(), lattice.acoustic, lattice.lm, lattice.frames]
    tensors += [lattice.state_frames, lattice.alignment.splits, lattice.alignment.spans]
    return [tensor.tolist() for tensor in tensors], lattice.partial
