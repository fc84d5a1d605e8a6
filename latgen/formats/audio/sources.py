"""Files, folders, arrays and lhotse cuts, as named recordings."""

import logging
import os
import shutil
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np
from torch import Tensor

from latgen.errors import InputError, StrPath, describe, examples
from latgen.formats.audio.containers import looks_like_media
from latgen.formats.audio.files import SUFFIXES, by_channel, channels_of, convert_array, read_audio
from latgen.formats.text.reading import as_id
from latgen.inputs import note_inputs

_log = logging.getLogger(__name__)


Split = Literal["channels", "tracks"]

_SHARED_SUFFIXES = (".ts", ".mts")  # of videos, but also of programs


class Cut(Protocol):
    """What latgen needs of a lhotse cut."""

    @property
    def sampling_rate(self) -> int: ...

    def load_audio(self) -> Any: ...


class Source(NamedTuple):
    """`load(sample_rate)` gives the mono waveform. `origin` names it in messages. One of the
    `parts` of a recording has a `channel`, counted from 1."""

    id: str
    origin: str
    load: Callable[[int], Tensor]
    parts: Callable[[Split], list[Callable[[int], Tensor]]] | None = None
    channel: int | None = None


Recording = StrPath | np.ndarray | Tensor | Cut | Source


def is_single(audio: Any) -> bool:
    if isinstance(audio, str | os.PathLike):
        return not os.path.isdir(audio)
    # A lhotse set also has `load_audio`, but no rate of its own.
    return isinstance(audio, np.ndarray | Tensor) or hasattr(audio, "sampling_rate")


def list_sources(audio: Any, sample_rate: int | None) -> list[Source]:
    """One recording, or any nesting of folders and collections. No two get the same ID."""
    sources = list(_walk(audio, sample_rate))
    wanted = {source.id.casefold() for source in sources}  # IDs also name files
    taken: dict[str, int] = {}
    for i, source in enumerate(sources):
        if source.channel is not None:  # a recording's parts share the ID that it was given
            continue
        key = source.id.casefold()
        number = taken.get(key, 0) + 1
        while number > 1 and f"{key}-{number}" in wanted:
            number += 1
        taken[key] = number
        if number > 1:
            sources[i] = source._replace(id=f"{source.id}-{number}")
            if source.origin != source.id:
                _log.warning(
                    f"{source.origin} shares its name with another input; its ID is {sources[i].id}"
                )
    return sources


def split_sources(sources: Iterable[Source], split: Split | None) -> list[Source]:
    """A source for each channel, or for each track. Channels are counted on through the tracks."""
    if split is None:
        return list(sources)
    if split not in ("channels", "tracks"):
        raise InputError(f"split must be 'channels' or 'tracks', not {split!r}")
    return [part for source in sources for part in _parts_of(source, split)]


def _parts_of(source: Source, split: Split) -> list[Source]:
    loaders = []
    with suppress(InputError, OSError):  # loading it will tell what is wrong
        loaders = source.parts(split) if source.parts else []
    return [
        Source(source.id, source.origin, load, channel=channel)
        for channel, load in enumerate(loaders or [source.load], 1)
    ]


def _file_parts(path: Path, split: Split) -> list[Callable[[int], Tensor]]:
    counts = channels_of(path)
    if not counts and shutil.which("ffmpeg") and not shutil.which("ffprobe"):
        _log.warning(f"{path}: is not split, since that needs ffprobe")
    if split == "tracks":
        return [partial(read_audio, path, track=track) for track in range(len(counts))]
    return [
        partial(read_audio, path, channels=[channel], track=track)
        for track, count in enumerate(counts)
        for channel in range(count)
    ]


def _array_parts(audio: Any, rate: int, split: Split) -> list[Callable[[int], Tensor]]:
    if split == "tracks":
        return []
    channels = by_channel(audio, "audio").T
    return [partial(convert_array, channel, rate, name="audio") for channel in channels]


