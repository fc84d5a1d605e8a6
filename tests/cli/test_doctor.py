from latgen.diagnostics import self_test
from latgen.native import warp_bridge
from latgen.search.ctc.scores import load_emissions


def test_the_self_test_runs_every_kernel(run, monkeypatch):
    launched, prepare = set(), warp_bridge.prepare

    def noting(kernel, *arguments, **options):
        launched.add(kernel.key)
        return prepare(kernel, *arguments, **options)

    monkeypatch.setattr(warp_bridge, "prepare", noting)
    done = run("doctor", "--self-test")
    assert done.status == 0 and "FAILED" not in done.out
    kernels = [
        x
        for module in self_test.kernel_modules()
        for x in vars(module).values()
        if type(x).__name__ == "Kernel"
    ]
    assert launched == {kernel.key for kernel in kernels}


def test_the_self_test_notices_a_device_that_computes_wrongly(run, monkeypatch):
    def load_wrongly(bound, emissions, worker):
        return load_emissions(bound, [x if worker else 0.99 * x for x in emissions], worker)

    monkeypatch.setattr("latgen.search.ctc.search.load_emissions", load_wrongly)
    done = run("doctor", "--self-test")
    assert done.status == 1 and "FAILED: search: its results differ" in done.out
