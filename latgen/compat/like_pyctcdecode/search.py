"""latgen's search, set up to score texts as pyctcdecode does."""

import copy
import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from latgen.compat.like_pyctcdecode.language_model import LanguageModel, State
from latgen.errors import InputError
from latgen.fsa.fsa import FINAL_LABEL, sum_rows
from latgen.graph import Graph
from latgen.graph.compiler import Blueprint
from latgen.graph.hotwords import LEAST_SCORE
from latgen.graph.open_vocabulary import unknown_unigram
from latgen.graph.without_lexicon import spelled_graph
from latgen.lattice import Lattice
from latgen.lm.ngram import SENTENCE_START, starting_after
from latgen.loading.compile_graph import compile_graph
from latgen.search import Decoder, SearchOptions
from latgen.vocabulary.kinds import UnknownCost
from latgen.vocabulary.tokens import Tokens

_LEAST_LOG = math.log(1e-15)  # pyctcdecode raises any lower score to this
# A skipped token costs this much more, so that it is taken only where the graph has no other way.
_SKIPPED_COST = 100.0
# pyctcdecode's beam compares finished words only, but ours also counts the LM's look-ahead.
_EXTRA_BEAM = 4.0
_END_SCORES = 12.0  # how far the scores of </s> after two histories may be apart
_LEAST_SCALE = 0.01  # hotwords are scores of the LM, so with them its scale cannot be 0
_RULED_OUT = -200.0  # the <unk> of an n-gram that lists none is below this


class Settings(NamedTuple):
    """The arguments of pyctcdecode's `decode`, in its order."""

    beam_width: int
    beam_prune_logp: float
    token_min_logp: float
    hotwords: Iterable[str] | None
    hotword_weight: float
    lm_start_state: State | None = None


class OutputBeam(NamedTuple):
    text: str
    last_lm_state: State | None
    text_frames: list[tuple[str, tuple[int, int]]]
    logit_score: float
    lm_score: float


