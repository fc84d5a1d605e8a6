"""A small acoustic model that has not heard some of the training speakers.

A model makes far fewer errors on its own training speech (Demuynck et al. 2006), and dev and test
are not to be trained on. So errors are counted on the speakers that this one has not heard.
"""

from pathlib import Path

import torch
from lhotse import CutSet

from latgen.acoustic.model import OwnModel
from latgen.errors import InputError
from latgen.graph import Graph
from latgen.graph.recovery import lexicon_of
from latgen.recipes.config import RecipeConfig
from latgen.training.batches import spell_cuts
from latgen.training.trainer import AcousticConfig, Trainer


def train_held_out_model(
    config: RecipeConfig,
    graph: Graph,
    train: CutSet,
    dev: CutSet,
    folder: Path,
    device: torch.device,
) -> tuple[OwnModel, CutSet]:
    """The model, and the cuts that it has not heard."""
    speakers, settings = sorted(train.speakers), config.robust
    if len(speakers) < 2:
        raise InputError("holding speakers out needs two or more in the training set")
    unheard = set(speakers[1 :: max(round(1 / settings.held_out_share), 2)])
    heard, held_out = (
        CutSet.from_cuts(x for x in train if (x.supervisions[0].speaker in unheard) == is_held_out)
        for is_held_out in (False, True)
    )
    acoustic = AcousticConfig(settings.network, settings.training, config.augmentation)
    lexicon = lexicon_of(graph)
    trainer = Trainer(acoustic, graph.tokens, folder, device)
    trainer.run(
        spell_cuts(heard, lexicon, graph.vocabulary.separator, "train"),
        spell_cuts(dev, lexicon, graph.vocabulary.separator, "dev"),
    )
    return OwnModel(trainer.learner.average, graph.tokens), held_out  # type: ignore[arg-type]
