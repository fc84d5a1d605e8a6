"""The recipe's stage that trains a bundle's network further, through the decoder."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from pathlib import Path

import torch
from lhotse import CutSet

from latgen.acoustic.model import OwnModel
from latgen.atomic import write_text
from latgen.errors import InputError
from latgen.evaluation.tuning import errors_of, tune_scales
from latgen.families.family import Decoding
from latgen.loading.bundle import GRAPH, Bundle, load_bundle
from latgen.loading.saving import save_bundle
from latgen.recipes.config import RecipeConfig
from latgen.recipes.speech_sets import first_hours, references_of, scores_of
from latgen.search import Decoder
from latgen.training.batches import words_of
from latgen.training.sequence_losses import MMILoss, MWERLoss
from latgen.training.trainer import AcousticConfig
from latgen.training.variants import SequenceTrainer


def finetune(
    config: RecipeConfig,
    source: Path,
    train: CutSet,
    dev: CutSet,
    tests: Mapping[str, CutSet],
    folder: Path,
    device: torch.device,
) -> None:
    """Leaves a bundle in `folder`, and the error rates before and after in `results.txt`."""
    bundle, settings = load_bundle(source), config.finetune
    graph, network = bundle.graph, bundle.model.network
    known = {word.lower(): label for word, label in graph.vocabulary.labels.items()}
    cuts = first_hours(
        CutSet.from_cuts(x for x in train if set(words_of(x)) <= known.keys()), settings.hours
    )
    if not len(cuts):
        raise InputError("its graph has the words of none of the training transcripts", source)
    # Only the graph's unigrams: the full LM has seen these transcripts, and would leave no rivals.
    decoder = Decoder(
        replace(graph, lm=None), **asdict(bundle.decoding), lattice_beam=settings.lattice_beam
    )
    loss = (MMILoss if settings.loss == "mmi" else MWERLoss)(decoder, reduction="sum").to(device)
    acoustic = AcousticConfig(
        network.config, replace(settings.training, consistency=0), config.augmentation
    )
    trainer = SequenceTrainer(
        loss, graph.words, acoustic, graph.tokens, folder, device, network.state_dict()
    )
    targets = {cut.id: [known[word] for word in words_of(cut)] for cut in cuts}
    trainer.run((cuts, targets), (dev, {}))

    model = OwnModel(trainer.learner.average, graph.tokens).half().float()  # type: ignore[arg-type]
    scales = tune_scales(graph, scores_of(model, dev, device), references_of(dev))
    decoding, lines = Decoding(scales.lm_scale, scales.word_penalty, bundle.decoding.beam), []
    for name, cuts in tests.items():
        for when, own, tuned in (
            ("before", bundle.model, bundle.decoding),
            ("after", model, decoding),
        ):
            references = references_of(cuts)
            lattice = Decoder(graph, **asdict(tuned))(
                scores_of(own.to(device), cuts, device), ids=list(references)
            )
            lines.append(f"{name} {when} {settings.loss} {errors_of(lattice, references)}\n")
    card = (
        f"# {folder.resolve().name}\n\nThe bundle `{source.name}`, trained further with"
        f" {settings.loss.upper()}.\n"
    )
    save_bundle(
        folder / "bundle",
        Bundle(model.cpu(), graph, decoding),
        source / GRAPH,
        f"{card}\n```\n{''.join(lines)}```\n",
    )
    write_text(folder / "results.txt", "".join(lines))
