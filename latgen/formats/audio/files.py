"""Audio files and arrays, as mono waveforms at a model's rate."""

import io
import logging
import os
import re
from collections.abc import Iterable, Sequence
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import soundfile
import soxr
import torch
from torch import Tensor

from latgen.errors import InputError, StrPath
from latgen.formats.audio.containers import HEAD_BYTES, UNKNOWN_SIZE
from latgen.formats.audio.crosstalk import Crosstalk
from latgen.formats.audio.ffmpeg import BLOCK_FRAMES, Blocks, ffmpeg_blocks, track_channels
from latgen.formats.audio.overrun import with_overrun
from latgen.formats.audio.system_opus import open_opus

_log = logging.getLogger(__name__)

# What a folder is searched for. A file that is named is tried whatever it is called.
SUFFIXES = (
    *(".wav", ".flac", ".ogg", ".oga", ".opus", ".mp3", ".aif", ".aiff", ".au", ".caf", ".sph"),
    *(".m4a", ".m4b", ".aac", ".mp4", ".mov", ".mkv", ".mka", ".webm", ".wma", ".amr", ".3gp"),
    *(".aifc", ".w64", ".rf64", ".bwf", ".wave", ".snd", ".voc", ".mp2", ".mpga", ".spx", ".weba"),
    *(".ac3", ".eac3", ".wv", ".ape", ".tta", ".awb", ".3ga", ".3g2", ".m4v", ".ogv", ".flv"),
    *(".avi", ".wmv", ".asf", ".mpg", ".mpeg", ".vob", ".m2ts", ".mxf", ".rm", ".ra"),
)

_RATES = range(1000, 768_001)
_MOST_CHANNELS = 64
_OVERSHOOT_SECONDS = 0.5  # Kaldi lets a segment end so far past its recording
_SHORT_CHUNK = re.compile(r"^\s*(?:data|SSND|Data Size)\s*: (\d+) \(should be (\d+)\)", re.M)
_UNKNOWN_FRAMES = 2**62
_BIT_RATE_RANGE = 64
_LARGEST_OGG_PAGE = 65_307


def read_audio(
    path: StrPath,
    sample_rate: int,
    start: float = 0.0,
    end: float | None = None,
    channels: Sequence[int] | None = None,
    track: int | None = None,
) -> Tensor:
    """-> float32 [samples]. `start` and `end` are in seconds. `channels`, counted from 0, are
    those to mix; by default, all. `track` counts from 0 too; by default it is the first, with a
    warning if there are more. Only the result is ever held whole."""
    path = Path(path)
    if not path.stat().st_size or not path.is_file():
        raise InputError("is an empty file, not audio" if path.is_file() else "is not a file", path)
    try:
        with closing(file_blocks(path, start, track)) as blocks:
            wanted = blocks if end is None else _until(blocks, end - start, path)
            wanted = _picked(wanted, channels, path) if channels else wanted
            if not (channels or start or end):
                wanted = _watched(wanted, path)
            return _to_mono(wanted, sample_rate, path)
    except soundfile.LibsndfileError as error:
        raise InputError(f"is cut off or damaged: {error.error_string}", path) from None


def channels_of(path: Path) -> list[int]:
    """How many channels each of a file's sound tracks has. It is empty if that is not known."""
    if not path.is_file():
        return []
    with ExitStack() as files:
        sound = _open_sound(path, files.enter_context(open(path, "rb")), files)
        return track_channels(path) if sound is None else [sound.channels]


def by_channel(audio: Any, name: str) -> np.ndarray:
    """[samples], [samples, channels] or [channels, samples] -> [samples, channels]."""
    table = _as_table(audio, name)
    return table if len(table) > table.shape[1] or audio.ndim == 1 else table.T


def convert_array(audio: Any, given_rate: int, sample_rate: int, name: str) -> Tensor:
    """[samples], [samples, channels] or [channels, samples], floats or integer PCM -> [samples]."""
    table = by_channel(audio, name)
    blocks = (
        (given_rate, _as_floats(table[first : first + BLOCK_FRAMES]))
        for first in range(0, len(table) if table.size else 0, BLOCK_FRAMES)
    )
    return _to_mono(_watched(blocks, name), sample_rate, name)


def convert_chunk(audio: Any, name: str) -> np.ndarray:
    """[samples] or [samples, channels] -> float32 [samples]."""
    table = _as_table(audio if isinstance(audio, Tensor) else np.asarray(audio), name)
    if not 0 < table.shape[1] <= _MOST_CHANNELS:
        raise InputError(f"needs [samples] or [samples, channels], not {list(table.shape)}", name)
    _check_finite(table, name)
    return np.asarray(_as_floats(table).mean(1))


