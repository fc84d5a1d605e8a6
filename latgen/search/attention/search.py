"""The beam search. Each step calls the model's decoder once for the whole batch, and then:

1. extends every hypothesis by its likeliest tokens, with the guides' gains (`hypotheses.py`);
2. merges the candidates that end in the same words (`merging.py`);
3. gives the beam's places to the best of those that are left, and records all (`links.py`);
4. stops the utterances that have ended, or are in a loop (`loops.py`).

`lattices.py` then makes lattices of the record.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from latgen.errors import InputError
from latgen.search.attention.hypotheses import Extender, Hypotheses
from latgen.search.attention.links import Links, Trace
from latgen.search.attention.loops import Repeats
from latgen.search.attention.merging import (
    NO_LINK,
    Candidates,
    Merges,
    Trail,
    merge,
    without_merging,
)
from latgen.search.attention.network import DecoderState, Prediction
from latgen.search.attention.records import each, moved, take

_PATIENCE = 3  # steps that hypotheses behind the best finished text get to finish too
_CPU = torch.device("cpu")


class _Beam(NamedTuple):
    """Each tensor is [utterances, hypotheses, ...]."""

    hypotheses: Hypotheses
    trail: Trail
    repeats: Repeats
    link: Tensor
    origin: Tensor
    parent: Tensor  # its place in the beam before


class _Progress(NamedTuple):
    """Each tensor is [utterances], for those that are still searched."""

    utterance: Tensor  # its place in the batch
    frames: Tensor  # that hold audio
    max_tokens: Tensor
    best_end: Tensor  # the total of its best finished text
    best_rate: Tensor  # the best score per token of a finished text
    waited: Tensor  # steps since that ended


class BeamSearch:
    """One batch's search. `frames` [utterances] are the audio's lengths, and `suppressed` the
    tokens that no text may hold."""

    def __init__(self, extender: Extender, suppressed: Tensor, frames: Tensor) -> None:
        self._extender, self._suppressed = extender, suppressed
        count, device = len(frames), frames.device
        everyone = torch.arange(count, device=device)
        never = torch.full((count,), -math.inf, device=device)
        most = extender.options.max_tokens
        max_tokens = frames if most is None else torch.full_like(frames, most)
        self._progress = _Progress(everyone, frames, max_tokens, never, never, 0 * everyone)

        start, links = extender.start(count, device), everyone[:, None]
        nothing, zeros = torch.full_like(links, NO_LINK), torch.zeros_like(links)
        trail = each(lambda x: x[..., None], Trail(zeros, zeros, start.acoustic, nothing))
        self._beam = _Beam(start, trail, Repeats.none(count, device), links, links, zeros)
        self._links: list[Links] = []
        self._attention: list[Tensor] = []
        self._link_count = self._row_count = 0
        self._record(start, nothing, links, Merges(zeros, links, nothing), zeros)
        self._loops: dict[int, tuple[int, int]] = {}
        self._is_cut_off = [False] * count

    def run(self, state: DecoderState, prompts: Tensor) -> Trace:
        """`prompts` [utterances, n] are the tokens that the `state` has yet to read."""
        tokens, length = prompts[:, None], 0
        while True:
            self._step(state.read(tokens), length)
            going = self._stop_finished(length)
            if not going:
                return self._trace()
            state = state.select(going, self._beam.parent)
            tokens, length = self._beam.hypotheses.token[..., None], length + 1

    def _step(self, prediction: Prediction, length: int) -> None:
        extender, beam = self._extender, self._beam
        log_probs = self._log_probs(prediction.logits[:, :, -1], length)
        focus = self._focus(prediction.attention, length)
        extended, parents = extender.candidates(beam.hypotheses, log_probs, focus)
        rows = torch.arange(len(parents), device=parents.device)[:, None]
        links = torch.arange(parents.numel(), device=parents.device).view_as(parents)
        links = links + self._link_count

        contexts, totals = extender.context(extended), extender.total(extended)
        candidates = Candidates(contexts, totals, links, parents, extended.closes, extended.is_end)
        if extender.options.merge_words is None:
            merges = without_merging(candidates)
        else:
            merges = merge(candidates, beam.trail, beam.hypotheses.is_valid)

        is_winner = merges.winners == links
        chosen = (~is_winner).byte().sort(stable=True)[1][:, : int(extender.options.beam)]
        has_place = torch.zeros_like(is_winner).scatter(1, chosen, True) & is_winner
        merges = merges._replace(
            winners=merges.winners.masked_fill(is_winner & ~has_place, NO_LINK),
            replaced=merges.replaced.masked_fill(~has_place, NO_LINK),
        )
        origins = torch.where(extended.closes, links, beam.origin[rows, parents])
        attention_rows = self._keep_attention(prediction.attention, parents)
        self._record(extended, beam.link[rows, parents], origins, merges, attention_rows)

        newest = Trail(contexts, merges.keys, totals, links.masked_fill(~extended.closes, NO_LINK))
        extended, newest, links, origins, parents = take(
            (extended.without(~has_place), newest, links, origins, parents), rows, chosen
        )
        trail, repeats = take((beam.trail, beam.repeats), rows, parents)
        trail = each(lambda old, new: torch.cat([old, new[..., None]], 2), trail, newest)
        self._beam = _Beam(extended, trail, repeats.then(extended.token), links, origins, parents)

    def _log_probs(self, logits: Tensor, length: int) -> Tensor:
        """A text that has no tokens left can only end."""
        end, known = self._extender.end, len(self._extender.spellings.mark)
        if logits.shape[2] != known:
            raise InputError(f"the decoder scores {logits.shape[2]} tokens, but {known} are listed")
        log_probs = logits.float().index_fill(2, self._suppressed, -math.inf).log_softmax(2)
        ends = log_probs[..., end].clone()
        log_probs.masked_fill_((self._progress.max_tokens <= length)[:, None, None], -math.inf)
        log_probs[..., end] = ends
        return log_probs

    def _focus(self, attention: Tensor | None, length: int) -> Tensor:
        """The frame at the middle of each hypothesis's attention. With none, each step moves on."""
        if attention is None:
            return torch.full_like(self._beam.link, length)
        frames = torch.arange(attention.shape[2], device=attention.device)
        is_padding = frames >= self._progress.frames[:, None, None]
        # Squaring keeps the faint attention to all other frames from shifting it.
        sums = attention.float().square().masked_fill(is_padding, 0).cumsum(2)
        return (2 * sums < sums[..., -1:]).sum(2)

    def _stop_finished(self, length: int) -> list[int]:
        """Returns the places of the utterances that go on. It is a step's one wait for a GPU."""
        extender, beam, progress = self._extender, self._beam, self._progress
        is_end = beam.hypotheses.is_end
        hopes = extender.total(beam.hypotheses) + extender.promised(beam.hypotheses)
        best_end = hopes.masked_fill(~is_end, -math.inf).amax(1)
        best_open, leaders = hopes.masked_fill(is_end, -math.inf).max(1)
        has_improved = best_end > progress.best_end
        rates = beam.hypotheses.acoustic / (length + 1)
        progress = progress._replace(
            best_end=best_end.maximum(progress.best_end),
            best_rate=rates.masked_fill(~is_end, -math.inf).amax(1).maximum(progress.best_rate),
            waited=(progress.waited + 1).masked_fill(has_improved, 0),
        )
        is_ahead = best_open > progress.best_end
        is_ahead |= rates.masked_fill(is_end, -math.inf).amax(1) > progress.best_rate
        goes_on = is_ahead | ((best_open > -math.inf) & (progress.waited < _PATIENCE))
        if extender.options.merge_words is None:
            goes_on = best_open > -math.inf  # an exact search gives up on nothing
        rows = torch.arange(len(leaders), device=leaders.device)
        looped = beam.repeats.looped_tokens()[rows, leaders].masked_fill(~is_ahead, 0)
        is_cut_off = has_improved & (progress.max_tokens <= length)
        is_broken = beam.hypotheses.token_score.isnan().any(1)

        going = []
        news = progress.utterance, goes_on, looped, beam.link[rows, leaders], is_cut_off, is_broken
        for place, row in enumerate(torch.stack([x.long() for x in news], 1).tolist()):
            utterance, is_going, repeated, leader, has_run_out, has_nan = row
            if has_nan:
                raise InputError("the model's scores hold NaN")
            self._is_cut_off[utterance] = bool(has_run_out)
            if repeated:
                self._loops[utterance] = leader, repeated
            elif is_going:
                going.append(place)
        self._beam = beam._replace(hypotheses=beam.hypotheses.without(is_end))
        self._progress = progress
        if len(going) < len(rows):
            self._beam, self._progress = take((self._beam, progress), rows.new_tensor(going))
        return going

    def _keep_attention(self, attention: Tensor | None, parents: Tensor) -> Tensor:
        """Returns the row that each candidate's parent gets."""
        if attention is None:
            return parents
        count, width = attention.shape[:2]
        firsts = self._row_count + width * torch.arange(count, device=parents.device)
        self._attention.append(attention.flatten(0, 1).half())
        self._row_count += count * width
        return firsts[:, None] + parents

    def _record(
        self, extended: Hypotheses, parents: Tensor, origins: Tensor, merges: Merges, rows: Tensor
    ) -> None:
        links = Links(
            utterance=self._progress.utterance[:, None].expand_as(parents),
            parent=parents,
            origin=origins,
            winner=merges.winners,
            replaced=merges.replaced,
            length=torch.full_like(parents, len(self._links)),
            token=extended.token,
            token_score=extended.token_score,
            acoustic=extended.acoustic,
            gain=extended.gain,
            closes=extended.closes,
            is_end=extended.is_end,
            attention_row=rows,
        )
        self._links.append(each(torch.flatten, links))
        self._link_count += parents.numel()

    def _trace(self) -> Trace:
        links = moved(each(lambda *steps: torch.cat(steps), *self._links), _CPU)
        loops = {
            utterance: int(links.path_to(leader)[-repeated])
            for utterance, (leader, repeated) in self._loops.items()
        }
        return Trace(links, _joined(self._attention), loops, self._is_cut_off)


def _joined(attention: Sequence[Tensor]) -> Tensor | None:
    """A step has only the frames of its longest utterance."""
    if not attention:
        return None
    frames = max(rows.shape[1] for rows in attention)
    padded = [torch.nn.functional.pad(rows, (0, frames - rows.shape[1])) for rows in attention]
    return torch.cat(padded).cpu()
