"""Speech with its transcripts, from manifests, Kaldi data folders and folders of audio."""

import json
import os
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import soundfile
from torch import Tensor

from latgen.errors import InputError, examples, first_line
from latgen.formats.audio import manifests
from latgen.formats.audio.commands import Excerpt, excerpt_of
from latgen.formats.audio.files import read_audio
from latgen.formats.audio.sources import Source, audio_files, list_sources
from latgen.formats.text.documents import read_document
from latgen.formats.text.listings import find_namesakes, read_listing, table_in
from latgen.formats.text.reading import (
    as_id,
    named_file,
    read_lines,
    read_text,
    split_fields,
)
from latgen.formats.text.transcripts import Segment, read_segments, read_transcripts
from latgen.metrics.normalization import bare_words

_ROUNDING_SECONDS = 0.1  # a duration this near to a file's own means the whole file
_BYTES_PER_SECOND = 16_000  # a guess, for a file whose header does not say
_NO_SPEAKER = "-"


class Utterance(NamedTuple):
    """Its audio comes from `files`, and `part` says which channels and times of them.

    `fields` are its transcript as it stands, parted only at ASCII spaces. Every release knows a
    set by those when it resumes a run, however it reads `words` from them.
    """

    source: Source
    seconds: float
    speaker: str
    words: list[str]
    files: tuple[Path, ...] = ()
    part: str = ""
    fields: Sequence[str] = ()


def read_set(path: Path) -> list[Utterance]:
    """Only headers are read. A recording that is missing or bad fails when it is loaded."""
    utterances = [
        x._replace(words=" ".join(x.words).split(), fields=x.fields or x.words) for x in _read(path)
    ]
    if not utterances:
        raise InputError("has no utterances", path)
    seen: set[str] = set()
    for utterance in utterances:
        if utterance.source.id in seen:
            raise InputError(f"has the ID {utterance.source.id!r} twice", path)
        seen.add(utterance.source.id)
    return utterances


def _read(path: Path) -> Iterator[Utterance]:
    if path.is_dir():
        if (path / "clips").is_dir() and (path / "test.tsv").exists():
            raise InputError("is Common Voice's; name one of its tables, such as test.tsv", path)
        return _from_kaldi(path) if (path / "wav.scp").exists() else _from_folder(path)
    first = next((text for _, text in read_lines(path) if text.strip()), "")
    if manifests.is_nemo_manifest(first):
        return _from_entries(manifests.read_nemo_manifest(path))
    if manifests.is_common_voice_table(first):
        # Its sentences are prose, and their punctuation is not spoken.
        entries = manifests.read_common_voice_table(path)
        return _from_entries(x._replace(text=" ".join(bare_words(x.text))) for x in entries)
    if path.suffix.lower() in (".csv", ".tsv") or path == table_in(path.parent):
        return _from_table(path)
    return _from_lhotse(path)


def _utterance(name: str, excerpt: Excerpt, speaker: str, words: list[str]) -> Utterance:
    file, start, end = Path(excerpt.file), excerpt.start, excerpt.end
    load = partial(read_audio, file, start=start, end=end, channels=excerpt.channels)
    seconds = max((_seconds(file) if end is None else end) - start, 0.0)
    part = f"{excerpt.channels} {start} {end}"
    return Utterance(Source(name, str(file), load), seconds, speaker, words, (file,), part)


def _refuse(cause: str, place: object, sample_rate: int) -> Tensor:
    raise InputError(cause, str(place))


def _failing(name: str, cause: str, place: object) -> Source:
    return Source(as_id(name), str(place), partial(_refuse, cause, place))


def _seconds(file: Path) -> float:
    try:
        return float(min(soundfile.info(file).duration, file.stat().st_size))
    except (RuntimeError, TypeError):
        return file.stat().st_size / _BYTES_PER_SECOND if os.path.exists(file) else 0.0


def _speakers(folder: Path) -> dict[str, str]:
    listed = read_segments(folder / "utt2spk") if (folder / "utt2spk").exists() else {}
    return {name: speaker for name, (speaker, _, _) in listed.items()}


def _from_folder(folder: Path) -> Iterator[Utterance]:
    """Transcripts are in `*.trans.txt` or `text`, beside each recording in a file of its name, or
    in a table such as `metadata.csv`."""
    texts: dict[str, list[str]] = {}
    for listing in sorted([*folder.rglob("*.trans.txt"), *folder.rglob("text")]):
        texts |= read_listing(listing) if listing.is_file() else {}
    speakers, lacking, files = _speakers(folder), [], audio_files(folder)
    table, read_table = table_in(folder), cache(read_listing)
    for file, own in zip(files, find_namesakes(files), strict=True):
        name, fields = as_id(file.stem), []
        if name in texts:
            words = texts.pop(name)
        elif own:
            words, fields = read_document(own).words(), _fields_in(own)
        elif table and name in read_table(table):
            words = read_table(table)[name]
        else:
            lacking.append(str(file))
            continue
        speaker = speakers.get(name, _subfolder(file, folder))
        yield _utterance(name, Excerpt(str(file)), speaker, words)._replace(fields=fields)
    if lacking:
        raise InputError(
            f"has no transcript for {len(lacking):,} recordings ({examples(lacking)})", folder
        )
    for name, words in texts.items():
        yield Utterance(
            _failing(name, f"has no audio for {name}", folder),
            0.0,
            speakers.get(name, _NO_SPEAKER),
            words,
        )


def _fields_in(file: Path) -> list[str]:
    return split_fields(read_text(file)) if file.suffix in (".txt", ".lab") else []


