"""Reads what is said from the tiers of Praat's TextGrid."""

import logging
import re
from typing import Any

from latgen.errors import InputError, StrPath, examples
from latgen.formats.text.textgrid import Interval
from latgen.text.captions import SOUND

_log = logging.getLogger(__name__)

_NOT_WORDS = re.compile(r"(?i)phon|syll|\b(mau|kan|tones?|notes?)\b|comment|transla|gloss")
_WORDS = re.compile(r"(?i)text|transcri|utter|sentence|word|\bort")
_SIZE = re.compile(r'"IntervalTier"\n(?:.*\n){3}(?:intervals: ?size ?= ?)?(\d+)')
_SILENCES = frozenset(["", "sil", "sp", "spn", "<sil>", "<eps>", "<p:>", "<p>", "#", "_"])
_PAUSE_SECONDS = 0.5  # in a tier of single words, it ends a phrase


def textgrid_phrases(source: str, path: StrPath) -> list[str]:
    """In order of time. Tiers that take turns are speakers, and are merged. Of tiers that cover the
    same speech, such as sentences and their words, one is read."""
    tiers = [(x["name"], _intervals(x)) for x in _interval_tiers(source, path)]
    tiers = [tier for tier in tiers if not _NOT_WORDS.search(tier[0])]
    tiers.sort(key=lambda tier: not _WORDS.search(tier[0]))
    chosen: list[Interval] = []
    passed_over = []
    for name, intervals in tiers:
        if 2 * _overlap(intervals, chosen) > sum(x.end - x.start for x in intervals):
            passed_over.append(name)
        else:
            chosen = sorted([*chosen, *_as_phrases(intervals)])
    if passed_over:
        _log.warning(
            f"{path}: tiers that cover the same speech as another are not read"
            f" ({examples(passed_over)})"
        )
    return [interval.text for interval in chosen]


def _interval_tiers(source: str, path: StrPath) -> list[dict[str, Any]]:
    from praatio.utilities.textgrid_io import parseTextgridStr

    # The library counts the header's lines, and wants single spaces.
    lines = [" ".join(line.split()) for line in source.split("\n") if line.strip()]
    try:
        grid = parseTextgridStr("\n".join([*lines[:2], "", *lines[2:], ""]), True)
        tiers = [tier for tier in grid["tiers"] if tier["class"] == "IntervalTier"]
        for tier in tiers:
            tier["entries"] = [Interval(float(a), float(b), x) for a, b, x in tier["entries"]]
    except Exception:  # it lets any error of its parser through, and none says where
        raise InputError("cannot be read as a TextGrid; it may be cut off", path) from None
    sizes = _SIZE.findall("\n".join(lines))
    for tier, size in zip(tiers, sizes, strict=False):
        if len(tier["entries"]) < int(size):
            cause = f"the tier {tier['name']!r} has {len(tier['entries'])} of its {size} intervals"
            raise InputError(cause, path)
    return tiers


def _intervals(tier: dict[str, Any]) -> list[Interval]:
    said = (x._replace(text=" ".join(SOUND.sub(" ", x.text).split())) for x in tier["entries"])
    return sorted(x for x in said if x.text not in _SILENCES)


def _as_phrases(intervals: list[Interval]) -> list[Interval]:
    if any(" " in interval.text for interval in intervals):
        return intervals
    runs: list[list[Interval]] = []
    for word in intervals:
        if not runs or word.start - runs[-1][-1].end >= _PAUSE_SECONDS:
            runs.append([])
        runs[-1].append(word)
    return [Interval(run[0].start, run[-1].end, " ".join(x.text for x in run)) for run in runs]


def _overlap(first: list[Interval], second: list[Interval]) -> float:
    """The seconds that two sorted lists share."""
    total, i, j = 0.0, 0, 0
    while i < len(first) and j < len(second):
        total += max(min(first[i].end, second[j].end) - max(first[i].start, second[j].start), 0)
        if first[i].end < second[j].end:
            i += 1
        else:
            j += 1
    return total
