"""latgen doctor --benchmark"""

from dataclasses import replace

from latgen.diagnostics.benchmark import Measurement, Workload, find_fault


def test_each_stage_is_timed_on_each_device(pretend, run):
    done = run("doctor", "--benchmark", "1")
    assert done.status == 0, done.out
    cells = [line.strip("| ").split(" | ") for line in done.lines if line.startswith("|")]
    table = {row[0]: row[1:] for row in cells}
    assert table["Measure"] == ["cpu", "cuda:0"]
    for stage in ("Acoustic model", "First pass", "Rescoring", "Confidences"):
        assert all(float(cell.replace(",", "")) > 0 for cell in table[f"{stage}, ms"])
    assert table["First pass, % of words unlike the CPU's"] == ["0.00", "0.00"]
    assert done.lines[-1] == "cuda:0         ok: the words agree"


def test_wrong_words_are_a_fault():
    right, wrong = ["a b c"], ["a b d"]
    workload, on_cpu = Workload(right, [], [], 1.0), Measurement("latgen", {}, right, right)
    assert find_fault(workload, on_cpu, on_cpu) is None
    assert "first pass" in find_fault(workload, on_cpu, replace(on_cpu, first_pass=wrong))
    assert "33.3% of the second" in find_fault(workload, on_cpu, replace(on_cpu, second_pass=wrong))
    assert "the scores spell" in find_fault(replace(workload, texts=wrong), on_cpu, on_cpu)
