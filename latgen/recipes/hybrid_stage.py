"""The recipe's stage that makes a hybrid model of tied triphone states from a CTC bundle."""

import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path

import numpy as np
import torch
from lhotse import CutSet
from torch import Tensor

from latgen import storage
from latgen.acoustic.model import OwnModel
from latgen.acoustic.network import SUBSAMPLING, Network
from latgen.atomic import atomic_path, write_text
from latgen.errors import InputError
from latgen.evaluation.tuning import errors_of, tune_scales
from latgen.formats.text.tied_states import read_tied_states, write_tied_states
from latgen.graph import Graph
from latgen.graph.recovery import lexicon_of
from latgen.lm.build import build_ngram
from latgen.lm.estimate import estimate
from latgen.loading.bundle import Bundle, load_bundle
from latgen.loading.compile_graph import compile_graph
from latgen.precision import mixed_precision
from latgen.recipes.config import HybridConfig, RecipeConfig
from latgen.recipes.speech_sets import first_hours, references_of, scores_of
from latgen.search import Decoder
from latgen.training import tying
from latgen.training.batches import Batcher, Targets, words_of
from latgen.training.trainer import AcousticConfig
from latgen.training.variants import FrameTrainer
from latgen.vocabulary.lexicon import Lexicon
from latgen.vocabulary.tokens import Tokens

_log = logging.getLogger(__name__)

SILENCE = "<sil>"  # it takes the blank's place among the phones
_PAUSE_FRAMES, _BATCH = 5, 16
_STATIC_SENTENCES, _STATIC_COUNTS = 100_000, (1, 3)  # a bigram that is small enough to compose
_TARGETS_VERSION = 1


def train_hybrid(
    config: RecipeConfig,
    source: Path,
    train: CutSet,
    dev: CutSet,
    tests: Mapping[str, CutSet],
    folder: Path,
    device: torch.device,
    sentences: Iterable[Sequence[str]],
) -> None:
    """Leaves in `folder` the tied states, their graph, each test set's scores, and
    `results.txt`."""
    bundle, settings = load_bundle(source), config.hybrid
    table_path, targets_path = folder / "tied-states.txt", folder / "targets"
    folder.mkdir(parents=True, exist_ok=True)
    if not targets_path.exists():
        _make_targets(
            bundle, first_hours(train, settings.hours), settings, device, table_path, targets_path
        )
    stored = storage.load_record(targets_path, "targets", _TARGETS_VERSION).tensors
    tied = Tokens.numbered(int(read_tied_states(table_path)[1].max()) + 1)
    counts = torch.cat(list(stored.values())).bincount(minlength=len(tied.names)) + 1
    prior = (counts / counts.sum()).log()

    network = bundle.model.network
    output = Network(network.config, len(tied.names)).output
    initial = network.state_dict() | {
        "output.weight": torch.zeros_like(output.weight),
        "output.bias": prior,
    }
    steady = replace(config.augmentation, tempo=0, silent_share=0)
    acoustic = AcousticConfig(network.config, replace(settings.training, consistency=0), steady)
    trainer = FrameTrainer(acoustic, tied, folder, device, initial)
    targets: Targets = {name: x.tolist() for name, x in stored.items()}
    trainer.run((CutSet.from_cuts(x for x in train if x.id in targets), targets), (dev, {}))
    model = OwnModel(trainer.learner.average, tied)  # type: ignore[arg-type]

    def likelihoods(cuts: CutSet) -> list[Tensor]:
        return [
            settings.acoustic_scale * (x - settings.prior_share * prior)
            for x in scores_of(model, cuts, device)
        ]

    lexicon, lm = hybrid_lexicon(bundle.graph, read_tied_states(table_path)[0]), bundle.graph.lm
    hmms = dict(tied_states=table_path, topology="chain", silence=SILENCE, lexicon=lexicon)
    graph = compile_graph(lm=lm, **hmms)  # type: ignore[arg-type]
    graph.save(folder / "graph")
    text = chain(islice(sentences, _STATIC_SENTENCES), map(words_of, train))
    bigram = build_ngram(*estimate(text, _STATIC_COUNTS, None))
    small = [compile_graph(lm=bigram, static=static, **hmms) for static in (False, True)]  # type: ignore[arg-type]
    scales = vars(tune_scales(graph, likelihoods(dev), references_of(dev)))
    lines = [f"{len(tied.names)} tied states, {scales}"]
    for name, cuts in tests.items():
        scores, references = likelihoods(cuts), references_of(cuts)
        with atomic_path(folder / f"{name}.npz") as partial, open(partial, "wb") as stream:
            arrays: dict = {
                key: x.half().numpy() for key, x in zip(references, scores, strict=True)
            }
            np.savez(stream, **arrays)
        lines += [
            f"{name} {line}"
            for line in _results(graph, small, scores, references, scales, settings)
        ]
    write_text(folder / "results.txt", "".join(f"{line}\n" for line in lines))


