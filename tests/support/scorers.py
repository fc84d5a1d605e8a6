"""Small language models with unbounded memory."""

import random

import torch

from latgen import Scorer
from latgen.lm.lstm import LSTM
from latgen.lm.lstm_network import LstmConfig, LstmNetwork
from latgen.lm.vocabulary import learn_vocabulary


class Whimsical(Scorer):
    """A user's own model: a word's score is a hash of its last `memory` words, or of all."""

    def __init__(self, memory=None):
        self.memory, self.names, self.histories, self.calls = memory, [], [()], 0

    def value(self, history, word):
        recent = history if self.memory is None else history[max(0, len(history) - self.memory) :]
        return random.Random(repr((recent, word))).uniform(-4, 0)

    def sentence(self, words):
        return sum(self.value(tuple(words[:i]), word) for i, word in enumerate([*words, "</s>"]))

    def word_ids(self, words):
        self.names += words
        return torch.arange(len(self.names) - len(words), len(self.names))

    def start(self, batch_size):
        return torch.zeros(batch_size, dtype=torch.int64)

    def score(self, states, words):
        pairs = [
            (self.histories[i], self.names[w])
            for i, w in zip(states.tolist(), words.tolist(), strict=True)
        ]
        self.histories += [(*history, word) for history, word in pairs]
        self.calls += len(pairs)
        after = torch.arange(len(self.histories) - len(pairs), len(self.histories))
        return torch.tensor([self.value(*pair) for pair in pairs]), after

    def finish(self, states):
        return torch.tensor([self.value(self.histories[i], "</s>") for i in states.tolist()])


def random_lstm(layers=1):
    """It predicts a, b and c. The word d was seen twice, and e and f once."""
    text = ["a b c a b a", "c a b c", "d d e f"]
    vocabulary, _ = learn_vocabulary(map(str.split, text), 5, 3)
    torch.manual_seed(0)
    network = LstmNetwork(LstmConfig(5, 3, 6, 8, layers), vocabulary.class_sizes)
    for weights in network.parameters():
        torch.nn.init.normal_(weights, std=0.7)
    return LSTM(network, vocabulary)
