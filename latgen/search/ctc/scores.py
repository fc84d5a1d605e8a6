"""One utterance's scores, as the CTC search reads them. Scores are in fixed-point units."""

from typing import TYPE_CHECKING

import numpy as np
import torch
import warp as wp
from torch import Tensor

from latgen.graph.layout import BUCKETS
from latgen.native.byte_rows import Rows
from latgen.native.contiguous import as_contiguous
from latgen.search.core.binding import BoundGraph
from latgen.search.core.buffers import row_bytes
from latgen.search.core.counters import NONE, Buffer, Counter
from latgen.search.core.fixed_point import WIDEST_BEAM
from latgen.search.core.utterance import Utterances, Worker

# `Counter.FAULT` is this, or else 1 + the first frame with NaN or with no finite best score.
PROBABILITIES = -1

_BLANK_BEAM = 0.55  # times the beam; tuned on dev
_FIRST_STREAM_FRAMES = 128


@wp.struct
class FrameSummary:
    peak: float  # its best score, as given
    normalized_peak: float  # the same as a log-probability, in case the scores are logits
    is_sure_blank: int  # 1 if the blank beats every token by `blank_beam`
    is_distribution: int  # 1 if its scores are probabilities, not logs


@wp.struct
class StepSummary:
    """A step is one frame, or a run of sure blanks."""

    reads_tokens: int  # 0 for sure blanks, and past the end
    end_score: float  # of reading only blanks from here to the end


@wp.struct
class Scores:
    blank: int  # its column; NONE if the graph has its own topology, and every frame takes an arc
    blank_beam: float  # natural log, scaled
    looks_ahead: bool  # whether pruning may use the coming frames
    emissions: wp.array[float]  # [frames, tokens], as given
    frames: wp.array[FrameSummary]  # [frames]
    step_summaries: wp.array[StepSummary]  # [steps + 2]
    token_scores: wp.array[float]  # [steps + 2, tokens], scaled, and counted from each step's best
    # In quanta, with a row for each of steps + 2 and a column for each bucket of tokens:
    token_costs: Rows  # the cost of the bucket's best token
    next_token_costs: Rows  # the least cost of blanks from this step on, and then such a token
    repeat_gains: Rows  # the most that repeating such a token from here on gains over blanks


if TYPE_CHECKING:
    ScoresRef = Scores
else:
    ScoresRef = wp.ref[Scores]


@wp.func(inline=True)
def contiguous_scores(scores: Scores) -> Scores:
    """The same scores, with their arrays quicker to index."""
    scores.emissions = as_contiguous(scores.emissions)
    scores.frames = as_contiguous(scores.frames)
    scores.step_summaries = as_contiguous(scores.step_summaries)
    scores.token_scores = as_contiguous(scores.token_scores)
    scores.token_costs = as_contiguous(scores.token_costs)
    scores.next_token_costs = as_contiguous(scores.next_token_costs)
    scores.repeat_gains = as_contiguous(scores.repeat_gains)
    return scores


def bytes_per_frame(num_tokens: int) -> int:
    return sum(width * row_bytes(Scores, name) for name, width in _widths(num_tokens).items())


def _widths(num_tokens: int) -> dict[str, int]:
    """Each array's elements for a frame."""
    widths = dict(emissions=num_tokens, frames=1, step_summaries=1, token_scores=num_tokens)
    return widths | dict.fromkeys(("token_costs", "next_token_costs", "repeat_gains"), BUCKETS)


def _set_options(batch: Utterances, bound: BoundGraph) -> None:
    batch.scores.table.set_scalars(
        blank=NONE if bound.graph.has_topology else bound.graph.tokens.blank,
        blank_beam=_BLANK_BEAM * min(bound.options.beam, WIDEST_BEAM),
        looks_ahead=bound.options.look_ahead,
    )


def load_emissions(bound: BoundGraph, emissions: list[Tensor], worker: Worker | None) -> Utterances:
    """Takes whole utterances, each [frames, tokens] of any float type, layout and device."""
    device, num_tokens = bound.graph.device, len(bound.graph.tokens.names)
    frames = np.array([x.shape[0] for x in emissions])
    rows = {name: (frames + 2) * width for name, width in _widths(num_tokens).items()}
    del rows["emissions"]
    batch = Utterances(
        frames,
        Scores,
        rows,
        bound.options,
        device,
        worker,
    )
    _set_options(batch, bound)
    if len({x.device for x in emissions}) > 1:
        emissions = [x.to(device) for x in emissions]
    if len({x.dtype for x in emissions}) > 1:
        emissions = [x.float() for x in emissions]
    joined = torch.cat(emissions) if len(emissions) > 1 else emissions[0]
    batch.scores.borrow("emissions", joined.to(device).float().contiguous(), frames * num_tokens)
    batch.counts[:, Counter.FRAMES] = frames
    return batch


def open_stream(bound: BoundGraph) -> Utterances:
    """One utterance with no frames yet."""
    frames, widths = np.array([_FIRST_STREAM_FRAMES]), _widths(len(bound.graph.tokens.names))
    rows = {name: frames * width for name, width in widths.items()}
    stream = Utterances(frames, Scores, rows, bound.options, bound.graph.device)
    _set_options(stream, bound)
    return stream


def add_frames(stream: Utterances, emissions: Tensor) -> None:
    """Appends [frames, tokens] to a stream's utterance."""
    first, num_tokens = int(stream.counts[0, Counter.FRAMES]), emissions.shape[1]
    frames = first + len(emissions)
    for name, width in _widths(num_tokens).items():
        stream.scores.reserve(name, 0, (frames + 2) * width)
    stream.resize(0, Buffer.STEPS, frames + 2)
    table = stream.scores.tensor("emissions", 0)[first * num_tokens : frames * num_tokens]
    table.view(emissions.shape).copy_(emissions)
    stream.counts[0, Counter.FRAMES] = frames
    stream.counts[0, Counter.IS_PREPARED] = 0
