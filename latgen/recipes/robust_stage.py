"""The recipe's stage that gives a bundle what decoding and searching phone lattices needs."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import torch
from lhotse import CutSet

from latgen.atomic import write_text
from latgen.errors import InputError
from latgen.evaluation.tuning import errors_of
from latgen.formats.text.reading import read_text
from latgen.formats.text.rules import read_rules
from latgen.graph.recovery import lexicon_of
from latgen.loading import bundle as bundles
from latgen.loading.compile_graph import compile_graph
from latgen.loading.robust_decoder import write_errors
from latgen.loading.saving import save_bundle
from latgen.recipes.config import RecipeConfig
from latgen.recipes.held_out_model import train_held_out_model
from latgen.recipes.ngram_training import estimate_arpa
from latgen.recipes.phone_layers import LATTICE_BEAMS, Layers, spoken_phones
from latgen.recipes.speech_sets import first_hours, references_of, scores_of
from latgen.search import Decoder
from latgen.shipped import LETTERS_FILE
from latgen.vocabulary.letter_to_sound import LetterToSound


def train_robust(
    config: RecipeConfig,
    source: Path,
    train: CutSet,
    dev: CutSet,
    tests: Mapping[str, CutSet],
    folder: Path,
    device: torch.device,
    rules_path: Path | None,
) -> None:
    """Leaves in `folder` a bundle with a graph of phones, an error model and a letter-to-sound
    model, and the paper's tables in `results.txt`."""
    bundle, settings = bundles.load_bundle(source), config.robust
    graph, model, tokens = bundle.graph, bundle.model.to(device), bundle.graph.tokens
    if graph.lm is None or graph.vocabulary.separator is not None:
        raise InputError("phone lattices need a bundle of phones whose graph is not static")
    rules = read_rules(rules_path, tokens) if rules_path else []
    folder.mkdir(parents=True, exist_ok=True)
    LetterToSound.train(lexicon_of(graph), tokens).save(folder / LETTERS_FILE)

    cuts = first_hours(train, settings.hours)
    said = spoken_phones(graph, scores_of(model, cuts, device), references_of(cuts))
    sentences = ([tokens.names[x] for x in own] for own in said.values())
    estimate_arpa(
        folder / "phones.arpa",
        sentences,
        settings.phone_min_counts,
        tokens.ids,
        "the aligned phones",
    )
    phones = compile_graph(tokens=tokens, lm=folder / "phones.arpa")
    phones.save(folder / bundles.PHONES_FILE)

    scales: dict = dict(
        lm_scale=bundle.decoding.lm_scale, word_penalty=bundle.decoding.word_penalty
    )
    layers = Layers(graph, phones, scales)
    held_out_model, unheard = train_held_out_model(
        config, graph, train, dev, folder / "stand-in", device
    )
    errors = layers.train(scores_of(held_out_model, unheard, device), references_of(unheard))
    errors = layers.tuned(errors, scores_of(model, dev, device), references_of(dev))
    write_errors(folder / bundles.ERRORS_FILE, errors)

    lines = []
    for name, cuts in tests.items():
        scores, references = scores_of(model, cuts, device), references_of(cuts)
        whole = Decoder(graph, lattice_beam=0, **scales)(scores, ids=list(references))
        modes = {"direct decoding": errors_of(whole, references).percent}
        modes |= layers.table_of_modes(scores, references, errors, rules)
        lines += [f"{name} {mode}: WER {value:.2f}" for mode, value in modes.items()]
        lines.append(f"{name:32}" + "".join(f"{x:>8}" for x in LATTICE_BEAMS))
        rows = layers.table_of_sizes(scores, references, errors)
        lines += [
            f"{row:32}" + "".join(f"{x:8.2f}" for x in values) for row, values in rows.items()
        ]
    made = tuple(folder / name for name in bundles.EXTRA_FILES)
    save_bundle(
        folder / "bundle",
        replace(bundle, model=model.cpu(), extras=made),
        source / bundles.GRAPH,
        read_text(source / bundles.CARD),
    )
    write_text(folder / "results.txt", "".join(f"{line}\n" for line in lines))
