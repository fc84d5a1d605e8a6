"""An aligned transcript as CTM, JSON, a TextGrid or subtitles."""

import json
from collections.abc import Iterator
from dataclasses import asdict

from latgen.formats.text import subtitles
from latgen.formats.text.documents import Document
from latgen.formats.text.retiming import retimed_lines
from latgen.formats.text.textgrid import Interval, textgrid_lines
from latgen.formats.text.transcripts import ctm_line
from latgen.lattice.aligned_text import AlignedText, AlignedWord, as_written


def _ctm_lines(aligned: AlignedText) -> Iterator[str]:
    for word in aligned.words:
        yield ctm_line(aligned.id, word.text, word.start, word.end, word.score)


def _json_lines(aligned: AlignedText) -> Iterator[str]:
    entry = {
        "id": aligned.id,
        "text": as_written(aligned.words),
        "duration": round(aligned.duration, 3),
        "words": [asdict(word) for word in aligned.words],
        "untranscribed": [{"start": start, "end": end} for start, end in aligned.untranscribed],
    }
    yield json.dumps(entry, ensure_ascii=False)


def _textgrid_lines(aligned: AlignedText) -> Iterator[str]:
    """A tier of points holds the text that nobody spoke, if there is any."""
    tiers = {
        "words": [Interval(x.start, x.end, x.text) for x in aligned.words],
        "phones": [Interval(x.start, x.end, x.text) for word in aligned.words for x in word.tokens],
    }
    unspoken: dict[float, list[AlignedWord]] = {}
    for word in aligned.words:
        if not word.spoken:
            unspoken.setdefault(word.start, []).append(word)
    points = {time: as_written(words) for time, words in unspoken.items()}
    return textgrid_lines(aligned.duration, tiers, {"unspoken": points} if points else {})


def _cues(aligned: AlignedText) -> list[subtitles.Cue]:
    spoken = [word for word in aligned.words if word.spoken]
    return subtitles.make_cues(spoken, as_written, aligned.duration)


ALIGNMENT_WRITERS = {
    "ctm": _ctm_lines,
    "json": _json_lines,
    "textgrid": _textgrid_lines,
    "srt": lambda aligned: subtitles.srt_lines(_cues(aligned)),
    "vtt": lambda aligned: subtitles.vtt_lines(_cues(aligned)),
}


def aligned_lines(aligned: AlignedText, transcript: Document, kind: str) -> Iterator[str]:
    """Subtitles that are made from subtitles keep their cues."""
    if transcript.subtitles and kind in subtitles.SUBTITLE_WRITERS:
        return retimed_lines(transcript.subtitles, transcript.spans, aligned, kind)
    return ALIGNMENT_WRITERS[kind](aligned)
