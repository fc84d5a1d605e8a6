"""Folders that latgen writes as a whole, and into which users also put files of their own.

Such a folder holds a list of the files that latgen wrote, with their checksums. Only those are ever
replaced or removed, and only while they are as they were written.
"""

import json
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from latgen.atomic import check_not_input, unfinished, write_text
from latgen.errors import InputError, StrPath, naming_failed_writes
from latgen.storage import check_version, file_checksum

FILE_LIST = ".latgen-files.json"
_VERSION = 1

_Checksums = dict[str, list[int | None]]  # by the path within the folder


def has_file_list(folder: Path) -> bool:
    return (folder / FILE_LIST).is_file()


@contextmanager
def atomic_folder(
    path: StrPath, *, last: str | None = None, written_before: Collection[str] = ()
) -> Iterator[Path]:
    """Yields an empty folder. If the block ends without an error, its files take the place of those
    that latgen wrote at `path` before.

    The file `last` is absent while the others are exchanged, so that no reader takes a mixture for
    a whole. `written_before` names latgen's files in a folder that has no list.
    """
    check_not_input(path)
    target = Path(path).resolve()
    # The new files are made on the folder's own disk, which its parent may not be on.
    beside = target / target.name if target.is_dir() else target
    with unfinished(beside) as fresh, naming_failed_writes(path, fresh):
        fresh.mkdir(parents=True)
        yield fresh
        new = {name: [file_checksum(fresh / name)] for name in _files_in(fresh)}
        if not target.is_dir():
            _write_list(fresh, new)
            fresh.rename(target)
            return
        old = _read_list(target)
        for name in written_before:
            if (target / name).is_file():
                old[name] = [file_checksum(target / name)]
        _exchange(target, fresh, old, new, last)


def _exchange(
    target: Path, fresh: Path, old: _Checksums, new: _Checksums, last: str | None
) -> None:
    either = {name: old.get(name, []) + new.get(name, []) for name in old | new}
    for name, checksums in either.items():
        _check_is_ours(target, name, checksums)
    _write_list(target, either)  # so that a kill leaves no file of ours unlisted
    for name in [*([last] if last in new else []), *(old.keys() - new.keys())]:
        (target / name).unlink(missing_ok=True)
        with suppress(OSError):  # it fails at the first folder that is not empty
            for folder in Path(name).parents[:-1]:
                (target / folder).rmdir()
    for name in sorted(new, key=lambda name: name == last):
        (target / name).parent.mkdir(parents=True, exist_ok=True)
        (fresh / name).replace(target / name)
    _write_list(target, new)


def _check_is_ours(folder: Path, name: str, checksums: list[int | None]) -> None:
    """That the file is missing, or has one of the checksums. A link is never latgen's."""
    file = folder / name
    check_not_input(file)
    parents = [folder / parent for parent in Path(name).parents[:-1]]
    strangers = [x for x in parents if x.is_symlink() or x.is_file()]
    if (
        file.is_symlink()
        or file.is_dir()
        or (file.exists() and file_checksum(file) not in checksums)
    ):
        strangers.append(file)
    if strangers:
        cause = "is not as latgen wrote it, and would be lost; move it away, or choose a new folder"
        raise InputError(cause, strangers[0], is_output=True)


def _files_in(folder: Path) -> list[str]:
    return sorted(x.relative_to(folder).as_posix() for x in folder.rglob("*") if x.is_file())


def _write_list(folder: Path, files: _Checksums) -> None:
    write_text(folder / FILE_LIST, json.dumps({"latgen_files": _VERSION, "files": files}) + "\n")


def _read_list(folder: Path) -> _Checksums:
    path = folder / FILE_LIST
    if not path.exists():
        return {}
    try:
        content = json.loads(path.read_bytes())
        version = int(content["latgen_files"])
        files = {name: list(checksums) for name, checksums in content["files"].items()}
    except (ValueError, LookupError, TypeError, AttributeError):
        raise InputError("is damaged; choose a new folder", path, is_output=True) from None
    check_version("file list", version, _VERSION, path)
    if any(Path(name).anchor or ".." in Path(name).parts for name in files):
        raise InputError("names a file outside its folder", path, is_output=True)
    return files
