"""Remembers which stages of a run are done, and with which inputs."""

import json
import logging
import zlib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from latgen import storage
from latgen.atomic import write_text
from latgen.errors import InputError
from latgen.formats.text.settings import load_json
from latgen.inputs import keeps_state_in

_log = logging.getLogger(__name__)

FORMAT_VERSION = 1


class Ledger:
    """`run.json` in a run's folder: a mark for each finished stage, made from its inputs.

    Files that have the names of a run's `outputs` before it has begun are the user's own.
    """

    def __init__(self, folder: Path, outputs: Iterable[str] = ()) -> None:
        keeps_state_in(folder)
        self._path = folder / "run.json"
        self.marks: dict[str, str] = {}
        if self._path.exists():
            content = load_json(self._path)
            try:
                version, self.marks = int(content["version"]), dict(content["stages"])
            except (ValueError, KeyError, TypeError):
                raise InputError("is not the record of a latgen run", self._path) from None
            storage.check_version("run", version, FORMAT_VERSION, self._path)
        elif taken := [folder / name for name in outputs if (folder / name).exists()]:
            raise InputError("would be overwritten; use a new folder", taken[0], is_output=True)

    def mark_of(self, settings: Any, needs: tuple[str, ...]) -> str:
        inputs = json.dumps([settings, [self.marks[name] for name in needs]], default=str)
        return f"{zlib.crc32(inputs.encode()):08x}"

    def run(self, name: str, work: Callable[[], object], mark: str) -> None:
        if self.marks.get(name) == mark:
            _log.info(f"stage {name} is done already")
            return
        _log.info(f"stage {name}")
        self.record(name, None)  # its old outputs are about to change
        work()
        self.record(name, mark)

    def record(self, name: str, mark: str | None) -> None:
        self.marks.pop(name, None)
        self.marks |= {name: mark} if mark else {}
        content = {"version": FORMAT_VERSION, "stages": self.marks}
        write_text(self._path, json.dumps(content, indent=1) + "\n")
