"""The training loop: epochs, checkpoints, curves, and DDP under torchrun."""

import json
import logging
import time
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import kaldialign
import torch
from lhotse import CutSet
from torch import distributed

from latgen.acoustic.network import Network, NetworkConfig
from latgen.atomic import write_text
from latgen.errors import InputError
from latgen.graph import Tokens
from latgen.training import checkpoint, losses
from latgen.training.batches import Batcher, Targets, plan_epoch, seed_all
from latgen.training.checkpoint import Checkpoint, Position
from latgen.training.config import ADJUSTABLE, AugmentationConfig, TrainingConfig
from latgen.training.learner import Learner
from latgen.training.processes import rank_and_ranks

_log = logging.getLogger(__name__)

CURVES_NAME = "curves.jsonl"
_STEPS_PER_LOG = 50


@dataclass(frozen=True)
class AcousticConfig:
    network: NetworkConfig = NetworkConfig()
    training: TrainingConfig = TrainingConfig()
    augmentation: AugmentationConfig = AugmentationConfig()


class Trainer:
    """Trains in `folder`, going on from the checkpoint there if there is one."""

    def __init__(
        self, config: AcousticConfig, tokens: Tokens, folder: Path, device: torch.device
    ) -> None:
        self.config, self.tokens, self.folder = config, tokens, folder
        self.rank, self.ranks = rank_and_ranks()
        sections = {name: asdict(getattr(config, name)) for name in AcousticConfig.__annotations__}
        self._settings = {**sections, "tokens": list(tokens.names), "blank": tokens.blank}
        seed_all(config.training.seed)
        network = Network(config.network, len(tokens.names))
        self.learner = Learner(network, config.training, tokens.blank, device)
        self.position = Position()
        self._path = folder / checkpoint.FILE_NAME
        folder.mkdir(parents=True, exist_ok=True)
        if self._path.exists():
            saved = Checkpoint.load(self._path)
            self._check_unchanged(saved.settings)
            self.learner.restore(saved.parts, saved.scaler)
            self.position = saved.position
        self._forget_unsaved_curves()
        self._saved_at = time.monotonic()

    def run(
        self,
        train: tuple[CutSet, Targets],
        dev: tuple[CutSet, Targets],
        on_step: Callable[[float], object] = lambda progress: None,
    ) -> None:
        """`on_step` is told the share of the run that is done."""
        while self.position.epoch < self.config.training.epochs:
            self._train_epoch(*train, on_step)
            self.position.epoch, self.position.batch = self.position.epoch + 1, 0
            measured = self._evaluate(*dev)
            self._record(measured)
            self._save()
            if self.rank == 0:
                _log.info(
                    f"epoch {self.position.epoch}: dev loss {measured['dev_ctc']:.4f},"
                    f" token error rate {measured['dev_token_error_rate']:.2f}"
                )

    def _train_epoch(
        self, cuts: CutSet, targets: Targets, on_step: Callable[[float], object]
    ) -> None:
        config, position = self.config.training, self.position
        seed = config.seed << 32
        plan = plan_epoch(cuts, config.batch_seconds, seed + position.epoch, self.rank, self.ranks)
        views = 2 if config.consistency else 1
        loader = torch.utils.data.DataLoader(
            Batcher(targets, self.config.augmentation, views, self.rank),
            sampler=list(enumerate(plan[position.batch :], seed + position.step)),
            batch_size=None,
            num_workers=config.loader_workers,
        )
        recent, clock = [], time.monotonic()
        for batch in loader:
            progress = (position.epoch + position.batch / len(plan)) / config.epochs
            seed_all(seed, position.step, self.rank)
            recent.append(self.learner.step(batch, position.step, progress))
            position.batch, position.step = position.batch + 1, position.step + 1
            position.seconds -= clock - (clock := time.monotonic())
            if position.step % _STEPS_PER_LOG == 0 or position.batch == len(plan):
                self._record({key: sum(x[key] for x in recent) / len(recent) for key in recent[0]})
                recent = []
            if clock - self._saved_at > 60 * config.checkpoint_minutes:
                self._save()
            on_step(progress)

    def _evaluate(self, cuts: CutSet, targets: Targets) -> dict[str, float]:
        ordered, batcher = list(cuts.sort_by_duration())[self.rank :: self.ranks], Batcher(targets)
        totals = torch.zeros(4, dtype=torch.float64)
        while ordered:
            count = max(1, int(self.config.training.batch_seconds / ordered[0].duration))
            group, ordered = ordered[:count], ordered[count:]
            batch = batcher[0, group]
            scores, lengths = self.learner.score(batch)
            errors = 0
            for cut, row, length in zip(group, scores.argmax(2), lengths, strict=True):
                heard = [
                    x for x in row[:length].unique_consecutive().tolist() if x != self.tokens.blank
                ]
                said = targets[cut.id]
                errors += kaldialign.edit_distance(said, heard)["total"] if said else len(heard)
            loss = losses.ctc(scores, lengths, batch, self.tokens.blank)
            totals += torch.tensor([loss, lengths.sum(), errors, len(batch.targets)])
        if self.ranks > 1:
            totals = totals.to(self.learner.device)
            distributed.all_reduce(totals)
        total_loss, frames, total_errors, tokens = totals.tolist()
        return {
            "dev_ctc": total_loss / frames,
            "dev_token_error_rate": 100 * total_errors / max(tokens, 1),
        }

    def _record(self, values: Mapping[str, float]) -> None:
        if self.rank == 0:
            with open(self.folder / CURVES_NAME, "a") as curves:
                print(json.dumps({**vars(self.position), **values}), file=curves)

    def _forget_unsaved_curves(self) -> None:
        """Drop what was logged after the checkpoint, since those steps will be taken again."""
        path = self.folder / CURVES_NAME
        if self.rank == 0 and path.exists():
            whole = [line for line in path.read_text().splitlines(True) if line.endswith("}\n")]
            kept = [line for line in whole if json.loads(line)["step"] <= self.position.step]
            write_text(path, "".join(kept))

    def _save(self) -> None:
        self._saved_at = time.monotonic()
        if self.rank == 0:
            scaler = self.learner.scaler.state_dict()
            Checkpoint(self._settings, self.position, scaler, self.learner.parts()).save(self._path)

    def _check_unchanged(self, saved: Mapping[str, Any]) -> None:
        for section, now in self._settings.items():
            changed = [section] if saved[section] != now else []
            if isinstance(now, dict):
                before = {key: x for key, x in saved[section].items() if key not in ADJUSTABLE}
                changed = [f"{section}.{key}" for key in before if before[key] != now[key]]
            if changed:
                cause = (
                    f"was trained with other {', '.join(changed)}; restore that or use a new folder"
                )
                raise InputError(cause, self._path)