def check_rate(rate: int, name: StrPath) -> None:
    if int(rate) not in _RATES:
        raise InputError(f"has a sample rate of {rate} Hz, which no speech has", name)


def _check_finite(samples: np.ndarray, name: StrPath) -> None:
    if not np.isfinite(samples).all():
        raise InputError("has samples that are NaN or infinite", name)


def _as_table(audio: Any, name: str) -> np.ndarray:
    if isinstance(audio, Tensor):
        audio = (audio.float() if audio.is_floating_point() else audio).detach().cpu().numpy()
    if (
        audio.dtype.kind not in "fiu"
        or audio.ndim not in (1, 2)
        or (audio.ndim == 2 and min(audio.shape) > _MOST_CHANNELS)
    ):
        raise InputError(
            f"is not a waveform: it is {audio.dtype} of shape {list(audio.shape)}", name
        )
    return audio[:, None] if audio.ndim == 1 else audio


def _as_floats(samples: np.ndarray) -> np.ndarray:
    half = 1 if samples.dtype.kind == "f" else 2.0 ** (8 * samples.itemsize - 1)
    return (samples.astype(np.float32) - (half if samples.dtype.kind == "u" else 0)) / half


def _until(blocks: Blocks, seconds: float, path: Path) -> Blocks:
    for rate, block in blocks:
        if round(seconds * rate) <= 0:
            return
        yield rate, block[: round(seconds * rate)]
        seconds -= len(block) / rate
    if seconds > _OVERSHOOT_SECONDS:
        raise InputError(f"ends {seconds:.1f} s before a segment does", path)


def _picked(blocks: Blocks, channels: Sequence[int], path: Path) -> Blocks:
    for rate, block in blocks:
        if max(channels) >= block.shape[1]:
            raise InputError(f"has no channel {max(channels) + 1}, only {block.shape[1]}", path)
        yield rate, block[:, list(channels)]


def _watched(blocks: Iterable[tuple[int, np.ndarray]], name: StrPath) -> Blocks:
    """Warns at the end if mixing their channels may hide speech."""
    crosstalk = Crosstalk(name)
    for rate, block in blocks:
        yield rate, block
        crosstalk.add(rate, block)  # by now, the block has passed the checks
    crosstalk.warn()


def _to_mono(blocks: Iterable[tuple[int, np.ndarray]], sample_rate: int, name: StrPath) -> Tensor:
    parts, resampler = [np.zeros(0, np.float32)], None
    extremes: set[float] = set()
    for rate, block in blocks:
        check_rate(rate, name)
        _check_finite(block, name)
        if rate != sample_rate and resampler is None:
            resampler = soxr.ResampleStream(rate, sample_rate, 1)
        mono = _mix(block)
        extremes |= {mono.min(), mono.max()}
        parts.append(resampler.resample_chunk(mono) if resampler else mono)
    if resampler:
        parts.append(resampler.resample_chunk(parts[0], last=True))
    samples = torch.from_numpy(np.concatenate(parts))
    # Some encodings store silence as a constant other than 0, and its edges would be clicks.
    return samples if len(extremes) > 1 else samples.zero_()


def _mix(block: np.ndarray) -> np.ndarray:
    """The channels' mean, after turning over any that would cancel the loudest."""
    if block.shape[1] == 1:
        return np.ascontiguousarray(block[:, 0])
    products = block.T @ block
    powers, loudest = np.sqrt(products.diagonal()), products.diagonal().argmax()
    signs = np.where(products[loudest] < -0.5 * powers * powers[loudest], -1, 1)
    return np.asarray(block @ (signs * signs[0] / len(signs)).astype(np.float32))


class _Stream(soundfile.SoundFile):  # type: ignore[misc]
    def seekable(self) -> bool:
        return False  # or soundfile seeks after each read, which garbles MP3 and is slow for Opus


class _Endless(io.FileIO):
    """Overstates its size. libsndfile stops an MP3 that does not state its length at a guess made
    from the size and the first frame's bit rate, and that guess can be far too short."""

    def seek(self, offset: int, whence: int = os.SEEK_SET, /) -> int:
        if whence == os.SEEK_END:
            return super().seek(_BIT_RATE_RANGE * super().seek(0, whence) + offset)
        return super().seek(offset, whence)

    def readinto(self, buffer: Any, /) -> int:
        if self.tell() > os.fstat(self.fileno()).st_size:  # it looks for a tag at the stated end
            buffer[:] = bytes(len(buffer))
            return len(buffer)
        return super().readinto(buffer) or 0


