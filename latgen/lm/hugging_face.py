"""A causal language model of Hugging Face's transformers as a scorer."""

import io
import logging
import re
from collections.abc import Sequence
from contextlib import redirect_stderr, suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from latgen import pretrained
from latgen.errors import InputError, StrPath, first_line
from latgen.lm.causal_network import CausalNetwork, converted, in_transformers
from latgen.lm.histories import NOWHERE, ROOT, Histories
from latgen.lm.neural import ByDtype, NeuralScorer
from latgen.lm.ngram import SENTENCE_END
from latgen.lm.prose import expected_case, writings
from latgen.precision import product_dtype

_log = logging.getLogger(__name__)

_MOST_AT_ONCE = 256  # histories in one call of the model
_ROWS_PER_WORD = 5  # of the pool: for its subwords and its rivals, and room to renew them
_WRITINGS_BEAM = 3.0  # a word's other writing is dropped if its first subword is so far behind
_GGUF_START = re.compile(rb"GGUF.\0\0\0", re.DOTALL)  # with the format's version
_TEXT_BOUNDARY = "<|endoftext|>"


class _Pool(NamedTuple):
    network: CausalNetwork  # in the precision of the first call
    summaries: Tensor  # [rows, width]
    cache: list[Tensor]  # each layer's keys and values, [rows, heads, size]


def is_gguf(path: StrPath) -> bool:
    if not Path(path).is_file():
        return False
    with open(path, "rb") as file:
        return bool(_GGUF_START.match(file.read(8)))


def _causal_folder(name: StrPath) -> Path:
    """Another kind of model is refused before its weights are downloaded."""
    kind = pretrained.read_config(name).get("model_type")
    transformers = pretrained.require("transformers", name)
    if not pretrained.is_of_kind(kind, transformers.MODEL_FOR_CAUSAL_LM_MAPPING):
        known = f"causal LM of transformers {transformers.__version__}"
        raise InputError(f"has the model_type {kind!r}, which is no {known}", name)
    return pretrained.local_folder(name, may_unpickle=False)


def _read_folder(folder: Path, name: StrPath) -> tuple[Any, Any]:
    """The model and its tokenizer."""
    from transformers import AutoModelForCausalLM, AutoTokenizer

    model = pretrained.load_weights(AutoModelForCausalLM, folder, name, use_safetensors=True)
    return model, AutoTokenizer.from_pretrained(folder, trust_remote_code=False)


def _read_gguf(file: Path) -> tuple[Any, Any]:
    """The model and its tokenizer."""
    from transformers import AutoModelForCausalLM, AutoTokenizer

    with redirect_stderr(io.StringIO()):  # this progress bar heeds none of transformers' settings
        model = pretrained.load_weights(
            AutoModelForCausalLM, file.parent, file, gguf_file=file.name
        )
    return model, AutoTokenizer.from_pretrained(
        file.parent, gguf_file=file.name, trust_remote_code=False
    )