def _subfolder(file: Path, folder: Path) -> str:
    below = file.relative_to(folder).parts
    return below[0] if below[1:] else _NO_SPEAKER


def _from_table(path: Path) -> Iterator[Utterance]:
    """The recordings that it lists, in its folder or below."""
    folder = path.parent
    files: dict[str, list[Path]] = {}
    for file in audio_files(folder):
        files.setdefault(as_id(file.stem), []).append(file)
    for name, words in read_listing(path).items():
        if len(own := files.get(name, [])) == 1:
            yield _utterance(name, Excerpt(str(own[0])), _NO_SPEAKER, words)
        else:
            cause = f"has {len(own) or 'no'} recordings named {name}"
            yield Utterance(_failing(name, cause, folder), 0.0, _NO_SPEAKER, words)


def _from_kaldi(folder: Path) -> Iterator[Utterance]:
    scp, files = folder / "wav.scp", {}
    for _, line in read_lines(scp):
        if fields := line.split(None, 1):
            files[fields[0]] = fields[-1].strip()
    listing = folder / "segments"
    segments = read_segments(listing, needs_times=True) if listing.exists() else {}
    speakers = _speakers(folder)
    for name, words in read_transcripts(folder / "text").items():
        recording, start, end = segments.get(name, Segment(name))
        speaker = speakers.get(name, _NO_SPEAKER)
        try:
            excerpt = _listed_excerpt(files, recording)
            excerpt = excerpt._replace(file=str(named_file(excerpt.file, folder))).part(start, end)
        except InputError as error:
            yield Utterance(_failing(name, error.cause, scp), 0.0, speaker, words)
        else:
            yield _utterance(name, excerpt, speaker, words)


def _listed_excerpt(entries: dict[str, str], recording: str) -> Excerpt:
    if recording not in entries:
        raise InputError(f"has no line for {recording}")
    try:
        return excerpt_of(entries[recording])
    except InputError as error:
        cause = f"{recording} is a command, which latgen never runs, and {error.cause}"
        raise InputError(cause) from None


def _from_entries(entries: Iterable[manifests.Entry]) -> Iterator[Utterance]:
    """An ID is the file's stem. Where that comes again, it gets a number."""
    listed = list(entries)
    stems, counts = {as_id(x.file.stem) for x in listed}, Counter[str]()
    for file, text, speaker, offset, duration in listed:
        name = stem = as_id(file.stem)
        counts[stem] += 1
        while counts[stem] > 1 and (name := f"{stem}-{counts[stem]}") in stems:
            counts[stem] += 1
        excerpt = Excerpt(str(file), start=offset or 0.0)
        if duration and (offset or duration < _seconds(file) - _ROUNDING_SECONDS):
            excerpt = excerpt.part(0.0, duration)
        yield _utterance(name, excerpt, as_id(speaker or _NO_SPEAKER), split_fields(text))


def _from_lhotse(path: Path) -> Iterator[Utterance]:
    """Of cuts, or of recordings with the supervisions' manifest beside it."""
    path.stat()
    try:
        import lhotse
    except ImportError:
        cause = "is not NeMo's or Common Voice's, and reading lhotse's manifests needs lhotse"
        raise InputError(f"{cause}; install latgen[train]", path) from None
    try:
        cuts: Any = lhotse.load_manifest(path.resolve())
        if isinstance(cuts, lhotse.RecordingSet):
            beside = path.resolve().with_name(path.name.replace("recordings", "supervisions"))
            cuts = lhotse.CutSet.from_manifests(cuts, lhotse.load_manifest(beside))
            cuts = cuts.trim_to_supervisions(keep_overlapping=False)
        cuts = [(cut, sorted(cut.supervisions, key=lambda x: x.start)) for cut in cuts]
    except Exception as error:  # lhotse lets any parser's error through
        raise InputError(
            "is not a lhotse manifest of cuts or recordings, a NeMo manifest or a Common Voice"
            f" table: {first_line(error)}",
            path,
        ) from None
    for cut, parts in cuts:
        if all(part.text is None for part in parts):
            raise InputError(f"cut {cut.id} has no transcript", path)
        (source,) = list_sources(cut, None)
        described = cut.to_dict()
        if _runs_or_fetches(described):
            source = _failing(
                cut.id, f"cut {cut.id} comes from a command or a URL, which latgen never uses", path
            )
        words = split_fields(" ".join(part.text or "" for part in parts))
        speaker, files = parts[0].speaker or _NO_SPEAKER, tuple(_files_in(described))
        settings = zlib.crc32(json.dumps(_without_places(described), default=str).encode())
        yield Utterance(source, cut.duration, speaker, words, files, str(settings))


def _files_in(entry: Any) -> Iterator[Path]:
    if isinstance(entry, dict) and entry.get("type") == "file":
        yield Path(entry["source"])
    elif isinstance(entry, dict | list):
        for inner in entry.values() if isinstance(entry, dict) else entry:
            yield from _files_in(inner)


def _without_places(entry: Any) -> Any:
    """A cut's description without its files' names, and without IDs, which may be random."""
    if isinstance(entry, dict):
        is_file = entry.get("type") == "file"
        left_out = ("id", "source") if is_file else ("id",)
        return {key: _without_places(x) for key, x in entry.items() if key not in left_out}
    return list(map(_without_places, entry)) if isinstance(entry, list) else entry


def _runs_or_fetches(entry: Any) -> bool:
    if isinstance(entry, dict):
        return entry.get("type") in ("command", "url") or any(map(_runs_or_fetches, entry.values()))
    return isinstance(entry, list) and any(map(_runs_or_fetches, entry))
