"""What was said in one recording."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar

from latgen.lattice.lattice import Lattice
from latgen.lattice.paths import Word
from latgen.text.scripts import join_words


@dataclass(frozen=True)
class Alternative:
    """What else may have been said in a word's place. The empty text is no word."""

    text: str
    posterior: float


@dataclass(frozen=True)
class TimedWord:
    """Times are in seconds from the recording's start. `confidence` is from 0 to 1."""

    text: str
    start: float
    end: float
    confidence: float
    alternatives: tuple[Alternative, ...] = ()


AnyWord = TypeVar("AnyWord", Word, TimedWord)


@dataclass(frozen=True, kw_only=True)
class Transcript:
    """`duration` is the audio's, in seconds. `lattice` is a batch of one."""

    id: str
    words: list[TimedWord]
    duration: float
    lattice: Lattice = field(repr=False, compare=False)
    start: float = 0.0  # in a stream, when the utterance began
    channel: int | None = None  # counted from 1, if the recording was split

    @property
    def text(self) -> str:
        return text_of(self, self.words)

    def __str__(self) -> str:
        return self.text


def channel_id(name: str, channel: int | None) -> str:
    """The ID of one channel of a recording, for formats that have no place for the channel."""
    return name if channel is None else f"{name}-ch{channel}"


def text_of(transcript: Transcript, words: Sequence[TimedWord]) -> str:
    """Some of its words. Characters that a model wrote without spaces stay so."""
    lattice = transcript.lattice
    join = join_words if lattice and (lattice.word_boundary or lattice.written_forms) else " ".join
    return join(word.text for word in words)


def shifted(word: AnyWord, seconds: float) -> AnyWord:
    """The same word, so much later."""
    assert word.start is not None and word.end is not None
    return replace(word, start=round(word.start + seconds, 3), end=round(word.end + seconds, 3))
