"""Traceback as a launch of its own, for searches whose steps have one.

It is one sweep with no work to share, so each utterance gets a block of one thread. Threads of one
block would diverge, and would all sit on one multiprocessor.
"""

from typing import Any

import torch
import warp as wp

from latgen.native import warp_bridge
from latgen.search.core import watchdog
from latgen.search.core.counters import Counter
from latgen.search.core.on_device import OnDevice
from latgen.search.core.parameters import Parameters, contiguous_params
from latgen.search.core.records import DecoderState, contiguous_decoder
from latgen.search.core.step import start_utterance
from latgen.search.core.traceback import trace_within

wp.set_module_options({"enable_backward": False, "block_dim": 1})


@wp.kernel
def trace_back(all_params: Parameters, decoders: wp.array[DecoderState], allowance: int) -> None:
    params, decoder = contiguous_params(all_params), contiguous_decoder(decoders[wp.tid()])
    if decoder.counts[Counter.HYPS] == 0:  # it has had no frames
        start_utterance(params, decoder, 0)
        decoder.steps[0].frame = 0
    is_searched = decoder.counts[Counter.STEP] == decoder.counts[Counter.STEPS]
    if is_searched and decoder.counts[Counter.IS_DONE] == 0 and decoder.counts[Counter.FULL] == 0:
        trace_within(params, decoder, allowance)


def launch_traceback(params: Any, there: OnDevice, device: torch.device) -> None:
    """For the utterances whose steps are all taken. A dense lattice takes several launches."""
    allowance = watchdog.allowance(watchdog.TRACE_WORK, there.count, device)
    warp_bridge.launch(trace_back, there.count, [params, there.decoders, allowance], device)
