"""Trains the LSTM language model; under torchrun, with DDP."""

import logging
import math
import zlib
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from latgen.lm.lstm_network import LstmConfig, LstmNetwork
from latgen.lm.ngram import SENTENCE_END
from latgen.lm.vocabulary import Vocabulary
from latgen.training.config import TextTrainingConfig
from latgen.training.learner import Learner
from latgen.training.run import OnStep, Run, seed_all

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class LstmRecipe:
    network: LstmConfig = LstmConfig()
    training: TextTrainingConfig = TextTrainingConfig()


class LstmTrainer(Run):
    """`text` holds word ids, with `</s>` before the first sentence and after each."""

    def __init__(
        self,
        config: LstmRecipe,
        vocabulary: Vocabulary,
        text: np.ndarray,
        folder: Path,
        device: torch.device,
    ) -> None:
        self.config, self.text, self._end = config.training, text, vocabulary.index[SENTENCE_END]
        seed_all(config.training.seed)
        network = LstmNetwork(config.network, vocabulary.class_sizes)
        network.initialize(torch.from_numpy(np.bincount(text, minlength=vocabulary.size)))
        learner = Learner(network, network.hidden_matrices(), config.training, device)
        super().__init__(learner, {**asdict(config), "text": zlib.crc32(text.data)}, folder)

    def run(self, dev: list[Tensor], on_step: OnStep = lambda progress: None) -> None:
        """`dev` holds sentences as ids, each with `</s>` before and after; it may be empty."""
        while not self.is_done:
            random = np.random.default_rng([self.config.seed, self.position.epoch])
            text, starts = self._plan_rows(random)
            rows = self.config.batch_rows * self.ranks
            batches = np.resize(starts, (-(-len(starts) // rows), self.ranks, rows // self.ranks))
            places = np.arange(self.config.row_words + 1)[:, None]
            objectives = (
                partial(self._objective, text.take(places + firsts, mode="wrap"))
                for firsts in batches[self.position.batch :, self.rank]
            )
            self.take_steps(objectives, len(batches), on_step)
            measured = {"dev_perplexity": self._perplexity(dev)} if dev else {}
            self.end_epoch(measured)
            if self.rank == 0 and dev:
                _log.info(
                    f"epoch {self.position.epoch}: dev perplexity {measured['dev_perplexity']:.1f}"
                )

    def _plan_rows(self, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """An epoch's text, and where its rows start, shuffled.

        A row starts a sentence from a blank state and runs on through the next ones, so the
        model learns both to start afresh and to use an earlier utterance's history. The sentence
        that it cuts off is taken again or left, by chance, so a word is seen once on average.
        """
        is_dropped = (self.text == self._end) & (
            random.random(len(self.text), np.float32) < self.config.joined_share
        )
        is_dropped[[0, -1]] = False
        text, length = self.text[~is_dropped], self.config.row_words
        ends = np.flatnonzero(text == self._end)
        here = np.arange(len(ends))
        cut = np.searchsorted(ends, ends + length, side="right") - 1
        sizes = np.diff(ends, append=ends[-1] + 1)
        is_left = random.random(len(ends)) * sizes[cut] < ends + length - ends[cut]
        following = np.maximum(cut + is_left, here + 1).tolist()
        chosen, sentence = [], 0
        while sentence < len(ends) - 1:
            chosen.append(sentence)
            sentence = following[sentence]
        return text, random.permutation(ends[chosen])

    def _objective(
        self, words: np.ndarray, network: nn.Module, warmth: float
    ) -> tuple[Tensor, dict[str, Tensor]]:
        with self.learner.autocast():
            loss = -network(torch.from_numpy(words).to(self.learner.device, torch.int64)).mean()
        return loss, {"cross_entropy": loss}

    def _perplexity(self, sentences: list[Tensor]) -> float:
        """Of the predicted words: a rare one counts as `<unk>`."""
        total, size = 0.0, self.config.batch_rows
        for first in range(0, len(sentences), size):
            words = nn.utils.rnn.pad_sequence(sentences[first : first + size], padding_value=-1)
            words = words.to(self.learner.device)
            total += float(self.learner.average(words.clamp(min=0))[words[1:] >= 0].sum())
        return math.exp(-total / sum(len(sentence) - 1 for sentence in sentences))