def _cut_parts(cut: Any, split: Split) -> list[Callable[[int], Tensor]]:
    count = getattr(cut, "num_channels", 1) if split == "channels" else 1
    return [partial(_load_cut, cut, channel=channel) for channel in range(count) if count > 1]


def one_recording(audio: Recording, sample_rate: int | None) -> Source:
    if not (isinstance(audio, Source) or is_single(audio)):
        raise InputError("audio must be one recording: a file, an array or a lhotse cut")
    return list_sources(audio, sample_rate)[0]


def load_ahead(
    sources: Iterable[Source], sample_rate: int, threads: int, ahead: int
) -> Iterator[tuple[Source, Tensor | InputError]]:
    """Each source's samples or its error, in order. Up to `ahead` more are loaded meanwhile."""

    def load(source: Source) -> tuple[Source, Tensor | InputError]:
        try:
            return source, source.load(sample_rate)
        except (InputError, OSError) as error:
            return source, InputError(describe(error))

    pool, loading = ThreadPoolExecutor(threads), deque[Future]()
    try:
        for source in sources:
            loading.append(pool.submit(load, source))
            if len(loading) > ahead:
                yield loading.popleft().result()
        while loading:
            yield loading.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def _walk(audio: Any, sample_rate: int | None) -> Iterator[Source]:
    if isinstance(audio, Source):
        yield audio
    elif isinstance(audio, str | os.PathLike):
        path = Path(audio)
        files = audio_files(path) if path.is_dir() else [path]
        note_inputs(*files)
        for file in files:
            load, parts = partial(read_audio, file), partial(_file_parts, file)
            yield Source(as_id(file.stem), str(file), load, parts)
        if not files:
            yield Source(as_id(path.name), str(path), partial(_refuse_folder, path))
    elif isinstance(audio, np.ndarray | Tensor):
        if sample_rate is None:
            raise InputError("an array needs its sample_rate")
        load = partial(convert_array, audio, sample_rate, name="audio")
        yield Source("audio", "audio", load, partial(_array_parts, audio, sample_rate))
    elif hasattr(audio, "sampling_rate"):
        load, parts = partial(_load_cut, audio), partial(_cut_parts, audio)
        yield Source(as_id(audio.id), f"cut {audio.id}", load, parts)
    elif isinstance(audio, Iterable) and not isinstance(audio, bytes):
        for item in audio:
            yield from _walk(item, sample_rate)
    else:
        raise InputError(
            f"audio must be a path, an array or a lhotse cut, not {type(audio).__name__}"
        )


def audio_files(folder: Path) -> list[Path]:
    """Those that are named as audio or video. Others that look like it get a warning."""
    taken: list[Path] = []
    left_out: list[Path] = []
    for path in sorted(folder.rglob("*")):
        if path.name.startswith(".") or path.is_dir():
            continue
        if path.suffix.lower() in SUFFIXES:
            taken.append(path)
        elif looks_like_media(path):
            (taken if path.suffix.lower() in _SHARED_SUFFIXES else left_out).append(path)
    if left_out:
        names = examples(str(path.relative_to(folder)) for path in left_out)
        _log.warning(
            f"{folder}: left out {len(left_out):,} with audio or video inside but an unusual name"
            f" ({names}); name such a file itself to have it read"
        )
    return taken


def _refuse_folder(folder: Path, sample_rate: int) -> Tensor:
    raise InputError("holds no audio files", folder)


def _load_cut(cut: Any, sample_rate: int, channel: int | None = None) -> Tensor:
    try:
        samples = cut.load_audio()
    except Exception as error:  # lhotse lets any backend's error through
        raise InputError(f"cannot be read: {str(error).strip()[:200]}", f"cut {cut.id}") from None
    if samples is None:
        raise InputError("has no recording", f"cut {cut.id}")
    if channel is not None:
        samples = samples[channel]
    return convert_array(samples, cut.sampling_rate, sample_rate, f"cut {cut.id}")
