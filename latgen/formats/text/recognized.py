"""A recording's words as text, JSON, CTM, STM, or SRT and WebVTT subtitles."""

import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict
from functools import partial

from latgen.formats.text.subtitles import SUBTITLE_WRITERS, Cue, make_cues
from latgen.formats.text.transcripts import ctm_line, stm_line, text_line
from latgen.lattice import Transcript
from latgen.lattice.transcript import channel_id, text_of


def text_lines(transcript: Transcript) -> Iterator[str]:
    yield text_line(channel_id(transcript.id, transcript.channel), transcript.text)


def json_lines(transcript: Transcript) -> Iterator[str]:
    entry = {
        "id": transcript.id,
        **({} if transcript.channel is None else {"channel": transcript.channel}),
        "text": transcript.text,
        "start": transcript.start,
        "duration": round(transcript.duration, 3),
    }
    yield json.dumps(
        {**entry, "words": [asdict(word) for word in transcript.words]}, ensure_ascii=False
    )


def ctm_lines(transcript: Transcript) -> Iterator[str]:
    channel = transcript.channel or 1
    for word in transcript.words:
        yield ctm_line(transcript.id, word.text, word.start, word.end, word.confidence, channel)


def stm_lines(transcript: Transcript) -> Iterator[str]:
    end = transcript.start + transcript.duration
    yield stm_line(transcript.id, transcript.text, end, transcript.start, transcript.channel)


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


def recording_lines(channels: Sequence[Transcript], kind: str) -> Iterator[str]:
    """A recording's transcript, or those of its channels, as one file. Cues are in time's order."""
    if kind in SUBTITLE_WRITERS:
        cues = (cue for own in channels for cue in _cues(own))
        return SUBTITLE_WRITERS[kind](sorted(cues, key=lambda cue: cue.start))
    return stream_lines(channels, kind)


def _cues(transcript: Transcript) -> list[Cue]:
    end = transcript.start + transcript.duration
    cues = make_cues(transcript.words, partial(text_of, transcript), end)
    if transcript.channel is None:
        return cues
    return [cue._replace(text=f"[Channel {transcript.channel}] {cue.text}") for cue in cues]


WRITERS = {
    "text": text_lines,
    "json": json_lines,
    "ctm": ctm_lines,
    "stm": stm_lines,
    "srt": srt_lines,
    "vtt": vtt_lines,
}
