"""The interface of pyctcdecode's `build_ctcdecoder`."""

import copy
import math
import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from latgen.errors import InputError, StrPath
from latgen.graph import Graph
from latgen.graph.compiler import Blueprint
from latgen.graph.without_lexicon import spelled_graph
from latgen.lattice import Lattice, Paths
from latgen.lm import NGram
from latgen.loading.compile_graph import compile_graph
from latgen.loading.ngrams import load_ngram
from latgen.search import Decoder, SearchOptions
from latgen.vocabulary.boundaries import UNMARKED
from latgen.vocabulary.kinds import UnknownCost
from latgen.vocabulary.tokens import Tokens

_PADDING = re.compile(r"[<\[]pad[>\]]", re.IGNORECASE)
_WORD_LETTERS = 6
# pyctcdecode's beam compares finished words only, but ours also counts the LM's look-ahead.
_EXTRA_BEAM = 4.0


class OutputBeam(NamedTuple):
    text: str
    last_lm_state: None
    text_frames: list[tuple[str, tuple[int, int]]]
    logit_score: float
    lm_score: float


class BeamSearchDecoderCTC:
    """What `build_ctcdecoder` returns. `token_min_logp`, `prune_history` and `pool` only save
    pyctcdecode time, and are not used."""

    def __init__(
        self, tokens: Tokens, lm: NGram | None, unigrams: Collection[str] | None, **weights: float
    ) -> None:
        self._tokens, self._lm, self._unigrams, self._weights = tokens, lm, unigrams, weights
        self._decoder = Decoder(self._compile())

    def _compile(self) -> Graph:
        if self._lm is None:
            return compile_graph(tokens=self._tokens)
        words = self._lm.words
        if self._unigrams:
            words = tuple(sorted(set(words).intersection(self._unigrams)))
        cost = UnknownCost(letter=-self._weights["unk_score_offset"] * math.log(10) / _WORD_LETTERS)
        separator = next(iter(self._tokens.separators), None)
        plan = Blueprint(self._tokens, separator=separator, unknown_cost=cost)
        return spelled_graph(plan, self._lm, words)

    def reset_params(
        self,
        alpha: float | None = None,
        beta: float | None = None,
        unk_score_offset: float | None = None,
        lm_score_boundary: bool | None = None,
    ) -> None:
        _check_boundary(lm_score_boundary is not False)
        given = {"alpha": alpha, "beta": beta, "unk_score_offset": unk_score_offset}
        before = self._weights["unk_score_offset"]
        self._weights |= {name: value for name, value in given.items() if value is not None}
        if self._weights["unk_score_offset"] != before:
            self._decoder = Decoder(self._compile())

    def _search(
        self,
        batch: Iterable[Any],
        width: int,
        prune: float,
        hotwords: Iterable[str] | None,
        weight: float,
        state: Any,
        many: bool,
    ) -> Lattice:
        if state is not None:
            raise InputError("lm_start_state is not supported")
        options = SearchOptions(
            beam=_EXTRA_BEAM - prune,
            max_active=width,
            lattice_beam=-prune if many else 0,
            lm_scale=self._weights["alpha"],
            word_penalty=-self._weights["beta"] if self._lm else 0,
            sum_alignments=True,
        )
        decoder = copy.copy(self._decoder)  # shares the buffers, but not the options
        decoder.options = options
        boosts = dict.fromkeys(hotwords or (), weight / (options.lm_scale or 1))
        lattice: Lattice = decoder(list(batch), hotwords=boosts)
        return lattice

    def decode(
        self,
        logits: Any,
        beam_width: int = 100,
        beam_prune_logp: float = -10.0,
        token_min_logp: float = -5.0,
        hotwords: Iterable[str] | None = None,
        hotword_weight: float = 10.0,
        lm_start_state: None = None,
    ) -> str:
        lattice = self._search(
            [logits], beam_width, beam_prune_logp, hotwords, hotword_weight, lm_start_state, False
        )
        return lattice.best_path().texts[0]

    def decode_batch(
        self,
        pool: Any,
        logits_list: Sequence[Any],
        beam_width: int = 100,
        beam_prune_logp: float = -10.0,
        token_min_logp: float = -5.0,
        hotwords: Iterable[str] | None = None,
        hotword_weight: float = 10.0,
    ) -> list[str]:
        lattice = self._search(
            logits_list, beam_width, beam_prune_logp, hotwords, hotword_weight, None, False
        )
        return lattice.best_path().texts

    def decode_beams(
        self,
        logits: Any,
        beam_width: int = 100,
        beam_prune_logp: float = -10.0,
        token_min_logp: float = -5.0,
        prune_history: bool = False,
        hotwords: Iterable[str] | None = None,
        hotword_weight: float = 10.0,
        lm_start_state: None = None,
    ) -> list[OutputBeam]:
        lattice = self._search(
            [logits], beam_width, beam_prune_logp, hotwords, hotword_weight, lm_start_state, True
        )
        paths = lattice.n_best(beam_width)
        scores = paths.scores.tolist()
        return [_beam(paths[i]) for i, x in enumerate(scores) if x >= scores[0] + beam_prune_logp]


def _beam(path: Paths) -> OutputBeam:
    frames = [(x.text, (x.start_frame or 0, x.end_frame or 0)) for x in path.words[0]]
    acoustic = float(path.lattice.acoustic[path.arcs].sum())
    return OutputBeam(path.texts[0], None, frames, acoustic, float(path.scores))


def _check_boundary(lm_score_boundary: bool) -> None:
    if not lm_score_boundary:
        raise InputError("lm_score_boundary=False is not supported: <s> and </s> are always scored")


def _tokens_of(labels: Sequence[str]) -> Tokens:
    """The blank is "", a padding token or "_", or else an extra last column."""
    names = list(labels)
    blanks = [i for i, name in enumerate(names) if not name or _PADDING.fullmatch(name)]
    blanks += [i for i, name in enumerate(names) if name == "_"]
    tokens = Tokens(tuple(names), blanks[0]) if blanks else Tokens((*names, ""), len(names))
    # pyctcdecode joins labels that mark no word boundary, whatever they are.
    return replace(tokens, boundary=UNMARKED) if tokens.word_boundary == UNMARKED else tokens


def build_ctcdecoder(
    labels: Sequence[str],
    kenlm_model_path: StrPath | None = None,
    unigrams: Collection[str] | None = None,
    alpha: float = 0.5,
    beta: float = 1.5,
    unk_score_offset: float = -10.0,
    lm_score_boundary: bool = True,
) -> BeamSearchDecoderCTC:
    """Takes the arguments of pyctcdecode's function. What latgen cannot do is refused."""
    _check_boundary(lm_score_boundary)
    lm = None if kenlm_model_path is None else load_ngram(kenlm_model_path)
    return BeamSearchDecoderCTC(
        _tokens_of(labels), lm, unigrams, alpha=alpha, beta=beta, unk_score_offset=unk_score_offset
    )
