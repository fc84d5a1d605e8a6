"""latgen doctor --benchmark"""

from collections.abc import Sequence

import torch

from latgen.diagnostics.benchmark import (
    Measurement,
    Workload,
    find_fault,
    make_workload,
    measure,
    percent_apart,
)
from latgen.inference.recognizer import Recognizer


def print_benchmark(devices: Sequence[str], seconds: float) -> bool:
    """Prints a Markdown table, and tells whether all went well. The CPU comes first."""
    recognizer = Recognizer.load()
    workload = make_workload(recognizer, seconds)
    print(
        f"\n{len(workload.texts)} synthetic utterances, {workload.seconds:.0f} s in one warm batch,"
        " with the shipped bundle.\n",
        flush=True,
    )
    on_cpu = measure(recognizer, workload, torch.device("cpu"))
    columns, faults = {}, {}
    for name in devices:
        try:
            found = on_cpu if name == "cpu" else measure(recognizer, workload, torch.device(name))
        except Exception as error:  # whatever it is, the report should hold it
            faults[name] = f"{type(error).__name__}: {error}"
            continue
        columns[name] = _column(torch.device(name), workload, on_cpu, found)
        if fault := find_fault(workload, on_cpu, found):
            faults[name] = fault
    rows = [["Measure", *columns], ["---"] * (len(columns) + 1)]
    rows += [[key, *(column[key] for column in columns.values())] for key in columns["cpu"]]
    print(*(f"| {' | '.join(row)} |" for row in rows), "", sep="\n")
    for name in devices:
        verdict = f"FAILED: {faults[name]}" if name in faults else "ok: the words agree"
        print(f"{name:<14} {verdict}")
    return not faults


def _column(
    device: torch.device, workload: Workload, on_cpu: Measurement, found: Measurement
) -> dict[str, str]:
    if device.type == "cuda":
        card = torch.cuda.get_device_properties(device)
        hardware = f"{card.name}, sm_{card.major}{card.minor}, {card.total_memory / 2**30:.0f} GiB"
    else:
        hardware = f"threads: {torch.get_num_threads()}"
    percents = {
        "WER": percent_apart(workload.texts, found.second_pass),
        "First pass, % of words unlike the CPU's": percent_apart(
            on_cpu.first_pass, found.first_pass
        ),
        "Second pass, % of words unlike the CPU's": percent_apart(
            on_cpu.second_pass, found.second_pass
        ),
    }
    return {
        "Device": hardware,
        "Engine": found.engine,
        **{f"{stage.capitalize()}, ms": f"{1000 * x:,.1f}" for stage, x in found.seconds.items()},
        "Times real time": f"{workload.seconds / sum(found.seconds.values()):,.0f}",
        **{name: f"{percent:.2f}" for name, percent in percents.items()},
    }
