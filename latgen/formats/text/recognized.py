"""A recording's words as text, JSON, CTM, STM, or SRT and WebVTT subtitles."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import asdict
from functools import partial

from latgen.formats.text.subtitles import SUBTITLE_WRITERS, Cue, make_cues
from latgen.formats.text.transcripts import ctm_line, stm_line, text_line
from latgen.lattice import Transcript
from latgen.lattice.transcript import text_of


def text_lines(transcript: Transcript) -> Iterator[str]:
    yield text_line(transcript.id, transcript.text)


def json_lines(transcript: Transcript) -> Iterator[str]:
    entry = {
        "id": transcript.id,
        "text": transcript.text,
        "start": transcript.start,
        "duration": round(transcript.duration, 3),
    }
    yield json.dumps(
        {**entry, "words": [asdict(word) for word in transcript.words]}, ensure_ascii=False
    )


def ctm_lines(transcript: Transcript) -> Iterator[str]:
    for word in transcript.words:
        yield ctm_line(transcript.id, word.text, word.start, word.end, word.confidence)


def stm_lines(transcript: Transcript) -> Iterator[str]:
    yield stm_line(
        transcript.id, transcript.text, transcript.start + transcript.duration, transcript.start
    )


def srt_lines(transcript: Transcript) -> Iterator[str]:
    return stream_lines([transcript], "srt")


def vtt_lines(transcript: Transcript) -> Iterator[str]:
    return stream_lines([transcript], "vtt")


def stream_lines(transcripts: Iterable[Transcript], kind: str) -> Iterator[str]:
    """One recording's utterances as one file, each as soon as it comes."""
    if kind in SUBTITLE_WRITERS:
        yield from SUBTITLE_WRITERS[kind](cue for own in transcripts for cue in _cues(own))
    else:
        yield from (line for own in transcripts for line in WRITERS[kind](own))


def _cues(transcript: Transcript) -> list[Cue]:
    return make_cues(
        transcript.words, partial(text_of, transcript), transcript.start + transcript.duration
    )


WRITERS = {
    "text": text_lines,
    "json": json_lines,
    "ctm": ctm_lines,
    "stm": stm_lines,
    "srt": srt_lines,
    "vtt": vtt_lines,
}