def _open_sound(path: Path, stream: BinaryIO, files: ExitStack) -> _Stream | None:
    """None for a file that libsndfile would read only a part of, or nothing."""
    try:
        sound = files.enter_context(_Stream(os.fsencode(path) if os.name == "posix" else path))
    except (soundfile.LibsndfileError, TypeError):  # a name in .raw is a TypeError
        return None
    return None if sound.format == "OGG" and _has_several_ogg_streams(stream) else sound


def _other_blocks(path: Path, start: float, track: int | None) -> Blocks:
    if track is None and not start and (count := len(track_channels(path))) > 1:
        _log.warning(
            f"{path}: has {count} sound tracks, and only the first is read;"
            " 'transcribe --split tracks' takes them all"
        )
    yield from ffmpeg_blocks(path, start, track or 0)


def file_blocks(path: Path, start: float = 0.0, track: int | None = None) -> Blocks:
    """The samples as the file has them. The arguments are as for `read_audio`."""
    with ExitStack() as files:
        stream = files.enter_context(open(path, "rb"))
        sound = _open_sound(path, stream, files)
        if sound is not None:
            _check_whole(sound, stream, path)
            sound = with_overrun(sound, path, files)
        # ffmpeg also reads on where the header of a compressed WAV states no samples.
        if sound is None or (not sound.frames and path.stat().st_size > HEAD_BYTES):
            yield from _other_blocks(path, start, track)
            return
        promised, frames = sound.frames if sound.frames < _UNKNOWN_FRAMES else 0, 0
        if sound.format == "MP3" and not _states_its_length(stream):
            sound, promised = files.enter_context(_Stream(files.enter_context(_Endless(path)))), 0
        if start:
            if start * sound.samplerate > sound.frames:
                raise InputError(f"ends before {start:g} s, where a segment begins", path)
            frames = sound.seek(round(start * sound.samplerate))
        is_whole_opus = sound.subtype == "OPUS" and not start
        read = open_opus(path, sound.samplerate, sound.channels, files) if is_whole_opus else None
        read = read or partial(sound.read, dtype="float32", always_2d=True)
        while len(block := read(BLOCK_FRAMES)):
            frames += len(block)
            yield sound.samplerate, block
        if frames < promised:
            raise InputError(f"is cut off: it has {frames:,} of its {promised:,} samples", path)


def _check_whole(sound: soundfile.SoundFile, stream: BinaryIO, path: Path) -> None:
    """libsndfile reads what is left of a cut-off file as if it were all, so look for the signs."""
    short = _SHORT_CHUNK.search(sound.extra_info)
    if short and int(short[2]) < int(short[1]) < UNKNOWN_SIZE:
        cause = f"is cut off: it has {int(short[2]):,} of its {int(short[1]):,} bytes of audio"
        raise InputError(cause, path)
    if sound.format == "OGG":
        stream.seek(max(0, path.stat().st_size - _LARGEST_OGG_PAGE))
        if not _has_last_ogg_page(stream.read()):
            raise InputError("is cut off: its last page is missing", path)


def _states_its_length(mp3: BinaryIO) -> bool:
    """That is in a tag in the first frame, after any ID3 tag, whose size has 7 bits a byte."""
    head = mp3.read(10)
    tag_size = sum(byte << 7 * i for i, byte in enumerate(reversed(head[6:])))
    mp3.seek(10 + tag_size if head.startswith(b"ID3") else 0)
    return bool(re.search(b"Xing|Info", mp3.read(64)))


def _has_several_ogg_streams(ogg: BinaryIO) -> bool:
    """Side by side, each begins among the first pages. In a chain, the last has another number."""
    ogg.seek(0)
    head = ogg.read(_LARGEST_OGG_PAGE)
    ogg.seek(max(0, ogg.seek(0, os.SEEK_END) - _LARGEST_OGG_PAGE))
    numbers = re.findall(rb"OggS\0[\0-\7].{8}(.{4})", head + ogg.read(), re.S)
    return len(set(numbers)) > 1


def _has_last_ogg_page(tail: bytes) -> bool:
    for page in re.finditer(rb"OggS\0[\4-\7].{20}(.)", tail, re.S):
        body = page.end() + page[1][0]
        if body + sum(tail[page.end() : body]) <= len(tail):
            return True
    return False
