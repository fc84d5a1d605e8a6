"""The GPU's schedule: one launch, with a block of threads for each utterance.

The numbers are the steps of `latgen.search.reference`. Barriers part the phases.
"""

import warp as wp

from latgen.graph.layout import BUCKETS
from latgen.native.blocks import barrier
from latgen.search.core.counters import NONE, Counter
from latgen.search.core.grid import BLOCK_WIDTH, Grid, item_at
from latgen.search.core.merge import merge
from latgen.search.core.parameters import Parameters, ParamsRef, contiguous_params
from latgen.search.core.records import DecoderRef, DecoderState, contiguous_decoder
from latgen.search.core.step import active_hyp, close_step, count_hyps, open_step
from latgen.search.ctc.candidates import PRUNED, count_candidates, look_past, take_arc
from latgen.search.ctc.expand import expand, set_cutoff, stay
from latgen.search.ctc.prepare import fill_look_ahead, plan_steps, score_tokens, summarize_frame
from latgen.search.ctc.scores import Scores, ScoresRef, contiguous_scores

wp.set_module_options({"enable_backward": False, "block_dim": BLOCK_WIDTH})


@wp.func(inline=True)
def _prepare(params: ParamsRef, decoder: DecoderRef, scores: ScoresRef, thread: int) -> None:
    first_frame = decoder.counts[Counter.PLANNED_FRAMES]
    for frame in range(first_frame + thread, decoder.counts[Counter.FRAMES], BLOCK_WIDTH):
        summarize_frame(params, scores, frame)
    barrier()
    if thread == 0:
        plan_steps(params, decoder, scores)
    barrier()
    steps = decoder.counts[Counter.STEPS]
    for step in range(decoder.counts[Counter.FIRST_NEW_STEP] + thread, steps + 2, BLOCK_WIDTH):
        score_tokens(params, decoder, scores, step)
    barrier()
    if scores.looks_ahead:
        for bucket in range(thread, BUCKETS, BLOCK_WIDTH):
            for step in range(steps - 1, -1, -1):
                fill_look_ahead(params, scores, step, bucket, bucket + 1)
    barrier()


@wp.kernel
def search(
    all_params: Parameters,
    decoders: wp.array[DecoderState],
    batch: wp.array[Scores],
    grid: Grid,
    most_rounds: int,
) -> None:
    """Takes steps until a buffer fills or `most_rounds` are used. Another launch carries on."""
    utterance, thread = wp.tid()
    params, decoder = contiguous_params(all_params), contiguous_decoder(decoders[utterance])
    scores = contiguous_scores(batch[utterance])
    if decoder.counts[Counter.IS_PREPARED] == 0:
        _prepare(params, decoder, scores, thread)
    rounds = int(0)
    while True:
        # 1. Prune, and set the cutoff.
        if thread == 0:
            if decoder.counts[Counter.IS_OPEN] != 0:
                close_step(params, decoder)
            if rounds < most_rounds:
                if open_step(params, decoder):
                    set_cutoff(params, decoder, scores)
        barrier()
        if decoder.counts[Counter.IS_OPEN] == 0:
            break
        cutoff = decoder.counts[Counter.CUTOFF]

        # 2. Extend.
        hyps = count_hyps(decoder)
        for position in range(thread, hyps, BLOCK_WIDTH):
            hyp = active_hyp(decoder, item_at(grid, position, hyps))
            if hyp != NONE:
                expand(params, decoder, scores, hyp, cutoff, False)
                stay(params, decoder, scores, hyp, cutoff, False)
        barrier()

        # 3. Apply the LM, and 4. record the links.
        candidates = count_candidates(decoder)
        rounds += 1 + (hyps + candidates) // BLOCK_WIDTH
        for position in range(thread, candidates, BLOCK_WIDTH):
            candidate = decoder.candidates[item_at(grid, position, candidates)]
            candidate.look_ahead = look_past(params, decoder, scores, candidate, cutoff)
            if candidate.look_ahead != PRUNED:
                take_arc(params, decoder, scores, candidate, cutoff)
        barrier()

        # 5. Merge.
        destinations = decoder.counts[Counter.DESTINATIONS]
        for position in range(thread, destinations, BLOCK_WIDTH):
            merge(params, decoder, item_at(grid, position, destinations))
        barrier()
