"""What a user is told where Warp cannot use a GPU that torch sees."""

import platform
from types import SimpleNamespace

import pytest
import torch
import warp as wp
from warp._src import context

from latgen import InputError
from latgen.native import warp_bridge
from latgen.native.devices import warp_device
from latgen.search.core.trace_kernel import trace_back


@pytest.mark.parametrize(
    ("toolkit", "driver", "cause"),
    [
        ((13, 4), (12, 8), "driver 580 or later, and this driver is for CUDA 12.8"),
        ((13, 4), None, "could start no driver"),
        (None, None, "built without CUDA"),
        ((13, 4), (13, 0), "CUDA_VISIBLE_DEVICES"),
    ],
)
def test_a_gpu_that_warp_does_not_see(monkeypatch, toolkit, driver, cause):
    monkeypatch.setattr(wp, "get_cuda_toolkit_version", lambda: toolkit)
    monkeypatch.setattr(wp, "get_cuda_driver_version", lambda: driver)
    with pytest.raises(InputError, match=f"torch sees cuda:99, but Warp does not: .*{cause}"):
        warp_bridge.launch(None, 1, [], torch.device("cuda:99"))


def test_a_gpu_that_is_too_old(monkeypatch):
    monkeypatch.setattr(wp, "get_cuda_supported_archs", lambda: [75, 80])
    monkeypatch.setattr(wp, "device_from_torch", lambda _: SimpleNamespace(is_cuda=True, arch=70))
    with pytest.raises(InputError, match="sm_70 GPU, and this Warp needs sm_75"):
        warp_device(torch.device("cuda:0"))


def test_an_x86_cpu_without_avx_is_refused_before_any_kernel_loads(monkeypatch):
    warp_bridge.start()
    monkeypatch.setattr(platform, "machine", lambda: "x86_64")
    monkeypatch.setattr(context, "_get_cpu_feature_set", lambda: frozenset({"sse2", "sse4.2"}))
    monkeypatch.setattr(warp_bridge, "_loaded", set())
    with pytest.raises(InputError, match="this CPU has no AVX"):
        warp_bridge.launch(trace_back, 1, [], torch.device("cpu"))


def test_warp_puts_the_current_cuda_context_back():
    warp_bridge.start()
    assert context.runtime.core.wp_cuda_get_context_restore_policy() == 1
