"""Pads the real lexicon, LM and tokens with generated entries, to sizes for which there is no
data."""

import sys
from pathlib import Path

import numpy as np

from latgen.formats.text.lexicon import read_lexicon
from latgen.formats.text.reading import read_lines
from latgen.formats.text.tokens import read_tokens
from latgen.graph import Graph
from latgen.graph.recovery import lexicon_of
from latgen.lm.build import Section, build_ngram
from latgen.lm.estimate import estimate
from latgen.loading.compile_graph import compile_graph
from latgen.recipes.ngram_training import read_sentences

_GENERATED_MASS = 0.01  # of the unigrams, about what the real lexicon misses
_GENERATED_SCORE = -9.0  # of a generated n-gram


def pad_words(data: Path, arpa: Path, size: int, folder: Path, num_tokens: int = 0) -> None:
    """Writes tokens, lexicon and ARPA of `size` words. A generated word joins the start of one real
    word to the end of another; with `num_tokens`, it is four generated tokens. A smaller size keeps
    the likeliest words."""
    tokens, rng = read_tokens(data / "tokens.txt"), np.random.default_rng(0)
    names = [*tokens.names, *(f"T{i}" for i in range(len(tokens.names), num_tokens))]
    (folder / "tokens").write_text("".join(f"{name}\n" for name in names))
    entries = read_lexicon(data / "lexicon.txt", tokens).pronunciations
    extra = max(size - len({x.word for x in entries}), 0)
    scores = np.log10(_GENERATED_MASS * rng.dirichlet(np.ones(extra)) + 1e-12) if extra else []
    unigrams, section = {}, ""
    with open(folder / "arpa", "w") as out:
        for _, line in read_lines(arpa):
            section = line if line.startswith("\\") else section
            if line.startswith("ngram 1="):
                line = f"ngram 1={int(line[8:]) + extra}"
            elif section == "\\1-grams:" and line[:1] == "-":
                unigrams[line.split()[1]] = float(line.split()[0])
            print(line, file=out)
            if line == "\\1-grams:":
                out.writelines(f"{score:.3f}\tGENERATED{i}\n" for i, score in enumerate(scores))
    kept = set(sorted({x.word for x in entries}, key=lambda x: (-unigrams[x], x))[:size])
    spellings = [[names[token] for token in x.tokens] for x in entries]
    with open(folder / "lexicon", "w") as out:
        out.writelines(
            f"{x.word} {' '.join(y)}\n"
            for x, y in zip(entries, spellings, strict=True)
            if x.word in kept
        )
        for i, (a, b) in enumerate(rng.integers(len(entries), size=(extra, 2)).tolist()):
            spelling = (
                spellings[a][: len(spellings[a]) // 2 + 1] + spellings[b][len(spellings[b]) // 2 :]
            )
            if num_tokens:
                spelling = [names[x] for x in rng.integers(len(tokens.names), num_tokens, 4)]
            print(f"GENERATED{i}", *spelling, file=out)


def pad_ngrams(data: Path, graph_path: Path, size: int, output: Path) -> None:
    """Writes a graph whose 4-gram has about `size` entries: the real ones, and for the real
    contexts of two and three words unlikely successors, drawn by their unigram scores."""
    graph, rng = Graph.load(graph_path), np.random.default_rng(0)
    text = read_sentences([data.parent / "text" / "books.txt.xz"])
    words, sections = estimate(text, (1, 1, 2, 2), set(graph.words))
    chances = np.exp(sections[0].scores.astype(np.float64) / 2)
    extra = (size - sum(len(x.words) for x in sections)) // 2
    for order in (3, 2):
        contexts, real = sections[order - 1].words, sections[order]
        successors = rng.choice(sections[0].words[:, 0], extra, p=chances / chances.sum())
        rows = np.r_[
            real.words,
            np.column_stack([contexts[rng.integers(len(contexts), size=extra)], successors]),
        ]
        kept = np.unique(
            np.pad(rows.astype(np.uint16), ((0, 0), (0, 3 - order))).view(np.uint64),
            return_index=True,
        )[1]
        scores, backoffs = np.full(extra, _GENERATED_SCORE, np.float32), np.zeros(extra, np.float32)
        sections[order] = Section(
            rows[kept], np.r_[real.scores, scores][kept], np.r_[real.backoffs, backoffs][kept]
        )
    print(sum(len(x.words) for x in sections))
    lm = build_ngram(words, sections)
    compile_graph(tokens=graph.tokens, lexicon=lexicon_of(graph), lm=lm).save(output)


if __name__ == "__main__":
    kind, data, source, size, output, *rest = sys.argv[1:]
    pad = pad_words if kind == "words" else pad_ngrams
    pad(Path(data), Path(source), int(size), Path(output), *map(int, rest))
