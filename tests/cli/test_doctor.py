from latgen import warp_bridge
from latgen.pipeline import health
from latgen.search.driver import ParallelDriver


def test_the_self_test_runs_every_kernel(run, monkeypatch):
    launched, prepare = set(), warp_bridge.prepare

    def noting(kernel, *arguments):
        launched.add(kernel.key)
        return prepare(kernel, *arguments)

    monkeypatch.setattr(warp_bridge, "prepare", noting)
    done = run("doctor", "--self-test")
    assert done.status == 0 and "FAILED" not in done.out
    kernels = [
        x
        for module in health.kernel_modules()
        for x in vars(module).values()
        if type(x).__name__ == "Kernel"
    ]
    assert launched == {kernel.key for kernel in kernels}


def test_the_self_test_notices_a_device_that_computes_wrongly(run, monkeypatch):
    monkeypatch.setattr(
        ParallelDriver, "_load", lambda self, lane, scores, beam: lane.load(0.99 * scores, beam)
    )
    done = run("doctor", "--self-test")
    assert done.status == 1 and "FAILED: search: its results differ" in done.out
