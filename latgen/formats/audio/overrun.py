"""Samples past the size that a header states.

A recorder that is stopped leaves the size at 0, or at what it last wrote down, and a WAV file of
over 4 GB cannot state its size at all.
"""

import io
import logging
import os
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import soundfile

from latgen.formats.audio.containers import SAMPLE_BYTES, is_metadata

_log = logging.getLogger(__name__)

_BYTE_ORDERS = {"WAV": "little", "WAVEX": "little", "RF64": "little", "AIFF": "big", "AU": "big"}
_LEAST_SECONDS = 0.1  # less is padding


class _Tail(io.FileIO):
    """A file from `first` on."""

    def __init__(self, path: Path, first: int) -> None:
        super().__init__(path)
        self._first = first
        self.seek(0)

    def seek(self, offset: int, whence: int = os.SEEK_SET, /) -> int:
        offset += self._first if whence == os.SEEK_SET else 0
        return super().seek(offset, whence) - self._first

    def tell(self) -> int:
        return super().tell() - self._first


def with_overrun(sound: Any, path: Path, files: ExitStack) -> Any:
    """The `soundfile.SoundFile`, or one that reads on to the file's end if more samples follow."""
    if sound.format not in _BYTE_ORDERS or sound.subtype not in SAMPLE_BYTES:
        return sound
    order = _BYTE_ORDERS[sound.format] if sound.endian == "FILE" else sound.endian.lower()
    frame_bytes = sound.channels * SAMPLE_BYTES[sound.subtype]
    with open(path, "rb") as stream, soundfile.SoundFile(stream):
        first = stream.tell()  # libsndfile stops where the samples begin
        stated_end = stream.seek(first + sound.frames * frame_bytes)
        following = stream.read(16)
    seconds = (path.stat().st_size - stated_end) / frame_bytes / sound.samplerate
    chunk_order = "big" if sound.format == "AIFF" else order
    if seconds < _LEAST_SECONDS or is_metadata(following, chunk_order):
        return sound
    _log.warning(
        f"{path}: its header states {sound.frames / sound.samplerate:.1f} s, but {seconds:.1f} s"
        " more follow, which are read too"
    )
    tail = files.enter_context(_Tail(path, first))
    layout = sound.samplerate, sound.channels, sound.subtype, order.upper()
    return files.enter_context(soundfile.SoundFile(tail, "r", *layout, format="RAW"))
