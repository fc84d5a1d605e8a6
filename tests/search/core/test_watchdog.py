"""A launch on a GPU pauses when its allowance is used, which changes no bit of a lattice."""

from unittest import mock

import pytest
import torch

from latgen import Decoder
from latgen.native import warp_bridge
from latgen.search.core import watchdog
from tests.search.ctc.test_invariance import draw
from tests.search.transducer.test_search import draw as draw_transducer
from tests.support.reference import contents
from tests.support.schedules import gpu_schedule, tiny_buffers


def decode(seed):
    graph, options, batch = draw(seed)
    ctc = Decoder(graph, **options)(batch)
    model, graph, options, batch = draw_transducer(seed)
    return contents(ctc), contents(model.decoder(graph, **options)(batch))


@pytest.mark.parametrize("limit", ["SEARCH_ROUNDS", "TRACE_WORK"])
@pytest.mark.parametrize("seed", range(3))
def test_paused_launches_give_the_same_lattices(seed, limit):
    expected = decode(seed)
    with gpu_schedule(), mock.patch.object(warp_bridge, "launch", wraps=warp_bridge.launch) as spy:
        decode(seed)
        unpaused = spy.call_count
        with mock.patch.object(watchdog, limit, 2):
            assert decode(seed) == expected
            assert spy.call_count > 2 * unpaused
            with tiny_buffers():
                assert decode(seed) == expected


def test_a_batch_that_runs_in_waves_shares_the_allowance(pretend):
    shares = [watchdog.allowance(900, n, torch.device("cuda:0")) for n in (1, 432, 433, 10**9)]
    assert shares == [900, 900, 450, 1]