class Search:
    """It reads the LM's weights at each call, since users set them as attributes."""

    def __init__(self, tokens: Tokens, lm: LanguageModel | None) -> None:
        self._tokens, self._lm = tokens, lm
        self._compile()

    def _compile(self) -> None:
        self._offset = self._lm.unk_score_offset if self._lm else 0.0
        self._decoder = Decoder(self._graph())

    def _graph(self) -> Graph:
        if self._lm is None:
            return compile_graph(tokens=self._tokens)
        ngram = self._lm._ngram
        # An unknown word pays once, whatever its length. The graph starts from `unknown_unigram`.
        cost = UnknownCost(word=unknown_unigram(ngram) - self._unknown_score())
        separator = next(iter(self._tokens.separators), None)
        plan = Blueprint(self._tokens, separator=separator, unknown_cost=cost)
        return spelled_graph(plan, ngram, sorted(self._lm._unigram_set))

    def _unknown_score(self) -> float:
        """Of an unknown word with no history, before `alpha`."""
        assert self._lm is not None
        ngram = self._lm._ngram
        listed = float(ngram.unigrams[ngram.unknown_id])
        unigram = listed if listed > _RULED_OUT else unknown_unigram(ngram)
        return unigram + self._offset * math.log(10)

    def beams(self, batch: Iterable[Any], settings: Settings, most: int) -> list[list[OutputBeam]]:
        """Each utterance's best texts, from its scores [frames, tokens]."""
        if settings.beam_width < 1 or settings.beam_prune_logp > 0:
            raise InputError("beam_width must be 1 or more, and beam_prune_logp 0 or less")
        utterances = [self._log_probs(x, settings.token_min_logp) for x in batch]
        if not utterances:
            return []
        if self._lm and self._lm.unk_score_offset != self._offset:
            self._compile()
        start = self._start(settings.lm_start_state)
        decoder = self._decoder_from(start)
        decoder.options = self._options(settings, most)
        lattice: Lattice = decoder(utterances, hotwords=self._boosts(settings))
        if self._lm and not self._lm.score_boundary:
            is_end = lattice.fsa.labels == FINAL_LABEL
            lattice = replace(lattice, lm=lattice.lm.masked_fill(is_end, 0))

        paths = lattice.best_path() if most == 1 else lattice.n_best(most)
        owners = range(len(paths)) if paths.owners is None else paths.owners.tolist()
        acoustics = sum_rows(lattice.acoustic[paths.arcs].double(), paths.splits).tolist()
        # The search normalizes each frame again, but the skipped tokens' share is to stay lost.
        losses = [float(x.logsumexp(1).sum()) for x in utterances]
        found: list[list[OutputBeam]] = [[] for _ in utterances]
        rows = zip(owners, paths.texts, paths.words, acoustics, paths.scores.tolist(), strict=True)
        for owner, text, words, acoustic, score in rows:
            frames = [(x.text, (x.start_frame or 0, x.end_frame or 0)) for x in words]
            state = self._lm._after(start, text.split()) if self._lm else None
            loss = losses[owner]
            found[owner].append(OutputBeam(text, state, frames, acoustic + loss, score + loss))
        return [
            [x for x in beams if x.lm_score >= beams[0].lm_score + settings.beam_prune_logp]
            for beams in found
        ]

    def _log_probs(self, logits: Any, least: float) -> Tensor:
        """From logits or probabilities. Tokens below `least` are skipped, but a frame's best."""
        if not isinstance(logits, Tensor):
            logits = torch.from_numpy(np.array(logits, np.float32))
        scores, size = logits.detach().float().cpu(), len(self._tokens.names)
        if scores.dim() != 2 or scores.shape[1] != size:
            raise InputError(f"the logits must be [frames, {size}], not {list(scores.shape)}")
        if (scores >= 0).all() and ((scores.sum(1) - 1).abs() < 0.01).all():
            scores = scores.log()
        scores = scores.log_softmax(1).clamp(min=_LEAST_LOG)
        # Where the best token is one that the graph never gives, such as <unk>, the next one stays.
        readable = [self._tokens.blank, *self._tokens.spelling_ids.values()]
        is_skipped = scores < scores[:, readable].amax(1, keepdim=True).clamp(max=least)
        return torch.where(is_skipped, scores - _SKIPPED_COST, scores)

    def _start(self, given: State | None) -> State:
        if given is None:
            return self._lm.get_start_state() if self._lm else State(())
        if not isinstance(given, State):
            raise InputError("lm_start_state must be the state of one of this decoder's beams")
        return given

    def _decoder_from(self, start: State) -> Decoder:
        if self._lm is None or start.history == (SENTENCE_START,):
            return copy.copy(self._decoder)  # shares the buffers, but not the options
        ngram = starting_after(self._lm._ngram, start.history)
        return Decoder(replace(self._decoder.graph, lm=ngram))

    def _scale(self, settings: Settings) -> float:
        if self._lm is None:
            return 1.0
        return max(float(self._lm.alpha), _LEAST_SCALE if settings.hotwords else 0.0)

    def _options(self, settings: Settings, most: int) -> SearchOptions:
        scale, prune = self._scale(settings), -float(settings.beam_prune_logp)
        beam, lattice_beam = prune + _EXTRA_BEAM, prune if most > 1 else 0.0
        if self._lm:
            # An unknown word pays at its first token, and must outlive the known words' beginnings.
            beam += scale * max(-self._unknown_score(), 0)
            if not self._lm.score_boundary:  # </s> is taken out only after the search
                lattice_beam += scale * _END_SCORES
        return SearchOptions(
            beam=beam,
            max_active=settings.beam_width,
            lattice_beam=lattice_beam,
            lm_scale=scale,
            word_penalty=-float(self._lm.beta) if self._lm else 0,
            sum_alignments=True,
        )

    def _boosts(self, settings: Settings) -> dict[str, float]:
        """Each word of a phrase gains by itself. The gain is not scaled by `alpha`."""
        if isinstance(settings.hotwords, str):
            raise InputError("hotwords must be a list of phrases, not one string")
        words = [word for phrase in settings.hotwords or () for word in phrase.split()]
        boosts = {word: settings.hotword_weight / self._scale(settings) for word in words}
        if self._lm and settings.hotword_weight >= 0:
            # An unknown hotword is still an unknown word, but the graph starts it at `LEAST_SCORE`.
            for word in boosts:
                if not self._decoder.graph.vocabulary.label_of(word):
                    boosts[word] = max(boosts[word] + self._unknown_score() - LEAST_SCORE, 0)
        return boosts
