"""Splits text into pieces without the tokenizer, as nearly as the list of tokens allows.

A model emits its tokenizer's split of a word, and the list keeps a trace of that tokenizer:
BPE numbers its pieces in the order of their merges, and a unigram model by their probability.
"""

import math
from itertools import pairwise

from latgen.vocabulary import boundaries
from latgen.vocabulary.tokens import Tokens

Split = tuple[int, ...]

# Ranks give only rough probabilities, so the splits this close to the best are all allowed.
_MOST_SPLITS, _MARGIN = 3, 1.0
_BYTE_COST = 30.0  # a fallback to a byte is the last resort
_CONTROL_SPACES = frozenset("ĉĊċČč")  # byte-level tabs and line ends, which spell no word
_MOSTLY = 0.95
_MOST_REMEMBERED = 1 << 19
_LONGEST_SEARCH = 1000  # bytes; a search takes the square of its length


class Splitter:
    def __init__(self, tokens: Tokens) -> None:
        listed = [(piece, i) for i, piece in enumerate(tokens.pieces) if piece]
        self._is_byte_level = tokens.word_boundary in boundaries.BYTE_CODES
        self._parts_characters = tokens.word_boundary == boundaries.BYTE_PIECES
        if tokens.word_boundary == boundaries.BYTE_LEVEL:
            listed = [(x, i) for x, i in listed if _CONTROL_SPACES.isdisjoint(tokens.names[i])]
        fallbacks = {i for _, i in listed if boundaries.is_byte_token(tokens.names[i])}
        ordinary = [(piece, i) for piece, i in listed if i not in fallbacks]
        self._ids = {piece: i for piece, i in listed if i in fallbacks} | dict(ordinary[::-1])
        self._follows_merges = tokens.are_pieces and self._are_merges([x for x, _ in ordinary])
        names = [tokens.names[i] for _, i in ordinary]
        is_ranked = sum(a < b for a, b in pairwise(names)) < _MOSTLY * (len(names) - 1)
        # By Zipf's law, a piece's probability falls as one over its rank.
        total = math.log(len(ordinary) + 2)
        self._costs = dict.fromkeys(fallbacks, _BYTE_COST) | {
            i: math.log((rank + 5) * total) if is_ranked else _MARGIN
            for rank, (_, i) in enumerate(ordinary)
        }
        self._endings = {piece[i:] for piece in self._ids for i in range(len(piece))}
        self._best: dict[bytes, list[tuple[float, Split]]] = {}

    def __call__(self, text: str) -> list[Split]:
        """The likely splits of a text whose word boundaries are spaces, the likeliest first."""
        if self._parts_characters:
            text = boundaries.characters_apart(text)
        data = text.encode(errors="replace")
        if len(data) <= _LONGEST_SEARCH:
            return self._splits(data)
        size = _LONGEST_SEARCH // 4  # characters, each of up to four bytes
        parts = [self(text[start : start + size]) for start in range(0, len(text), size)]
        return [tuple(token for own in parts for token in own[0])] if all(parts) else []

    def _splits(self, data: bytes) -> list[Split]:
        if self._follows_merges and (merged := self._merged(data)):
            return [merged]
        if len(self._best) > _MOST_REMEMBERED:
            self._best = {}
        # Words share their beginnings, so the splits of each beginning are remembered.
        best = self._best
        best[b""] = [(0.0, ())]
        known = len(data)
        while data[:known] not in best:
            known -= 1
        for end in range(known + 1, len(data) + 1):
            best[data[:end]] = self._extended(best, data, end)
        return [split for _, split in best[data] if split]

    def _extended(
        self, best: dict[bytes, list[tuple[float, Split]]], data: bytes, end: int
    ) -> list[tuple[float, Split]]:
        found = []
        for begin in range(end - 1, -1, -1):
            piece = data[begin:end]
            if piece not in self._endings:
                break
            if (token := self._ids.get(piece)) is not None:
                own = self._costs[token]
                found += [(cost + own, (*split, token)) for cost, split in best[data[:begin]]]
        if len(found) < 2:
            return found
        found.sort()
        return [x for x in found[:_MOST_SPLITS] if x[0] <= found[0][0] + _MARGIN + 1e-6]

    def _symbols(self, data: bytes) -> list[bytes]:
        if self._is_byte_level:
            return [data[i : i + 1] for i in range(len(data))]
        return [x.encode() for x in data.decode(errors="replace")]

    def _are_merges(self, pieces: list[bytes]) -> bool:
        """Whether single symbols stand together, and each other piece joins two earlier ones."""
        singles = [i for i, piece in enumerate(pieces) if len(self._symbols(piece)) == 1]
        if not singles or singles[-1] - singles[0] >= len(singles) or b" " not in pieces:
            return False
        seen, joined = {pieces[i] for i in singles}, 0
        for piece in pieces:
            joined += any(piece[:i] in seen and piece[i:] in seen for i in range(1, len(piece)))
            seen.add(piece)
        return joined >= _MOSTLY * (len(pieces) - len(singles))

    def _merged(self, data: bytes) -> Split:
        """BPE's own split, or none if a symbol is no token."""
        parts, ids = self._symbols(data), self._ids
        ranks = [ids.get(a + b, math.inf) for a, b in pairwise(parts)]
        while (first := min(ranks, default=math.inf)) < math.inf:
            i = ranks.index(first)
            parts[i] += parts.pop(i + 1)
            del ranks[i]
            for j in range(max(i - 1, 0), min(i + 1, len(ranks))):
                ranks[j] = ids.get(parts[j] + parts[j + 1], math.inf)
        return tuple(ids[x] for x in parts) if all(x in ids for x in parts) else ()
