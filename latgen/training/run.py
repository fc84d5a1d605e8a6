"""A training run's folder: its checkpoint, its curves, and how far it has come."""

import json
import random
import time
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import torch

from latgen.atomic import write_text
from latgen.errors import InputError
from latgen.inputs import keeps_state_in
from latgen.training import checkpoint
from latgen.training.checkpoint import Checkpoint, Position
from latgen.training.config import ADJUSTABLE
from latgen.training.learner import Learner, Objective
from latgen.training.processes import rank_and_ranks

CURVES_NAME = "curves.jsonl"
_STEPS_PER_LOG = 50

OnStep = Callable[[float], object]  # is told the share of the run that is done


def seed_all(*parts: int) -> None:
    """Randomness follows from the step alone, so a resumed run repeats an unbroken one."""
    random.seed(repr(parts))
    torch.manual_seed(random.getrandbits(63))


def _step_of(line: str, path: Path) -> int:
    try:
        return int(json.loads(line)["step"])
    except (ValueError, LookupError, TypeError):
        cause = "is not the curves of a latgen run; use a new folder"
        raise InputError(cause, path, is_output=True) from None


class Run:
    """Goes on from the checkpoint in `folder` if there is one, unless `settings` have changed."""

    def __init__(self, learner: Learner, settings: Mapping[str, Any], folder: Path) -> None:
        self.learner, self.folder, self._settings = learner, folder, settings
        self.rank, self.ranks = rank_and_ranks()
        self.position = Position()
        self._path = folder / checkpoint.FILE_NAME
        keeps_state_in(folder)
        folder.mkdir(parents=True, exist_ok=True)
        if self._path.exists():
            saved = Checkpoint.load(self._path)
            self._check_unchanged(saved.settings)
            self.learner.restore(saved.parts, saved.scaler)
            self.position = saved.position
        self._forget_unsaved_curves()
        self._saved_at = time.monotonic()

    @property
    def is_done(self) -> bool:
        return self.position.epoch >= self.learner.config.epochs

    def take_steps(self, objectives: Iterable[Objective], batches: int, on_step: OnStep) -> None:
        """Learn from what is left of an epoch of so many `batches`."""
        config, position = self.learner.config, self.position
        recent, clock = [], time.monotonic()
        for objective in objectives:
            progress = (position.epoch + position.batch / batches) / config.epochs
            seed_all(config.seed << 32, position.step, self.rank)
            recent.append(self.learner.step(objective, position.step, progress))
            position.batch, position.step = position.batch + 1, position.step + 1
            position.seconds -= clock - (clock := time.monotonic())
            if position.step % _STEPS_PER_LOG == 0 or position.batch == batches:
                self._record({key: sum(x[key] for x in recent) / len(recent) for key in recent[0]})
                recent = []
            if clock - self._saved_at > 60 * config.checkpoint_minutes:
                self._save()
            on_step(progress)

    def end_epoch(self, measured: Mapping[str, float]) -> None:
        self.position.epoch, self.position.batch = self.position.epoch + 1, 0
        self._record(measured)
        self._save()

    def _record(self, values: Mapping[str, float]) -> None:
        if self.rank == 0:
            with open(self.folder / CURVES_NAME, "a") as curves:
                print(json.dumps({**vars(self.position), **values}), file=curves)

    def _forget_unsaved_curves(self) -> None:
        """Drop what was logged after the checkpoint, since those steps will be taken again."""
        path = self.folder / CURVES_NAME
        if self.rank == 0 and path.exists():
            whole = path.read_text(errors="replace").splitlines(True)
            if whole and whole[-1].startswith("{") and not whole[-1].endswith("\n"):
                whole.pop()  # a kill cut it off
            steps = [_step_of(line, path) for line in whole]
            kept = [x for x, step in zip(whole, steps, strict=True) if step <= self.position.step]
            write_text(path, "".join(kept))

    def _save(self) -> None:
        self._saved_at = time.monotonic()
        if self.rank == 0:
            scaler = self.learner.scaler.state_dict()
            Checkpoint(self._settings, self.position, scaler, self.learner.parts()).save(self._path)

    def _check_unchanged(self, saved: Mapping[str, Any]) -> None:
        for section, now in self._settings.items():
            changed = [section] if saved.get(section) != now else []
            if isinstance(now, dict) and section in saved:
                before = {key: x for key, x in saved[section].items() if key not in ADJUSTABLE}
                changed = [f"{section}.{key}" for key in before if before[key] != now.get(key)]
            if changed:
                cause = (
                    f"was trained with other {', '.join(changed)}; restore that or use a new folder"
                )
                raise InputError(cause, self._path)
