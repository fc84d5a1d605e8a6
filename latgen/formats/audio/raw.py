"""Audio from a pipe, chunk by chunk: bare 16-bit samples, or any container."""

import io
import shutil
import struct
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import soundfile

from latgen.errors import InputError
from latgen.formats.audio.containers import (
    HEAD_BYTES,
    SAMPLE_BYTES,
    UNKNOWN_SIZE,
    container_of,
    is_metadata,
)
from latgen.formats.audio.ffmpeg import Blocks, piped_blocks
from latgen.formats.audio.files import file_blocks

NAME = "standard input"
_CHUNK_BYTES = 1 << 20
_LARGEST_HEADER = 1 << 24
_NEEDS_SEEKING = ("MP4", "CAF", "Monkey's Audio")  # what tells how to read them may come last
# Compressed data, read as samples, jumps by two thirds of the full scale on average.
_LARGEST_MEAN_JUMP = 0.3
_TRIAL_SAMPLES, _FEWEST_SAMPLES = 16_000, 500


def read_pipe(stream: Any, sample_rate: int) -> Blocks:
    """Blocks as soon as they come. `sample_rate` is that of bare samples."""
    source = _Source(stream)
    kind = container_of(source.peek(HEAD_BYTES))
    if kind is None:
        yield from _if_sound(_plain_blocks(source.parts(), sample_rate, 1, "PCM_16"))
    elif wav := _plain_wav(source):
        yield from wav
    elif kind not in _NEEDS_SEEKING and (program := shutil.which("ffmpeg")):
        yield from piped_blocks(program, source.parts(), NAME)
    else:
        yield from _stored_blocks(source.parts())


class _Source:
    """A pipe that can be looked into. It is read past Python's buffer, whose lock a waiting thread
    would hold while the process ends."""

    def __init__(self, stream: Any) -> None:
        self._stream, self._ahead = getattr(stream, "raw", stream), b""

    def peek(self, size: int) -> bytes:
        while len(self._ahead) < size and (data := self._stream.read(_CHUNK_BYTES)):
            self._ahead += data
        return self._ahead[:size]

    def take(self, size: int) -> bytes:
        data = self.peek(size)
        self._ahead = self._ahead[size:]
        return data

    def parts(self, size: float = float("inf")) -> Iterator[bytes]:
        """The next `size` bytes, or all."""
        while size and self.peek(1):
            data = self.take(int(min(size, len(self._ahead))))
            size -= len(data)
            yield data


def _plain_wav(source: _Source) -> Blocks | None:
    """None, with nothing taken, unless it is WAV whose samples are not compressed."""
    if source.peek(4) != b"RIFF" or source.peek(12)[8:] != b"WAVE":
        return None
    end, name, size = 12, b"", 0
    while name != b"data":
        end += size + size % 2 + 8
        if end > _LARGEST_HEADER or len(source.peek(end)) < end:
            raise InputError("is WAV, but is cut off or damaged before its samples", NAME)
        name, size = struct.unpack("<4sI", source.peek(end)[-8:])
    try:
        header = soundfile.info(io.BytesIO(source.peek(end)))
    except soundfile.LibsndfileError:
        return None
    if header.subtype not in SAMPLE_BYTES:
        return None
    source.take(end)
    parts = _wav_samples(source, size)
    return _plain_blocks(parts, header.samplerate, header.channels, header.subtype)


def _wav_samples(source: _Source, stated: int) -> Iterator[bytes]:
    """A writer to a pipe cannot know the size, so that counts only if a chunk follows."""
    if stated < UNKNOWN_SIZE:
        yield from source.parts(stated)
        if is_metadata(source.peek(16)):
            for _ in source.parts():  # or the writer would find the pipe broken
                pass
    yield from source.parts()


def _plain_blocks(parts: Iterator[bytes], rate: int, channels: int, subtype: str) -> Blocks:
    frame_bytes, rest = channels * SAMPLE_BYTES[subtype], b""
    layout = dict(samplerate=rate, channels=channels, subtype=subtype, endian="LITTLE")
    for part in parts:
        data = rest + part
        whole = len(data) - len(data) % frame_bytes
        rest = data[whole:]
        if whole:
            with soundfile.SoundFile(io.BytesIO(data[:whole]), format="RAW", **layout) as sound:
                block = sound.read(dtype="float32", always_2d=True)
            yield rate, block


def _if_sound(blocks: Blocks) -> Blocks:
    """Refuses bytes of another kind, which as 16-bit samples are noise at full scale."""
    first = np.zeros(0, np.float32)
    for rate, block in blocks:
        if len(first) < _TRIAL_SAMPLES:
            first = np.append(first, block[: _TRIAL_SAMPLES - len(first)])
            if len(first) == _TRIAL_SAMPLES:
                _check_is_sound(first)
        yield rate, block
    _check_is_sound(first)


def _check_is_sound(samples: np.ndarray) -> None:
    if len(samples) >= _FEWEST_SAMPLES and np.abs(np.diff(samples)).mean() > _LARGEST_MEAN_JUMP:
        cause = "holds neither 16-bit little-endian samples nor a format that latgen knows"
        raise InputError(f"{cause}; give the file's name, or pipe in WAV", NAME)


def _stored_blocks(parts: Iterator[bytes]) -> Blocks:
    """Waits for the end, and reads it all as a file."""
    with tempfile.TemporaryDirectory(prefix="latgen-") as folder:
        path = Path(folder, NAME)
        with open(path, "wb") as file:
            file.writelines(parts)
        try:
            yield from file_blocks(path)
        except soundfile.LibsndfileError as error:
            raise InputError(f"is cut off or damaged: {error.error_string}", NAME) from None
        except InputError as error:
            raise InputError(error.cause, NAME) from None
