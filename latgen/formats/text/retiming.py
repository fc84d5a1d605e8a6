"""Gives existing subtitles the times of their aligned words, and leaves the rest as it was."""

import re
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from itertools import groupby

from latgen.formats.text.cues import CLOCK, TIMES, Subtitles, WrittenCue, converted_text, seconds
from latgen.formats.text.subtitles import LINGER_SECONDS, clock
from latgen.lattice.aligned_text import AlignedText
from latgen.text.prose import Span

Times = tuple[float, float]

_DECIMAL_MARKS = {"srt": ",", "vtt": "."}
_SHORTEST_SECONDS = 0.001  # a cue must end after it starts


def retimed_lines(
    subtitles: Subtitles, spans: Sequence[Span], aligned: AlignedText, kind: str
) -> Iterator[str]:
    """As "srt" or "vtt". `spans` say where each cue's words are in the text that was aligned."""
    times = _new_times(subtitles.cues, _heard_times(spans, aligned), aligned.duration)
    mark = _DECIMAL_MARKS[kind]
    arrows = [f"{clock(start, mark)} --> {clock(end, mark)}" for start, end in times]
    if kind == subtitles.kind:
        head, *rests = TIMES.split(subtitles.source)
        cues = zip(arrows, rests, subtitles.cues, times, strict=True)
        body = "".join(arrow + _with_word_times(rest, old, new) for arrow, rest, old, new in cues)
        yield from (head + body).split("\n")
        return
    if kind == "vtt":
        yield from ("WEBVTT", "")
    for number, (arrow, cue) in enumerate(zip(arrows, subtitles.cues, strict=True), 1):
        yield from (str(number), arrow, *converted_text(cue.text, subtitles.kind).splitlines(), "")


def _heard_times(spans: Sequence[Span], aligned: AlignedText) -> list[Times | None]:
    words = [word for word in aligned.words if word.end > word.start]
    offsets = [word.offset for word in words]
    owned = (words[bisect_left(offsets, start) : bisect_left(offsets, end)] for start, end in spans)
    return [(own[0].start, own[-1].end) if own else None for own in owned]


def _new_times(cues: list[WrittenCue], heard: list[Times | None], duration: float) -> list[Times]:
    times: list[Times] = []
    for is_heard, run in groupby(range(len(cues)), lambda i: heard[i] is not None):
        places = list(run)
        if is_heard:
            times += filter(None, (heard[i] for i in places))
            continue
        before, after = places[0] - 1, places[-1] + 1
        following = heard[after] if after < len(cues) else None
        room = times[-1][1] if times else 0.0, following[0] if following else duration
        if following:
            shift = following[0] - cues[after].start
        else:
            shift = times[-1][0] - cues[before].start if times else 0.0
        times += _fitted([cues[i] for i in places], shift, room)
    limits = [*(start for start, _ in times[1:]), duration]
    ends = (
        min(end + LINGER_SECONDS, limit) if own else end
        for (_, end), limit, own in zip(times, limits, heard, strict=False)
    )
    return [(x[0], max(end, x[0] + _SHORTEST_SECONDS)) for x, end in zip(times, ends, strict=True)]


def _fitted(cues: list[WrittenCue], shift: float, room: Times) -> list[Times]:
    """Cues in which nothing was heard, such as [Music], move as far as their neighbour has. They
    are squeezed if the `room` between their neighbours is too small."""
    first, last = min(cue.start for cue in cues), max(cue.end for cue in cues)
    length = min(max(last - first, 0.0), room[1] - room[0])
    start = min(max(first + shift, room[0]), room[1] - length)
    old, new = (first, last), (start, start + length)
    return [(_moved(cue.start, old, new), _moved(cue.end, old, new)) for cue in cues]


def _moved(time: float, old: Times, new: Times) -> float:
    share = (time - old[0]) / (old[1] - old[0]) if old[1] > old[0] else 0.0
    return new[0] + min(max(share, 0.0), 1.0) * (new[1] - new[0])


def _with_word_times(text: str, old: WrittenCue, new: Times) -> str:
    """WebVTT's times within a cue keep their places in it."""

    def moved(tag: re.Match[str]) -> str:
        return f"<{clock(_moved(seconds(tag[1]), (old.start, old.end), new), '.')}>"

    return re.sub(f"<({CLOCK})>", moved, text)