class HuggingFaceLM(NeuralScorer):
    """A word scores the sum of its subwords, spelled as after a space.

    A model of prose reads the words as a sentence, between full stops. A word in lower case is
    also tried with a capital: it scores the sum of the two, and the likelier goes into the history.

    Histories are of subwords. The pool holds each one's own keys and values, so a step reads one
    subword, and its past is gathered along the tree. Under autocast the weights are converted once.
    """

    _end_word = 0

    def __init__(self, model: Any, tokenizer: Any) -> None:
        super().__init__()
        self.model, self.tokenizer, self.device = model.eval(), tokenizer, model.device
        end = tokenizer.eos_token_id
        if end is None:
            raise InputError("the LM's tokenizer has no token that ends a text")
        self._begin = end if tokenizer.bos_token_id is None else tokenizer.bos_token_id
        self._context = getattr(model.config, "max_position_embeddings", None) or 2**30
        self._case = expected_case(tokenizer)
        self._ids: dict[str, int] = {}
        # [words, writings, subwords], padded with NOWHERE. The first word is the sentence's end.
        self._spellings = torch.tensor([[[end], [NOWHERE]]], device=self.device)
        if self._case == "prose":
            self._spellings[0, 0, 0] = self._spell(["."])[0][0]
            # A chat model's own first token would announce a speaker's role.
            self._begin = tokenizer.get_added_vocab().get(_TEXT_BOUNDARY, self._begin)
        with torch.autocast(self.device.type, enabled=False):
            self._networks = ByDtype({model.dtype: CausalNetwork(model, self._begin)})

    @classmethod
    def load(cls, name: StrPath) -> "HuggingFaceLM":
        """A folder, a GGUF file or a name on the hub. No pickle is read, and no code."""
        file = Path(str(name).removeprefix(pretrained.HUB_PREFIX))
        is_file = is_gguf(file)
        needs = ["transformers", "gguf", "accelerate"] if is_file else ["transformers"]
        if lacking := [package for package in needs if not find_spec(package)]:
            remedy = "install latgen with its extra: latgen[models]"
            raise InputError(f"{name}: needs {' and '.join(lacking)}; {remedy}")
        folder = file.parent if is_file else _causal_folder(name)
        try:
            with pretrained.quiet_loading():
                lm = cls(*(_read_gguf(file) if is_file else _read_folder(folder, name)))
        except Exception as error:  # transformers raises every kind
            reason = error.cause if isinstance(error, InputError) else first_line(error)
            cause = f"cannot be loaded as a causal LM: {reason}"
            if is_file:  # given as a path, it would be called a misplaced file
                raise InputError(f"{name}: is a GGUF model that {cause}") from None
            raise InputError(cause, name) from None
        if not lm._networks[lm.model.dtype].has_cache:
            _log.info(f"{name} is slow, since it needs each word's whole past read again")
        return lm

    def to(self, device: torch.device | str) -> "HuggingFaceLM":
        if torch.empty(0, device=device).device == self.device:
            return self
        return HuggingFaceLM(converted(self.model, device=device), self.tokenizer)

    def knows(self, words: Sequence[str]) -> list[bool]:
        """It can spell anything, but a lattice's capitals are not meant as shouting."""
        if self._case == "upper":
            return [word == word.upper() or word == SENTENCE_END for word in words]
        return [not word.isupper() or word == "I" for word in words]

    def _spell(self, texts: list[str]) -> list[list[int]]:
        """After another word, so that every kind of tokenizer marks a space."""
        with in_transformers:
            found = self.tokenizer(["a", *(f"a{x}" for x in texts)], add_special_tokens=False)
        lead, *spelled = found["input_ids"]
        return [row[len(lead) :] or [self.tokenizer.eos_token_id] for row in spelled]

    def word_ids(self, words: Sequence[str]) -> Tensor:
        with self._lock:
            if new := [word for word in dict.fromkeys(words) if word not in self._ids]:
                self._learn(new)
            return self._spellings.new_tensor([self._ids[word] for word in words])

    def _learn(self, words: list[str]) -> None:
        """The tables are replaced and never changed, since copies of the scorer share them."""
        texts = [
            ["."] if word == SENTENCE_END else [f" {x}" for x in writings(word, self._case)]
            for word in words
        ]
        spelled = self._spell([text for own in texts for text in own])
        old = self._spellings
        width = max(old.shape[2], *map(len, spelled))
        padded = iter(row + [NOWHERE] * (width - len(row)) for row in spelled)
        rows = [[next(padded), next(padded) if own[1:] else [NOWHERE] * width] for own in texts]
        old = functional.pad(old, (0, width - old.shape[2]), value=NOWHERE)
        self._spellings = torch.cat([old, old.new_tensor(rows)])
        self._ids = self._ids | {word: i for i, word in enumerate(words, len(old))}

    def start(self, batch_size: int) -> Tensor:
        if self._case != "prose":
            return super().start(batch_size)
        root = super().start(1)
        return self.score(root, torch.full_like(root, self._end_word))[1].repeat(batch_size)

    def _network(self) -> CausalNetwork:
        is_full = self.model.dtype == torch.float32
        dtype = product_dtype(self.device) if is_full else self.model.dtype
        with in_transformers, torch.autocast(self.device.type, enabled=False):
            if dtype not in self._networks:
                self._networks[dtype] = self._network_in(dtype)
            return self._networks[dtype]

    def _network_in(self, dtype: torch.dtype) -> CausalNetwork:
        if dtype != self.model.dtype:
            with suppress(RuntimeError):  # some models run only in their own precision
                network = CausalNetwork(converted(self.model, dtype=dtype), self._begin)
                network.pack()
                return network
        return CausalNetwork(self.model, self._begin)

    def _make_states(self, pool_bytes: float) -> tuple[Histories, _Pool]:
        network = self._network()
        dtype, shapes = network.model.dtype, network.cache_shapes
        cache_bytes = sum(shape.numel() for shape in shapes) * torch.finfo(dtype).bits // 8
        rows = int(pool_bytes / (cache_bytes + 4 * network.summary_width))
        histories = Histories(rows, self._begin, self.device)
        summaries = torch.empty(histories.rows, network.summary_width, device=self.device)
        cache = [summaries.new_empty(histories.rows, *shape, dtype=dtype) for shape in shapes]
        return histories, _Pool(network, summaries, cache)

    def _words_at_once(self) -> float:
        """A step needs the rows of its whole past."""
        return self._states().rows / _ROWS_PER_WORD

    def _score(self, histories: Histories, states: Tensor, words: Tensor) -> tuple[Tensor, Tensor]:
        spellings = self._spellings[words]
        states = states[:, None].repeat(1, 2)
        is_tried = spellings[:, :, 0] != NOWHERE
        totals = torch.zeros_like(states, dtype=torch.float32)
        for position, subwords in enumerate(spellings.unbind(2)):
            going = is_tried & (subwords != NOWHERE)
            if not going.any():
                break
            scores, states[going] = self._score_subwords(histories, states[going], subwords[going])
            totals[going] += scores
            if position == 0:
                totals.masked_fill_(~is_tried, -torch.inf)
                is_tried &= totals >= totals.amax(1, keepdim=True) - _WRITINGS_BEAM
        totals.masked_fill_(~is_tried, -torch.inf)
        return totals.logsumexp(1), states.gather(1, totals.argmax(1, keepdim=True))[:, 0]

    def _score_subwords(
        self, histories: Histories, states: Tensor, subwords: Tensor
    ) -> tuple[Tensor, Tensor]:
        pool, longer = self._pool, []
        size = histories.at_once
        for before, said in zip(states.split(size), subwords.split(size), strict=True):
            after, new, missing, _ = histories.extend(before, said)
            self.evaluations += len(new)
            # Taken out first, since computing the missing ones may overwrite any row.
            parents, places = before[new].unique(return_inverse=True)
            summaries = pool.summaries[histories.rows_of(parents)]
            with torch.autocast(self.device.type, enabled=False):
                for part in missing.split(_MOST_AT_ONCE) if len(missing) else ():
                    summaries[torch.searchsorted(parents, part)] = self._compute(histories, part)
                histories.scores[after[new]] = pool.network.scores(summaries, places, said[new])
            longer.append(after)
        return histories.scores[torch.cat(longer)], torch.cat(longer)

    def _compute(self, histories: Histories, wanted: Tensor) -> Tensor:
        """The summaries of distinct histories. If part of a past has left the pool, or if it is
        longer than the model's context, all of it is read anew. So it is for a model with no cache.
        """
        columns = [wanted]
        while len(columns) <= self._context and (columns[-1] > ROOT).any():
            columns.append(histories.parents[columns[-1].clamp(min=ROOT)])
        chains = torch.stack(columns[: self._context][::-1], 1)  # padded on the left
        self._renew(histories, chains)
        is_real = chains != NOWHERE
        has_past = (histories.has_row(chains) | ~is_real)[:, :-1].all(1) & (chains[:, 0] <= ROOT)
        has_past &= (wanted != ROOT) & self._pool.network.has_cache
        summaries = self._pool.summaries.new_empty(len(wanted), self._pool.summaries.shape[1])
        stepped, lost = has_past.nonzero()[:, 0], (~has_past).nonzero()[:, 0]
        if len(stepped):
            summaries[stepped] = self._read(histories, chains[stepped], has_past=True)
        for part in lost.split(max(4 * _MOST_AT_ONCE // chains.shape[1], 1)) if len(lost) else ():
            summaries[part] = self._read(histories, chains[part], has_past=False)
        return summaries

    def _renew(self, histories: Histories, used: Tensor) -> None:
        """Moves old rows that are still in use to the ring's front, so that only dead ends go."""
        aging = histories.aging(used)
        for part in aging.split(histories.at_once) if len(aging) else ():
            rows = histories.rows_of(part)
            allotted = histories.allot(part)
            for stored in (self._pool.summaries, *self._pool.cache):
                stored[allotted] = stored[rows]

    def _read(self, histories: Histories, chains: Tensor, has_past: bool) -> Tensor:
        """Runs the model for the last history of each chain [n, time], and stores its row."""
        pool, is_real = self._pool, chains != NOWHERE
        first = int(is_real.any(0).int().argmax())
        is_real, chains = is_real[:, first:], chains[:, first:].clamp(min=ROOT)
        past = None
        if has_past:  # padding reads the root's row, and is masked
            rows = histories.rows_of(chains[:, :-1])
            past = [
                x.index_select(0, rows.flatten()).unflatten(0, rows.shape).transpose(1, 2)
                for x in pool.cache
            ]
        summaries, cache = pool.network.read(histories.words[chains], is_real.long(), past)
        allotted = histories.allot(chains[:, -1])
        pool.summaries[allotted] = summaries
        for stored, computed in zip(pool.cache, cache, strict=True):
            stored[allotted] = computed[:, :, -1]
        return summaries
