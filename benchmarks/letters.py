"""Makes a model of letters from the shipped one, and writes its emissions for
`benchmarks.general`."""

import argparse
import logging
import string
from pathlib import Path

import numpy as np
import torch

from latgen.acoustic.model import OwnModel
from latgen.acoustic.network import Network
from latgen.formats.text.tokens import write_tokens
from latgen.loading.bundle import load_bundle
from latgen.recipes.corpus import read_corpus
from latgen.recipes.speech_sets import scores_of
from latgen.shipped import shipped_folder
from latgen.training.batches import spell_cuts, words_of
from latgen.training.config import TrainingConfig
from latgen.training.cuts import read_cuts
from latgen.training.trainer import AcousticConfig, Trainer
from latgen.vocabulary.spelling import spell_words
from latgen.vocabulary.tokens import Tokens

_TRAINING = TrainingConfig(
    epochs=2, learning_rate=3e-3, warmup_steps=30, decay_share=0.6, consistency=0, averaging=0.95
)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.letters", description=__doc__)
    parser.add_argument("run", type=Path, help="the folder of the LibriSpeech recipe")
    parser.add_argument("speech", type=Path, help="the folder with dev and test")
    args = parser.parse_args()
    logging.basicConfig(level=logging.INFO)
    folder, cpu = args.run / "letters", torch.device("cpu")
    tokens = Tokens(("<blk>", "|", "'", *string.ascii_lowercase), 0)
    network = load_bundle(shipped_folder()).model.network
    fresh = Network(network.config, len(tokens.names)).output.state_dict(prefix="output.")
    trainer = Trainer(
        AcousticConfig(network.config, _TRAINING), tokens, folder, cpu, network.state_dict() | fresh
    )
    sets = [read_cuts(args.run / "data" / f"{name}.jsonl.gz") for name in ("train", "dev")]
    lexicon = spell_words(
        tuple({x for cuts in sets for cut in cuts for x in words_of(cut)}), tokens
    )
    trainer.run(*(spell_cuts(cuts, lexicon, tokens.ids["|"], args.run) for cuts in sets))
    write_tokens(folder / "tokens.txt", tokens)
    for name in ("dev", "test"):
        cuts = read_corpus([args.speech / name])
        scores = scores_of(OwnModel(trainer.learner.average, tokens), cuts, cpu)
        np.savez(
            folder / f"{name}.npz",
            **{cut.id: x.half().numpy() for cut, x in zip(cuts, scores, strict=True)},
        )


if __name__ == "__main__":
    main()
