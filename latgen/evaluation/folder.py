"""An evaluation's folder. Each batch's results are one file, which appears whole or not at all."""

import json
import logging
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from latgen import storage
from latgen.atomic import remove_unfinished, write_text
from latgen.errors import InputError, examples
from latgen.evaluation.config import EvaluationConfig
from latgen.evaluation.labelled_speech import Utterance
from latgen.evaluation.recordings import changed_utterances, stamp_recordings
from latgen.formats.text.settings import load_json
from latgen.inputs import is_input, keeps_state_in
from latgen.loading.bundle import bundle_named
from latgen.storage import file_checksum

_log = logging.getLogger(__name__)

FORMAT_VERSION = 1
_FREE_TO_CHANGE = ("output", "device")
# The checksums of the first release's shipped bundle. Its config, which is the first, has had its
# calibration refitted since.
_FIRST_SHIPPED = [
    1844415204,
    3340235304,
    1590155879,
    993374193,
    340657312,
    1014193171,
    3955006924,
    2665184665,
]


class Batch(NamedTuple):
    """The IDs of some of a set's utterances, and of those among them that the report shows."""

    set: str
    ids: list[str]
    shown: list[str]


class EvaluationFolder:
    def __init__(self, path: Path) -> None:
        self.path, self._plan = path, path / "evaluation.json"
        keeps_state_in(path)

    def open(self, config: EvaluationConfig, sets: Mapping[str, list[Utterance]]) -> None:
        """Begin a run, or check that the one here is the same. Batches whose audio has changed
        lose their results. For one process only."""
        inputs = _inputs(config, sets)
        if self._plan.exists():
            before = self._read(self._plan, "inputs")
            changed = [
                name
                for name, x in inputs.items()
                if name in before and before[name] != x and _as_shipped_now(before[name]) != x
            ]
            if changed:
                cause = (
                    f"holds a run with other settings or files ({', '.join(changed)}); choose a"
                    " new output"
                )
                raise InputError(cause, self.path)
            remove_unfinished(self.path)
            self._forget_changed(sets)
            return
        if self.path.exists() and any(x.name[0] != "." for x in self.path.iterdir()):
            raise InputError(
                "is not empty, and holds no evaluation; choose a new output", self.path
            )
        self.path.mkdir(parents=True, exist_ok=True)
        content = {
            "version": FORMAT_VERSION,
            "inputs": inputs,
            "batches": _plan_batches(config, sets),
            "recordings": stamp_recordings(sets, {}),
        }
        write_text(self._plan, json.dumps(content) + "\n")

    def _forget_changed(self, sets: Mapping[str, list[Utterance]]) -> None:
        content = load_json(self._plan)
        earlier = content.get("recordings", {})
        if not earlier:
            _log.info("this run did not note its recordings, so they are taken to be unchanged")
        now = stamp_recordings(sets, earlier)
        if changed := set(changed_utterances(earlier, now)):
            origins = dict.fromkeys(
                x.source.origin
                for name, own in sets.items()
                for x in own
                if (name, x.source.id) in changed
            )
            _log.warning(f"audio that has changed is recognized again: {examples(list(origins))}")
        for number, batch in enumerate(self.batches()):
            if any((batch.set, name) in changed for name in batch.ids):
                self.file_of(number).unlink(missing_ok=True)
                self.file_of(number, ".lat").unlink(missing_ok=True)
        if now != earlier:  # only now, so that a kill leaves no old result under a new stamp
            write_text(self._plan, json.dumps(content | {"recordings": now}) + "\n")

    def write_config(self, resolved: EvaluationConfig) -> None:
        path = self.path / "config.yaml"
        if not is_input(path):  # a run may be resumed from its own copy
            write_text(path, yaml.safe_dump(asdict(resolved), sort_keys=False, allow_unicode=True))

    def batches(self) -> list[Batch]:
        if not self._plan.exists():
            raise InputError("is not here; every node must see the same output folder", self._plan)
        return [Batch(*batch) for batch in self._read(self._plan, "batches")]

    def file_of(self, number: int, suffix: str = ".json") -> Path:
        return self.path / "batches" / f"{number:06}{suffix}"

    def write_results(
        self, number: int, utterances: dict[str, dict], seconds: Mapping[str, float]
    ) -> None:
        content = {
            "version": FORMAT_VERSION,
            "results": {"utterances": utterances, "seconds": seconds},
        }
        write_text(self.file_of(number), json.dumps(content, ensure_ascii=False) + "\n")

    def results(self) -> Iterator[tuple[Batch, dict[str, Any]]]:
        for number, batch in enumerate(self.batches()):
            yield batch, self._read(self.file_of(number), "results")

    def _read(self, path: Path, part: str) -> Any:
        content = load_json(path)
        if (
            not isinstance(content, dict)
            or not isinstance(content.get("version"), int)
            or part not in content
        ):
            raise InputError(
                "is not a file of an evaluation; delete it to have it made again", path
            )
        storage.check_version("evaluation", content["version"], FORMAT_VERSION, path)
        return content[part]


