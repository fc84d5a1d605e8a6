"""Files, folders, arrays and lhotse cuts, as named recordings."""

import logging
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
from torch import Tensor

from latgen.errors import InputError, StrPath, describe
from latgen.formats.audio.files import SUFFIXES, convert_array, read_audio
from latgen.formats.text.reading import as_id
from latgen.inputs import note_inputs

_log = logging.getLogger(__name__)


class Cut(Protocol):
    """What latgen needs of a lhotse cut."""

    @property
    def sampling_rate(self) -> int: ...

    def load_audio(self) -> Any: ...


class Source(NamedTuple):
    """`load(sample_rate)` gives the mono waveform. `origin` names it in messages."""

    id: str
    origin: str
    load: Callable[[int], Tensor]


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
        yield from (
            Source(as_id(file.stem), str(file), partial(read_audio, file)) for file in files
        )
        if not files:
            yield Source(as_id(path.name), str(path), partial(_refuse_folder, path))
    elif isinstance(audio, np.ndarray | Tensor):
        if sample_rate is None:
            raise InputError("an array needs its sample_rate")
        yield Source("audio", "audio", partial(convert_array, audio, sample_rate, name="audio"))
    elif hasattr(audio, "sampling_rate"):
        yield Source(as_id(audio.id), f"cut {audio.id}", partial(_load_cut, audio))
    elif isinstance(audio, Iterable) and not isinstance(audio, bytes):
        for item in audio:
            yield from _walk(item, sample_rate)
    else:
        raise InputError(
            f"audio must be a path, an array or a lhotse cut, not {type(audio).__name__}"
        )


def audio_files(folder: Path) -> list[Path]:
    found = (path for path in folder.rglob("*") if path.suffix.lower() in SUFFIXES)
    return sorted(path for path in found if not path.name.startswith(".") and not path.is_dir())


def _refuse_folder(folder: Path, sample_rate: int) -> Tensor:
    raise InputError("holds no audio files", folder)


def _load_cut(cut: Any, sample_rate: int) -> Tensor:
    try:
        samples = cut.load_audio()
    except Exception as error:  # lhotse lets any backend's error through
        raise InputError(f"cannot be read: {str(error).strip()[:200]}", f"cut {cut.id}") from None
    if samples is None:
        raise InputError("has no recording", f"cut {cut.id}")
    return convert_array(samples, cut.sampling_rate, sample_rate, f"cut {cut.id}")