def _results(
    graph: Graph,
    small: list[Graph],
    scores: list[Tensor],
    references: dict[str, list[str]],
    scales: dict,
    settings: HybridConfig,
) -> Iterator[str]:
    ids, texts = list(references), [" ".join(words) for words in references.values()]
    for beam in settings.beams:
        parts = []
        for name, full in (("efficient", False), ("full", True)):
            lattice = Decoder(graph, beam=beam, full_lattices=full, **scales)(scores, ids=ids)
            oracle = errors_of(lattice, references, lattice.oracle_path(texts).texts)
            parts.append(
                f"{name} {oracle.percent:.2f} ({lattice.num_arcs / oracle.words:.1f} arcs a word)"
            )
        yield f"beam {beam:g} {errors_of(lattice, references)}; oracle: {', '.join(parts)}"
    for name, own in zip(("co-hypotheses", "static"), small, strict=True):
        lattice = Decoder(own, beam=max(settings.beams), lattice_beam=0, **scales)(scores, ids=ids)
        yield f"bigram, {name}, {own.num_arcs:,} arcs {errors_of(lattice, references)}"


def _phone_names(tokens: Tokens) -> tuple[str, ...]:
    return tuple(SILENCE if i == tokens.blank else name for i, name in enumerate(tokens.names))


def hybrid_lexicon(graph: Graph, phones: Tokens) -> Lexicon:
    ids = [phones.ids[name] for name in _phone_names(graph.tokens)]
    entries = lexicon_of(graph).pronunciations
    return Lexicon([x._replace(tokens=tuple(ids[token] for token in x.tokens)) for x in entries])


@torch.no_grad()
def _make_targets(
    bundle: Bundle[OwnModel],
    cuts: CutSet,
    settings: HybridConfig,
    device: torch.device,
    table_path: Path,
    path: Path,
) -> None:
    """Align the transcripts with the CTC model, and tie the states by the frames' features."""
    tokens, network = bundle.graph.tokens, bundle.model.network.to(device)
    if bundle.graph.lm is None or bundle.graph.vocabulary.separator is not None:
        raise InputError("a hybrid model needs a bundle of phones whose graph is not static")
    decoder = Decoder(bundle.graph).to(device)
    ordered = list(cuts.sort_by_duration())
    failed = list[InputError]()
    states, statistics = {}, np.zeros(0)
    for first in range(0, len(ordered), _BATCH):
        group = {cut.id: cut for cut in ordered[first : first + _BATCH]}
        features, lengths = Batcher({})[0, list(group.values())][:2]
        with mixed_precision(device):
            log_probs, lengths = network(features.to(device), lengths.to(device))
        texts = [" ".join(words_of(cut)) for cut in group.values()]
        lattice = decoder.align(
            log_probs, lengths, texts, ids=list(group), on_error=failed.append
        ).to("cpu")
        pooled = features.unflatten(1, (-1, SUBSAMPLING)).mean(2)
        pooled = torch.nn.functional.pad(pooled, (1, 0), value=1.0).numpy()
        if not statistics.size:
            statistics = np.zeros((*[len(tokens.names)] * 3, 2, pooled.shape[2]), np.float32)
        for i, name in enumerate(lattice.ids):
            row, alignment = list(group).index(name), lattice[i].alignment
            assert alignment is not None
            states[name] = tying.chain_states(
                alignment.spans.numpy(), int(lengths[row]), tokens.blank, _PAUSE_FRAMES
            )
            np.add.at(statistics, tuple(states[name].T), pooled[row, : len(states[name])])
    if not states:
        raise InputError(f"no transcript could be aligned: {failed[0]}")
    if failed:
        _log.warning(f"left out {len(failed):,} of {len(ordered):,} cuts; the first: {failed[0]}")
    table = tying.tie_states(statistics, settings.tied_states, [tokens.blank])
    write_tied_states(table_path, _phone_names(tokens), table)
    targets = {name: torch.from_numpy(table[tuple(x.T)]) for name, x in states.items()}
    storage.save_record(path, storage.Record("targets", _TARGETS_VERSION, {}, targets))