def _inputs(config: EvaluationConfig, sets: Mapping[str, list[Utterance]]) -> dict[str, Any]:
    """All that the results depend on, by the name to give it if it changes."""
    inputs: dict[str, Any] = {}
    for name, value in asdict(config).items():
        if name not in (*_FREE_TO_CHANGE, "sets"):
            inputs |= (
                {f"{name}.{key}": x for key, x in value.items()}
                if isinstance(value, dict)
                else {name: value}
            )
    # Only the report depends on these, and that is always made anew.
    del inputs["scoring.normalize"], inputs["scoring.normalize_english"]
    first = config.first_pass
    inputs["the model's files"] = _stamps(config.model or "default")
    inputs["the LMs', lexicon's or hotwords' files"] = [
        _stamps(x) for x in (first.lm, first.lexicon, first.hotwords, *config.rescoring.lms) if x
    ]
    inputs["the texts' or pronunciations' files"] = [
        _stamps(x) for x in (*first.texts, first.pronunciations) if x
    ]
    inputs["sets"] = {
        name: zlib.crc32(json.dumps([(x.source.id, x.speaker, x.fields) for x in own]).encode())
        for name, own in sets.items()
    }
    return json.loads(json.dumps(inputs))


def _stamps(name: str) -> list[int | None]:
    path = bundle_named(name) or Path(name)
    files = (
        [*sorted(path.iterdir()), *sorted(path.glob("acoustic/**/*"))] if path.is_dir() else [path]
    )
    return [file_checksum(file) for file in files if file.is_file() and file.suffix != ".md"]


def _as_shipped_now(stamps: Any) -> Any:
    """A run that began with an earlier release's shipped bundle goes on with this one's, as long as
    it has the same models. `stamps` are one model's checksums, or a list of several models'."""
    if stamps == _FIRST_SHIPPED and set(_FIRST_SHIPPED[1:]) <= set(now := _stamps("default")):
        _log.info("an earlier latgen began this run, and its batches keep their confidences")
        return now
    return [_as_shipped_now(x) for x in stamps] if isinstance(stamps, list) else stamps


def _plan_batches(config: EvaluationConfig, sets: Mapping[str, list[Utterance]]) -> list[Batch]:
    """Utterances of like length, longest first.

    The number of processes has no say in it, so that it cannot change a hypothesis.
    """
    everyone = [(name, x.source.id) for name, own in sets.items() for x in own]
    count = min(config.scoring.shown, len(everyone))
    shown, batches = {everyone[i * len(everyone) // count] for i in range(count)}, list[Batch]()
    for name, own in sets.items():
        seconds_left = 0.0
        for utterance in sorted(own, key=lambda x: -x.seconds):
            if utterance.seconds >= seconds_left:
                batches.append(Batch(name, [], []))
                seconds_left = config.batch_seconds
            seconds_left -= utterance.seconds
            batches[-1].ids.append(utterance.source.id)
            if (name, utterance.source.id) in shown:
                batches[-1].shown.append(utterance.source.id)
    return batches
