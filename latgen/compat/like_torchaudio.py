"""The interface of `torchaudio.models.decoder.ctc_decoder`."""

import math
import os
from typing import NamedTuple

import torch
from torch import Tensor

from latgen.errors import InputError, StrPath
from latgen.formats.text.lexicon import read_lexicon
from latgen.formats.text.tokens import find_blank, read_tokens
from latgen.lattice import Paths
from latgen.loading.compile_graph import compile_graph
from latgen.search import Decoder
from latgen.search.core.batches import split_batch

_N_BEST_BEAM = 25.0


class CTCHypothesis(NamedTuple):
    tokens: Tensor
    words: list[str]
    score: float
    timesteps: Tensor


class CTCDecoder:
    """What `ctc_decoder` returns."""

    def __init__(
        self, decoder: Decoder, nbest: int, silence: int, bonus: float, has_words: bool
    ) -> None:
        self._decoder, self._silence, self._bonus = decoder, silence, bonus
        self._has_words, self.nbest = has_words, nbest
        self._chunks: list[Tensor] = []

    def __call__(
        self, emissions: Tensor, lengths: Tensor | None = None
    ) -> list[list[CTCHypothesis]]:
        """[batch, frames, tokens] -> each utterance's best hypotheses."""
        utterances, totals = [], []
        for scores in split_batch(emissions, lengths):
            scores = scores.detach().float().clone()
            scores[:, self._silence : self._silence + 1] += self._bonus
            # The search normalizes each frame, but flashlight's scores are the plain sums.
            utterances.append(scores.log_softmax(1))
            totals.append(float(scores.logsumexp(1).sum()))
        lattice = self._decoder(utterances)
        lists = (lattice[i].n_best(self.nbest) for i in range(len(lattice)))
        return [
            [self._hypothesis(paths[i], total, len(scores)) for i in range(len(paths))]
            for paths, scores, total in zip(lists, utterances, totals, strict=True)
        ]

    def _hypothesis(self, path: Paths, total: float, frames: int) -> CTCHypothesis:
        assert path.lattice.alignment is not None
        spans = path.lattice.alignment.select(path.arcs).spans.tolist()
        # flashlight counts frames from 1, and puts a silence before and after them.
        steps = [(token, start + 1) for token, start, _ in spans]
        if steps[:1] == [(self._silence, 1)]:
            del steps[0]
        steps.insert(0, (self._silence, 0))
        if not spans or spans[-1][::2] != [self._silence, frames]:
            steps.append((self._silence, frames + 1))
        tokens, timesteps = torch.tensor(steps).unbind(1)
        words = [word.text for word in path.words[0]] if self._has_words else []
        return CTCHypothesis(
            tokens.contiguous(), words, float(path.scores) + total, timesteps.int()
        )

    def idxs_to_tokens(self, idxs: Tensor) -> list[str]:
        return [self._decoder.graph.tokens.names[i] for i in torch.as_tensor(idxs).tolist()]

    def decode_begin(self) -> None:
        self._chunks = []

    def decode_step(self, emissions: Tensor) -> None:
        """Add [frames, tokens]. They are searched when the hypotheses are asked for."""
        self._chunks.append(emissions.clone())

    def decode_end(self) -> None:
        """Nothing is left to do; it is here for code that calls it."""

    def get_final_hypothesis(self) -> list[CTCHypothesis]:
        nothing = torch.zeros(0, len(self._decoder.graph.tokens.names))
        return self(torch.cat(self._chunks or [nothing])[None])[0]


def ctc_decoder(
    lexicon: StrPath | None,
    tokens: StrPath | list[str],
    lm: StrPath | None = None,
    lm_dict: StrPath | None = None,
    nbest: int = 1,
    beam_size: int = 50,
    beam_size_token: int | None = None,
    beam_threshold: float = 50,
    lm_weight: float = 2,
    word_score: float = 0,
    unk_score: float = -math.inf,
    sil_score: float = 0,
    log_add: bool = False,
    blank_token: str = "-",
    sil_token: str = "|",
    unk_word: str = "<unk>",
) -> CTCDecoder:
    """Takes the arguments of torchaudio's function. What latgen cannot do is refused."""
    if lm is not None and not isinstance(lm, str | os.PathLike):
        raise InputError("lm must be the path of an n-gram, not a model written in Python")
    if lexicon and unk_score > -math.inf:
        raise InputError("unk_score is not supported; see unknown_penalty in latgen.compile_graph")
    if isinstance(tokens, str | os.PathLike):
        units = read_tokens(tokens, blank_token)
    else:
        units = find_blank(tokens, blank_token, "tokens")
    silence = units.blank if sil_token == blank_token else units.id_of(sil_token, "sil_token")
    separator, filler, spellings = "", None, None
    if lexicon:
        spellings = read_lexicon(lexicon, units)
        if silence != units.blank:
            is_spelled = all(entry.tokens[-1] == silence for entry in spellings.pronunciations)
            separator, filler = (sil_token, None) if is_spelled else ("", sil_token)
    elif silence != units.blank:
        separator = sil_token
    graph = compile_graph(
        tokens=units, lm=lm, lexicon=spellings, separator=separator, silence=filler
    )
    decoder = Decoder(
        graph,
        beam=beam_threshold,
        max_active=beam_size,
        lattice_beam=min(beam_threshold, _N_BEST_BEAM) if nbest > 1 else 0,
        lm_scale=lm_weight / math.log(10),  # flashlight weighs KenLM's log10 scores
        word_penalty=-word_score if lexicon else 0,
        sum_alignments=log_add,
    )
    return CTCDecoder(decoder, nbest, silence, sil_score, has_words=bool(lexicon))
