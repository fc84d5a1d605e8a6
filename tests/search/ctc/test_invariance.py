"""How the work is shared out, and how much room it has, changes no bit of a lattice."""

import os
import subprocess
import sys
from pathlib import Path
from unittest import mock

import pytest
import torch
import warp as wp
from hypothesis import given, settings

from latgen import Decoder
from latgen.diagnostics.self_test import kernel_modules
from latgen.native import warp_bridge
from latgen.search.core import driver
from latgen.search.core.counters import Counter
from tests.support.reference import World, contents, seeds
from tests.support.schedules import gpu_schedule, tiny_buffers


def draw(seed):
    """A graph, pruned options and a batch; rounded scores make many ties."""
    world = World.draw(seed, num_words=12, num_letters=5)
    rng = world.rng
    batch = [world.emissions(rng.randint(0, 40), rng.choice([1, 4])) for _ in range(4)]
    batch[0] = batch[0].round()
    options = dict(beam=rng.choice([4, 9]), max_active=rng.choice([3, 100]), lattice_beam=3)
    options |= dict(min_active=rng.choice([0, 0, 6]), sum_alignments=rng.random() < 0.3)
    return world.compile(static=rng.random() < 0.2), options, batch


@given(seeds)
def test_batch_size_order_padding_and_threads(device, seed):
    graph, options, batch = draw(seed)
    alone = [contents(Decoder(graph, threads=1, **options).to(device)([x])) for x in batch]
    order = [2, 0, 3, 1]
    padded = torch.full((4, 45, batch[0].shape[1]), torch.nan)
    for row, i in zip(padded, order, strict=True):
        row[: len(batch[i])] = batch[i]
    together = Decoder(graph, threads=3, **options).to(device)(
        padded, [len(batch[i]) for i in order]
    )
    assert [contents(together[order.index(i)]) for i in range(4)] == alone


@given(seeds)
def test_gpu_schedule_in_any_thread_order(device, seed):
    graph, options, batch = draw(seed)
    expected = contents(Decoder(graph, **options)(batch))
    with gpu_schedule(1 + seed % 1000):
        assert contents(Decoder(graph, **options).to(device)(batch)) == expected


@settings(max_examples=15)
@given(seeds)
def test_full_buffers_grow(device, seed):
    graph, options, batch = draw(seed)
    expected = contents(Decoder(graph, **options)(batch))
    with tiny_buffers():
        assert contents(Decoder(graph, **options).to(device)(batch)) == expected
        with gpu_schedule(shuffle=5):
            assert contents(Decoder(graph, **options).to(device)(batch)) == expected


def test_garbage_collection_frees_most_hypotheses_and_changes_nothing():
    world = World.draw(3, num_words=12, num_letters=5)
    graph, emissions = world.compile(), world.emissions(3000, spread=4)[None]
    expected = contents(Decoder(graph, lattice_beam=2)(emissions))
    kept = []

    def collect(params, batch, member, collect=driver.collect_garbage):
        before = int(batch.counts[member, Counter.HYPS])
        collect(params, batch, member)
        kept.append(batch.counts[member, Counter.HYPS] / before)

    with mock.patch.object(driver, "collect_garbage", collect):
        assert contents(Decoder(graph, lattice_beam=2, max_megabytes=1)(emissions)) == expected
    assert len(kept) > 2 and kept[0] < 0.5


_IN_DEBUG_MODE = """
import warp as wp
wp.config.mode = "debug"
from latgen import confusion_network
from tests.search.ctc.test_invariance import *
for seed in range(4):
    graph, options, batch = draw(seed)
    with tiny_buffers():
        expected = contents(Decoder(graph, **options)(batch))
        with gpu_schedule(shuffle=5):
            assert contents(Decoder(graph, **options)(batch)) == expected
    lattice = Decoder(graph, **options)(batch)
    confusion_network(lattice.prune(2), chunks=[[3, 9]] * 4)
    confusion_network(lattice, use_times=False)
print("within bounds", flush=True)
lattice = Decoder(graph, **options)(batch)
lattice.fsa.arcs[:, 1] += 10**6
lattice.best_path()
"""


def test_kernels_stay_within_bounds_in_debug_mode(pytestconfig):
    command = [sys.executable, "-c", _IN_DEBUG_MODE]
    done = subprocess.run(command, cwd=pytestconfig.rootpath, capture_output=True, text=True)
    checked, _, sabotaged = done.stdout.partition("within bounds")
    assert _ and "Assertion" not in checked, done.stdout + done.stderr
    # The last lines go out of bounds on purpose, to show that this mode notices.
    assert done.returncode and "Assertion" in sabotaged + done.stderr


KERNEL_MODULES = kernel_modules()


def test_the_list_of_kernel_modules_is_complete(pytestconfig):
    sources = (pytestconfig.rootpath / "latgen").rglob("*.py")
    with_kernels = {path for path in sources if "@wp.kernel" in path.read_text()}
    for_cpus_only = "latgen/lm/byte_kernels.py", "latgen/native/acoustic_steps.py"
    with_kernels -= {pytestconfig.rootpath / name for name in for_cpus_only}
    assert with_kernels == {Path(module.__file__) for module in KERNEL_MODULES}


@pytest.mark.parametrize("module", KERNEL_MODULES, ids=lambda module: module.__name__)
def test_kernels_compile_for_gpus(module, tmp_path):
    warp_bridge.start()
    wp.compile_aot_module(module, arch=[80, 90], module_dir=tmp_path, use_ptx=False)
    binaries = sorted(tmp_path.glob("*.cubin"))
    assert [path.suffixes[-2] for path in binaries] == [".sm80", ".sm90"]
    assert all(os.path.getsize(path) > 1000 for path in binaries)
