"""Turns measurements into the tables and the plot in docs/."""

import math
import statistics
from itertools import pairwise
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from benchmarks import measure as m
from benchmarks.builds import Build
from benchmarks.measure import Result
from benchmarks.pages import table
from latgen import defaults


def needed_to_reach(curve: list[tuple[float, float]], wer: float) -> float | None:
    """The cost at which a curve of (cost, WER) first gets down to this WER, interpolated in log
    cost; None if it never does."""
    if curve[0][1] <= wer:
        return curve[0][0]
    for (cost, above), (next_cost, below) in pairwise(curve):
        if below <= wer:
            return cost * (next_cost / cost) ** ((above - wer) / (above - below))
    return None


def seconds_to_reach(curve: list[Result], wer: float) -> float | None:
    return needed_to_reach([(x.seconds, x.wer) for x in sorted(curve, key=lambda x: x.beam)], wer)


def speed_ratio(ours: list[Result], theirs: list[Result]) -> str:
    """The geometric mean of their time over ours at each of their WERs, with its terms."""
    needed = [seconds_to_reach(ours, point.wer) for point in theirs]
    ratios = [p.seconds / s if s else math.nan for p, s in zip(theirs, needed, strict=True)]
    terms = ", ".join("not reached" if math.isnan(r) else f"{r:.2f}" for r in ratios)
    if any(map(math.isnan, ratios)):
        return f"undefined ({terms})"
    return f"**{statistics.geometric_mean(ratios):.1f}** ({terms})"


def of_system(results: list[Result], system: str) -> list[Result]:
    return [result for result in results if result.system == system]


def brief_tables(results: list[Result]) -> str:
    ours = of_system(results, m.LATGEN)
    ratios = [
        f"Speed ratio to {peer} at equal WER: {speed_ratio(ours, of_system(results, peer))}."
        for peer in dict.fromkeys(x.system for x in results if x.system != m.LATGEN)
    ]
    return "\n\n".join(["\n".join(ratios), runs(results)])


def runs(results: list[Result]) -> str:
    rows = [
        [
            r.system,
            ", ".join(filter(None, [r.beam and f"beam {r.beam:g}", r.setting])),
            f"{r.wer:.2f}" if r.system != m.FLOOR else "",
            f"{r.seconds:.2f}" if r.seconds > 0.1 else f"{r.seconds:.3f}",
            f"{r.hypotheses / r.frames:.1f}" if r.hypotheses else "",
            f"{1e9 * r.seconds / r.hypotheses:.0f}" if r.hypotheses else "",
        ]
        for r in results
    ]
    return table(["Decoder", "Setting", "WER", "Seconds", "Hypotheses a frame", "ns each"], rows)


def tables(results: list[Result], builds: list[Build], caption: str) -> str:
    ours = of_system(results, m.LATGEN)
    default = next(result for result in ours if result.beam == defaults.BEAM)
    lattices, full, threaded = (
        of_system(results, system)[0] for system in (m.LATTICES, m.FULL_LATTICES, m.TWO_THREADS)
    )
    share = (lattices.oracle_wer or 0) / lattices.wer
    summary = [
        [
            "Speed ratio to Kaldi at equal WER (beams 10, 12, 14)",
            speed_ratio(ours, of_system(results, m.KALDI)),
        ],
        ["The same ratio to plain composition", speed_ratio(ours, of_system(results, m.PLAIN))],
        [
            "The same ratio to latgen's static graph",
            speed_ratio(ours, of_system(results, m.STATIC)),
        ],
        ["WER at the defaults", f"{default.wer:.2f}"],
        ["Two threads against one", f"{default.seconds / threaded.seconds:.2f}"],
        ["Extra time for lattices", f"{lattices.seconds / default.seconds - 1:.1%}"],
        ["Their oracle WER", f"{lattices.oracle_wer:.2f}, {share:.2f} of the best path's"],
        ["Oracle WER of full lattices", f"{full.oracle_wer:.2f}"],
        ["Arcs per word: default, full", f"{lattices.arcs_per_word:.1f}, {full.arcs_per_word:.1f}"],
    ]
    built = [
        [b.name, f"{b.seconds:.0f}"]
        + [
            f"{size:,.0f}" if size else ""
            for size in (b.peak_megabytes, b.file_megabytes, b.loaded_megabytes)
        ]
        for b in builds
    ]
    return "\n\n".join(
        [
            caption,
            table(["Measure", "Value"], summary),
            runs(results),
            table(["Graph build", "Seconds", "Peak MB", "File MB", "Loaded MB"], built),
        ]
    )


def write_plot(path: Path, results: list[Result]) -> None:
    figure = Figure(figsize=(7.5, 4.4), layout="constrained")
    axes = figure.subplots()
    styles = {m.LATGEN: "o-", m.STATIC: ".:", m.PLAIN: ".--", m.KALDI: "s-", m.FLASHLIGHT: "^-"}
    for system, style in styles.items():
        curve = of_system(results, system)
        axes.plot([r.seconds for r in curve], [r.wer for r in curve], style, label=system)
    ticks = [0.2, 0.5, 1, 2, 5, 10, 20, 50, 100, 200]
    axes.set(xscale="log", xlabel="search time on one thread (s)", ylabel="word error rate (%)")
    limits = axes.get_xlim()
    axes.set_xticks(ticks, [str(tick) for tick in ticks])
    axes.set_xlim(limits)
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.grid(alpha=0.3)
    axes.legend(loc="upper left")
    figure.savefig(path, dpi=110)
