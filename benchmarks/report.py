"""Turns measurements into the tables and the plot in results/."""

import math
import statistics
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from benchmarks import measure as m
from benchmarks.builds import Build
from benchmarks.measure import Result
from benchmarks.pages import table
from latgen import defaults

_RESAMPLES = 1000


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


def _ratios(ours: list[Result], theirs: list[Result]) -> list[float]:
    """Their time over ours at each of their WERs; NaN where we do not reach it."""
    needed = [seconds_to_reach(ours, point.wer) for point in theirs]
    return [p.seconds / s if s else math.nan for p, s in zip(theirs, needed, strict=True)]


def speed_ratio(ours: list[Result], theirs: list[Result]) -> str:
    """The geometric mean of their time over ours at each of their WERs, with its terms."""
    ratios = _ratios(ours, theirs)
    terms = ", ".join("not reached" if math.isnan(r) else f"{r:.2f}" for r in ratios)
    if any(map(math.isnan, ratios)):
        return f"undefined ({terms})"
    return f"**{statistics.geometric_mean(ratios):.1f}** ({terms})"


def ratio_interval(ours: list[Result], theirs: list[Result]) -> str:
    """The middle 95% of the speed ratio when the utterances are drawn anew, the same ones for all
    systems. The WERs change with the draw, and the times are kept."""
    words, generator, means = np.array(ours[0].words), np.random.default_rng(0), []
    errors = np.array([result.errors for result in (*ours, *theirs)])
    for _ in range(_RESAMPLES):
        drawn = generator.integers(len(words), size=len(words))
        wers = 100 * errors[:, drawn].sum(1) / words[drawn].sum()
        points = [replace(x, wer=wer) for x, wer in zip((*ours, *theirs), wers, strict=True)]
        ratios = _ratios(points[: len(ours)], points[len(ours) :])
        if not any(map(math.isnan, ratios)):
            means.append(statistics.geometric_mean(ratios))
    if not means:
        return "undefined"
    low, high = np.percentile(means, [2.5, 97.5])
    interval, unreached = f"{low:.1f} to {high:.1f}", 1 - len(means) / _RESAMPLES
    if not unreached:
        return interval
    return f"{interval}, without the {unreached:.0%} of draws in which latgen misses a WER"


def oracle_at(curve: list[Result], wer: float) -> float | None:
    """The oracle WER where a curve of lattices first gets down to this best-path WER."""
    points = [(x.oracle_wer or 0.0, x.wer) for x in sorted(curve, key=lambda x: x.beam)]
    return needed_to_reach(points, wer) if points[0][1] >= wer else None


def extra_time_row(plain: list[Result], with_lattices: list[Result]) -> list[str]:
    """What lattices add to the search's time, as a range over the beams that were run both ways."""
    seconds = {x.beam: x.seconds for x in plain}
    extra = {x.beam: x.seconds / seconds[x.beam] - 1 for x in with_lattices if x.beam in seconds}
    return [
        f"Extra time for lattices, over beams {min(extra):g} to {max(extra):g}",
        f"{min(extra.values()):.0%} to {max(extra.values()):.0%}",
    ]


def of_system(results: list[Result], system: str) -> list[Result]:
    return [result for result in results if result.system == system]


def brief_tables(results: list[Result]) -> str:
    ours = of_system(results, m.LATGEN)
    ratios = []
    for peer in dict.fromkeys(x.system for x in results if x.system != m.LATGEN):
        theirs = of_system(results, peer)
        ratios.append([peer, speed_ratio(ours, theirs), ratio_interval(ours, theirs)])
    header = ["Peer", "Speed ratio at equal WER", "Its 95% interval"]
    return "\n\n".join([table(header, ratios), runs(results)])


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
    return table(
        ["Decoder", "Setting", "WER", "Seconds", "Hypotheses per frame", "ns per hypothesis"], rows
    )


def tables(results: list[Result], builds: list[Build], caption: str) -> str:
    ours = of_system(results, m.LATGEN)
    default = next(result for result in ours if result.beam == defaults.BEAM)
    kaldi, with_lattices = of_system(results, m.KALDI), of_system(results, m.LATTICES)
    lattices = next(result for result in with_lattices if result.beam == defaults.BEAM)
    full, threaded, kaldis = (
        of_system(results, x)[0] for x in (m.FULL_LATTICES, m.TWO_THREADS, m.KALDI_LATTICES)
    )
    share = (lattices.oracle_wer or 0) / lattices.wer
    our_oracle = oracle_at(with_lattices, kaldis.wer)
    summary = [
        ["Speed ratio to Kaldi at equal WER (beams 10, 12, 14)", speed_ratio(ours, kaldi)],
        ["Its 95% interval", ratio_interval(ours, kaldi)],
        ["The same without look-ahead", speed_ratio(of_system(results, m.NO_LOOK_AHEAD), kaldi)],
        ["The same ratio to plain composition", speed_ratio(ours, of_system(results, m.PLAIN))],
        [
            "The same ratio to latgen's static graph",
            speed_ratio(ours, of_system(results, m.STATIC)),
        ],
        ["WER at the defaults", f"{default.wer:.2f}"],
        ["Two threads against one", f"{default.seconds / threaded.seconds:.2f}"],
        extra_time_row(ours, with_lattices),
        [
            "Their oracle WER at the default beam",
            f"{lattices.oracle_wer:.2f}, {share:.2f} of the best path's",
        ],
        ["Oracle WER of full lattices", f"{full.oracle_wer:.2f}"],
        [
            f"Oracle WER at Kaldi's best-path WER of {kaldis.wer:.2f}: latgen's, Kaldi's",
            f"{our_oracle:.2f}, {kaldis.oracle_wer:.2f}" if our_oracle else "not on latgen's curve",
        ],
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
    styles = {
        m.LATGEN: "o-",
        m.NO_LOOK_AHEAD: ".-",
        m.STATIC: ".:",
        m.PLAIN: ".--",
        m.KALDI: "s-",
        m.FLASHLIGHT: "^-",
    }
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
