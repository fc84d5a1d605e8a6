"""The public search of attention models."""

import logging
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from latgen.errors import InputError
from latgen.graph import Graph
from latgen.graph.grammar import Grammar
from latgen.graph.hotwords import Hotwords, as_phrases
from latgen.graph.unspelled import unspelled_graph
from latgen.lattice import Lattice
from latgen.lattice.combining import concatenate
from latgen.lm.scorer import Scorer
from latgen.search.attention.hypotheses import Extender
from latgen.search.attention.lattices import link_lattices, wordless_lattices
from latgen.search.attention.network import AttentionNetwork, DecoderCall, UncachedNetwork
from latgen.search.attention.options import AttentionOptions
from latgen.search.attention.scorer import AttentionScorer
from latgen.search.attention.search import BeamSearch
from latgen.search.attention.steering import Steerer, Steering
from latgen.search.attention.times import with_times
from latgen.search.attention.words import with_words
from latgen.search.core.batches import name_utterances, split_batch
from latgen.search.core.module import Module
from latgen.vocabulary.spelling import Speller
from latgen.vocabulary.tokens import Tokens

_log = logging.getLogger(__name__)


class AttentionDecoder(Module):
    """Decodes encoder outputs into lattices of plain words, with the model's own attention decoder.

    tokens: the names of the decoder's columns, such as "▁the", or a graph from a `Recognizer`.
    decoder: maps tokens, int64 [n, positions], encoder outputs [n, frames, width] and their lengths
        [n] to logits [n, positions, tokens]. If it also returns its attention [n, positions,
        frames], the words get times.
    start: the tokens that it reads before any text.
    end: the token that ends a text.
    suppress: tokens that no text may hold. Those that write nothing never occur in any case.
    grammar: from `load_grammar`. Only its word sequences are found.

    Other keywords are the fields of `AttentionOptions`. Put the model in `eval()` mode first. No
    gradients are kept.
    """

    options: AttentionOptions
    threads = None  # torch's own setting holds
    _suppressed: Tensor

    def __init__(
        self,
        tokens: Sequence[str] | Graph,
        decoder: DecoderCall | AttentionNetwork,
        *,
        start: Sequence[int],
        end: int,
        suppress: Iterable[int] = (),
        grammar: Grammar | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        if not isinstance(tokens, Graph):
            tokens = unspelled_graph(Tokens(tuple(tokens), end))
        if not len(start):
            raise ValueError("start needs one or more tokens")
        self.graph, self.options = tokens, AttentionOptions(**options)
        is_network = isinstance(decoder, AttentionNetwork)
        self.network: Any = decoder if is_network else UncachedNetwork(decoder)
        self.start, self._end, self._grammar = tuple(start), end, grammar

        pieces, text = self.graph.tokens.pieces, self.graph.vocabulary.text
        suppressed = {*suppress, *(i for i, piece in enumerate(pieces) if not piece)} - {end}
        as_tensor = torch.tensor(sorted(suppressed), dtype=torch.int64)
        self.register_buffer("_suppressed", as_tensor, persistent=False)
        allowed = [i for i in range(len(pieces)) if i not in suppressed]
        lms = (text, self.graph.lm) if text and self.graph.lm else None
        self._steerer = Steerer(pieces, allowed, lms, grammar)

    @property
    def device(self) -> torch.device:
        return self._suppressed.device

    @property
    def grammar(self) -> Grammar | None:
        return self._grammar

    def extra_repr(self) -> str:
        return repr(self.options)

    @torch.no_grad()
    def forward(
        self,
        encoded: Tensor | Sequence[Tensor],
        lengths: Tensor | Sequence[int] | None = None,
        *,
        ids: Sequence[str] | None = None,
        hotwords: Hotwords | None = None,
        starts: Sequence[Sequence[int]] | None = None,
    ) -> Lattice:
        """Encoder outputs [batch, frames, width], or a list of [frames, width] -> their lattices.

        `starts` are each utterance's own tokens in place of `start`, as many for each.
        """
        steering = self._steerer.steering(as_phrases(hotwords), self.device)
        counts = [len(x) for x in split_batch(encoded, lengths, "encoded", "width")]
        names = name_utterances(ids, len(counts))
        heard = [i for i, count in enumerate(counts) if count]
        silent = [i for i, count in enumerate(counts) if not count]
        parts = []
        if heard:
            lattice = self._search(
                [self._attended(encoded[i], counts[i]) for i in heard],
                [counts[i] for i in heard],
                [names[i] for i in heard],
                [self.start if starts is None else starts[i] for i in heard],
                steering,
            )
            parts.append(lattice)
        if silent or not heard:
            parts.append(wordless_lattices([names[i] for i in silent], self.options))
        lattice = concatenate(parts)
        if heard and silent:
            lattice = lattice[torch.tensor(heard + silent).argsort().tolist()]
        return lattice.to(self.device)

    def scorer(
        self,
        encoded: Tensor | Sequence[Tensor],
        lengths: Tensor | Sequence[int] | None = None,
        *,
        ids: Sequence[str] | None = None,
        write: Callable[[str], str] = str,
    ) -> Scorer:
        """The decoder as an LM of these utterances, with which a `Rescorer` rescores another
        model's lattices of the same `ids`. `write` puts a lattice's word into the decoder's letter
        case, as `str.lower` does."""
        counts = [len(x) for x in split_batch(encoded, lengths, "encoded", "width")]
        names = name_utterances(ids, len(counts))
        frames = {name: self._attended(encoded[i], counts[i]) for i, name in enumerate(names)}
        tokens, speller = self.graph.tokens, Speller(self.graph.tokens)

        def split(word: str) -> Sequence[int]:
            if not (spellings := speller(write(word))):
                raise InputError(f"the attention decoder's tokens cannot spell {write(word)!r}")
            return (*spellings[0], *tokens.separators[:1])

        start = self._suppressed.new_tensor(self.start)
        return AttentionScorer(self.network, frames, start, self._end, split)

    def _attended(self, frames: Tensor, length: int) -> Tensor:
        return self.network.limit_frames(torch.as_tensor(frames), length).to(self.device)

    def _search(
        self,
        encoded: list[Tensor],
        lengths: list[int],
        ids: list[str],
        starts: list[Sequence[int]],
        steering: Steering,
    ) -> Lattice:
        options, as_tensor = self.options, self._suppressed.new_tensor
        extender = Extender(steering.spellings, self._end, steering.guides, options)
        search = BeamSearch(extender, self._suppressed, as_tensor(lengths))
        trace = search.run(*self.network.begin(encoded, as_tensor(starts)))
        for utterance in trace.loops:
            _log.warning(
                f"utterance {ids[utterance]}: the model fell into a loop of repeated words;"
                " it was stopped there, so later words may be missing"
            )
        for name in (x for x, is_cut in zip(ids, trace.is_cut_off, strict=True) if is_cut):
            _log.warning(f"utterance {name}: its text was cut off at the most tokens allowed")

        linked = link_lattices(trace, ids, options, must_end=self._grammar is not None)
        lattice = with_words(linked, trace.links, self.graph.tokens.pieces, steering.respeller)
        if trace.attention is None:
            return lattice
        return with_times(
            linked._replace(lattice=lattice),
            trace.links,
            trace.attention,
            torch.tensor(lengths),
            steering.spellings.has_letters.cpu(),
        )
