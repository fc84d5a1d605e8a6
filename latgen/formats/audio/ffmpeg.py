"""Audio that only ffmpeg reads. Its samples follow the container's clock, as a player's do."""

import json
import os
import re
import shutil
import struct
import subprocess
import tempfile
import threading
from collections.abc import Generator, Iterable
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

from latgen.errors import InputError, StrPath

# (Sample rate, float32 [frames, channels])
Blocks = Generator[tuple[int, np.ndarray], None, None]

BLOCK_FRAMES = 1 << 19
_AU_HEADER = struct.Struct(">4s5I")
# Only local files: a playlist must not make ffmpeg fetch anything.
_COMMON_FLAGS = ("-v", "error", "-protocol_whitelist", "file")
# Silence goes where timestamps jump ahead. A smaller jump is jitter, until such jumps add up.
_FILL_GAPS = "aresample=async=1:min_hard_comp=0.05"
_OUTPUT = ("-c:a", "pcm_f32be", "-f", "au", "-")
_LATEST_START_HOURS = 6


def ffmpeg_blocks(path: Path, start: float, track: int = 0) -> Blocks:
    """A sound track from `start` seconds on. It is silent before its sound begins."""
    program, name = shutil.which("ffmpeg"), f"file:{path.resolve()}"
    if not program:
        cause = "is not WAV, FLAC, Ogg, Opus or MP3 audio; with ffmpeg installed, more can be read"
        raise InputError(cause, path)
    # ffmpeg can pad the start itself, but not in MPEG streams, and it pads again wherever the
    # number of channels changes. So that is left to it only after a seek, or without ffprobe.
    delay = None if start else _delay(name, track)
    if delay and delay > 3600 * _LATEST_START_HOURS:
        raise InputError(f"has sound that starts over {_LATEST_START_HOURS} hours late", path)
    command = [program, "-nostdin", "-xerror", *_COMMON_FLAGS]
    command += ["-ss", str(start)] if start else []
    command += ["-i", name, "-map", f"0:a:{track}"]
    command += ["-af", f"{_FILL_GAPS}:first_pts=0" if delay is None else _FILL_GAPS]
    with tempfile.TemporaryFile() as log:
        with subprocess.Popen([*command, *_OUTPUT], stdout=subprocess.PIPE, stderr=log) as process:
            yield from _output_blocks(process.stdout, delay or 0.0, is_live=False)
        _check_log(log, process.returncode, name, path)


def piped_blocks(program: str, data: Iterable[bytes], name: str) -> Blocks:
    """The first sound track of a container's bytes, as they come. `program` is ffmpeg."""
    command = [program, "-v", "error", "-protocol_whitelist", "pipe", "-analyzeduration", "500000"]
    command += ["-i", "pipe:0", "-map", "0:a:0", "-af", _FILL_GAPS, "-flush_packets", "1", *_OUTPUT]
    source, sink = os.pipe()

    def pass_on() -> None:
        with suppress(OSError, ValueError), open(sink, "wb") as pipe:  # ffmpeg may stop first
            for part in data:
                pipe.write(part)
                pipe.flush()

    with tempfile.TemporaryFile() as log:
        with subprocess.Popen(command, stdin=source, stdout=subprocess.PIPE, stderr=log) as process:
            os.close(source)
            threading.Thread(target=pass_on, daemon=True).start()
            try:
                yield from _output_blocks(process.stdout, 0.0, is_live=True)
            except BaseException:
                process.kill()  # or it would wait for more input
                raise
        _check_log(log, process.returncode, "pipe:0", name)


def track_channels(path: Path) -> list[int]:
    """How many channels each sound track has. It is empty if ffprobe cannot tell."""
    found = _probe(f"file:{path.resolve()}", "a", "stream=channels")
    return [int(stream.get("channels", 1)) for stream in found.get("streams", [])]


def _output_blocks(output: Any, delay: float, is_live: bool) -> Blocks:
    """Reads what `_OUTPUT` makes ffmpeg write. A live stream's blocks are as large as they come."""
    if len(header := output.read(_AU_HEADER.size)) < _AU_HEADER.size:
        return
    _, data_start, _, _, rate, channels = _AU_HEADER.unpack(header)
    output.read(data_start - _AU_HEADER.size)
    for left in range(round(delay * rate), 0, -BLOCK_FRAMES):
        yield rate, np.zeros((min(left, BLOCK_FRAMES), channels), np.float32)
    read, frame_bytes = output.read1 if is_live else output.read, 4 * channels
    while data := read(frame_bytes * BLOCK_FRAMES):
        data += output.read(-len(data) % frame_bytes)
        samples = np.frombuffer(data, ">f4", len(data) // frame_bytes * channels)
        yield rate, samples.astype(np.float32).reshape(-1, channels)


def _check_log(log: IO[bytes], status: int, url: str, name: StrPath) -> None:
    log.seek(0)
    complaint = log.readline().decode(errors="replace").strip()
    if "matches no streams" in complaint:
        raise InputError("has no sound track", name)
    if status or complaint:
        reason = re.sub(r"^\[.*?\] ", "", complaint.replace(f"{url}: ", ""))
        raise InputError(f"is not audio, or is cut off or damaged; ffmpeg says: {reason}", name)


def _probe(url: str, streams: str, entries: str, *flags: str) -> dict[str, Any]:
    """What ffprobe says. It is empty if there is no ffprobe, or it cannot read the file."""
    program = shutil.which("ffprobe")
    if not program:
        return {}
    command = [program, *_COMMON_FLAGS, "-select_streams", streams, "-show_entries", entries]
    done = subprocess.run(
        [*command, *flags, "-of", "json", url], stdin=subprocess.DEVNULL, capture_output=True
    )
    try:
        return dict(json.loads(done.stdout))
    except ValueError:
        return {}


def _delay(url: str, track: int) -> float | None:
    """The seconds from the container's start to a track's first sound, if ffprobe can tell."""
    entries = "format=start_time:stream=start_time:packet=pts_time"
    found = _probe(url, f"a:{track}", entries, "-read_intervals", "%+#1")
    try:
        # The header's time allows for an encoder's delay, but is a guess if the sound starts late.
        first = max(
            float(found["streams"][0]["start_time"]), float(found["packets"][0]["pts_time"])
        )
        return max(first - float(found["format"]["start_time"]), 0.0)
    except (ValueError, LookupError):
        return None
