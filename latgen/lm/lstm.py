"""The LSTM as a scorer, and its file."""

import copy
from collections.abc import Sequence
from dataclasses import asdict

import torch
from torch import Tensor, nn

from latgen import storage
from latgen.errors import InputError, StrPath, first_line
from latgen.lm.histories import NOWHERE, ROOT, Histories
from latgen.lm.lstm_network import LstmConfig, LstmNetwork
from latgen.lm.ngram import SENTENCE_END
from latgen.lm.scorer import Scorer
from latgen.lm.vocabulary import Vocabulary

FORMAT_VERSION = 1
KIND = "lstm"
_LEVELS = 127  # a matrix is stored as a byte per weight, and a scale per row
_MOST_AT_ONCE = 4096


class LSTM(Scorer):
    """`latgen.load_lm` reads one. A history is run through the network once, and only when a word
    is scored after it. `evaluations` counts the probabilities computed. Not for two threads."""

    def __init__(self, network: nn.Module, vocabulary: Vocabulary) -> None:
        assert isinstance(network, LstmNetwork)
        self.network, self.vocabulary = network.eval().requires_grad_(False), vocabulary
        self.device = network.word_vectors.device
        self._log_shares = vocabulary.log_shares().to(self.device)
        self._end = vocabulary.index[SENTENCE_END]
        config = network.config
        # A row of the pool: the layers' memory, the query for words, and the classes' scores.
        self._widths = [
            2 * config.layers * config.hidden,
            config.projection,
            len(network.class_sizes),
        ]
        self.evaluations, self._gates = 0, dict[torch.dtype, list]()
        self.reset(1)
        self._is_sized = False

    def __repr__(self) -> str:
        return f"LSTM({self.network.config})"

    def to(self, device: torch.device | str) -> "LSTM":
        if torch.empty(0, device=device).device == self.device:
            return self
        return LSTM(copy.deepcopy(self.network).to(device), self.vocabulary)

    def reset(self, max_bytes: float | None = None) -> None:
        # Half is for the pool, and half for what is gathered from it and computed at once.
        self._histories = Histories(sum(self._widths), self.device, max_bytes and max_bytes / 2)
        self._at_once = min(max(len(self._histories.pool) // 8, 16), _MOST_AT_ONCE)
        self._is_sized = True

    def word_ids(self, words: Sequence[str]) -> Tensor:
        return self.vocabulary.ids(words).to(self.device)

    def knows(self, words: Sequence[str]) -> list[bool]:
        return [word in self.vocabulary.index for word in words]

    def start(self, batch_size: int) -> Tensor:
        if not self._is_sized:
            self.reset()
        return torch.full((batch_size,), ROOT, device=self.device)

    @torch.no_grad()
    def score(self, states: Tensor, words: Tensor) -> tuple[Tensor, Tensor]:
        histories, words = self._histories, words.to(self.device)
        longer = histories.extend(states.to(self.device), self.vocabulary.predicted(words))
        new = longer[histories.scores[longer].isnan()].unique()  # siblings are numbered in a run
        self.evaluations += len(new)
        for part in new.split(self._at_once) if len(new) else ():
            before, places = histories.parents[part].unique(return_inverse=True)
            _, queries, class_scores = self._fetch(before).split(self._widths, 1)
            said = histories.words[part]
            in_class = self.network.score_in_class(queries[places], said)
            histories.scores[part] = (
                class_scores[places, self.network.word_classes[said]] + in_class
            )
        return histories.scores[longer] + self._log_shares[words], longer

    def finish(self, states: Tensor) -> Tensor:
        return self.score(states, torch.full_like(states, self._end))[0]

    def _fetch(self, wanted: Tensor) -> Tensor:
        """The rows of distinct histories, computed from the nearest ones that the pool has."""
        histories, levels = self._histories, []
        while len(wanted):
            rows = histories.rows_of(wanted)
            is_missing, values = rows == NOWHERE, histories.pool[rows]
            missing = wanted[is_missing]
            wanted, places = histories.parents[missing].unique(return_inverse=True)
            levels.append(
                (
                    values,
                    is_missing,
                    missing,
                    places,
                    after_blank := bool((wanted[:1] == NOWHERE).any()),
                )
            )
            wanted = wanted[int(after_blank) :]
        values = histories.pool[:0]
        for found, is_missing, missing, places, after_blank in reversed(levels):
            if len(missing):
                memory = nn.functional.pad(
                    values[:, : self._widths[0]], (0, 0, int(after_blank), 0)
                )
                said = histories.words[missing].masked_fill(missing == ROOT, self._end)
                found[is_missing] = computed = self._step(said, memory[places])
                histories.store(missing, computed)
            values = found
        return values

    def _step(self, words: Tensor, memory: Tensor) -> Tensor:
        network = self.network
        # Under autocast, which would otherwise convert the weights anew at every step.
        dtype = nn.functional.linear(memory[:1, :1], memory[:1, :1]).dtype
        if dtype not in self._gates:
            self._gates[dtype] = network.gates(dtype)
        memory = memory.view(len(words), network.config.layers, 2, -1)
        output, memory = network.step(words, memory, self._gates[dtype])
        class_scores = network.to_class(output).float().log_softmax(1)
        return torch.cat([memory.flatten(1), network.to_word(output).float(), class_scores], 1)

    def save(self, path: StrPath) -> None:
        """Matrices are rounded to 8 bits."""
        tensors = self.vocabulary.stored()
        for name, weights in self.network.state_dict().items():
            if weights.dim() == 2:
                tensors[f"scales/{name}"] = scales = (
                    weights.abs().amax(1, keepdim=True).clamp(min=1e-12) / _LEVELS
                )
                weights = ((weights / scales).round() + _LEVELS).to(torch.uint8)
            tensors[f"weights/{name}"] = weights
        storage.save_record(
            path, storage.Record(KIND, FORMAT_VERSION, asdict(self.network.config), tensors)
        )

    @classmethod
    def load(cls, path: StrPath) -> "LSTM":
        record = storage.load_record(path, KIND, FORMAT_VERSION)
        tensors, weights = record.tensors, {}
        try:
            vocabulary, config = Vocabulary.from_stored(tensors), LstmConfig(**record.fields)
            for name in (x.removeprefix("weights/") for x in tensors if x.startswith("weights/")):
                weights[name] = tensors[f"weights/{name}"].float()
                if f"scales/{name}" in tensors:
                    weights[name].sub_(_LEVELS).mul_(tensors[f"scales/{name}"])
            if (
                weights[f"lstm.weight_hh_l{config.layers - 1}"].shape[1] != config.hidden
                or weights["word_vectors"].shape[1] != config.projection
            ):
                raise ValueError("its weights do not fit its settings")
            network = LstmNetwork(config, vocabulary.class_sizes)
            network.load_state_dict(weights)
        except (LookupError, OSError, RuntimeError, TypeError, ValueError) as error:
            raise InputError(f"is not a valid LSTM: {first_line(error)}", path) from None
        return cls(network, vocabulary)
