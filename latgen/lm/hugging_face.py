"""A causal language model of Hugging Face's transformers as a scorer."""

import inspect
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from latgen.errors import InputError, StrPath, first_line
from latgen.lm.histories import NOWHERE, ROOT, Histories
from latgen.lm.ngram import SENTENCE_END
from latgen.lm.scorer import Scorer

_MOST_AT_ONCE = 256


class HuggingFaceLM(Scorer):
    """A word scores the sum of its subwords, spelled as after a space.

    Histories are of subwords. The pool holds each one's own keys and values and what it predicts,
    so a step reads one subword, and its past is gathered along the tree.
    """

    def __init__(self, model: Any, tokenizer: Any) -> None:
        self.model, self.tokenizer = model.eval(), tokenizer
        self.device, self._end = model.device, tokenizer.eos_token_id
        if self._end is None:
            raise InputError("the LM's tokenizer has no token that ends a text")
        self._begin = self._end if tokenizer.bos_token_id is None else tokenizer.bos_token_id
        self._context = getattr(model.config, "max_position_embeddings", None) or 2**30
        self._ids: dict[str, int] = {}
        self._spellings = torch.zeros(0, 1, dtype=torch.int64, device=self.device)
        # transformers has renamed the argument, and a model passes over one that it does not know.
        takes = inspect.signature(model.forward).parameters
        self._cache_argument = "cache" if "cache" in takes else "past_key_values"
        first = torch.tensor([[self._begin]], device=self.device)
        self._shapes = [x.shape[1::2] for x in self._run(first, torch.ones_like(first), None)[1]]
        if not self._shapes:
            raise InputError("the LM keeps no cache of keys and values")
        self._widths = [
            model.get_output_embeddings().weight.shape[0],
            *(x.numel() for x in self._shapes),
        ]
        self.evaluations = 0
        self.reset()

    @classmethod
    def load(cls, name: StrPath) -> "HuggingFaceLM":
        """A folder or a name on the hub. Only safetensors weights are read, and no code."""
        try:
            from transformers import AutoModelForCausalLM, AutoTokenizer

            model = AutoModelForCausalLM.from_pretrained(
                name, use_safetensors=True, trust_remote_code=False
            )
            return cls(model, AutoTokenizer.from_pretrained(name, trust_remote_code=False))
        except ImportError:
            raise InputError(
                "needs transformers; install latgen with its extra: latgen[models]", name
            ) from None
        except Exception as error:  # transformers raises every kind
            raise InputError(
                f"cannot be loaded as a causal LM: {first_line(error)}", name
            ) from None

    def to(self, device: torch.device | str) -> "HuggingFaceLM":
        is_there = torch.empty(0, device=device).device == self.device
        return self if is_there else HuggingFaceLM(self.model.to(device), self.tokenizer)

    def reset(self, max_bytes: float | None = None) -> None:
        self._histories = Histories(sum(self._widths), self.device, max_bytes and max_bytes / 2)

    def knows(self, words: Sequence[str]) -> list[bool]:
        """It can spell anything, but a lattice's capitals are not meant as shouting."""
        return [not word.isupper() or word == "I" for word in words]

    def word_ids(self, words: Sequence[str]) -> Tensor:
        if new := [word for word in dict.fromkeys(words) if word not in self._ids]:
            # After another word, so that every kind of tokenizer marks the space.
            texts = ["a", *("a." if word == SENTENCE_END else f"a {word}" for word in new)]
            lead, *spelled = self.tokenizer(texts, add_special_tokens=False)["input_ids"]
            rows = [row[len(lead) :] or [self._end] for row in spelled]
            width = max(self._spellings.shape[1], *map(len, rows))
            old = torch.nn.functional.pad(
                self._spellings, (0, width - self._spellings.shape[1]), value=NOWHERE
            )
            self._spellings = torch.cat(
                [old, old.new_tensor([x + [NOWHERE] * (width - len(x)) for x in rows])]
            )
            self._ids |= {word: i for i, word in enumerate(new, len(self._ids))}
        return self._spellings.new_tensor([self._ids[word] for word in words])

    def start(self, batch_size: int) -> Tensor:
        return torch.full((batch_size,), ROOT, device=self.device)

    def score(self, states: Tensor, words: Tensor) -> tuple[Tensor, Tensor]:
        states, totals = (
            states.to(self.device).clone(),
            torch.zeros(len(states), device=self.device),
        )
        for subwords in self._spellings[words.to(self.device)].T:
            going = subwords != NOWHERE
            scores, states[going] = self._score_subwords(states[going], subwords[going])
            totals[going] += scores
        return totals, states

    def finish(self, states: Tensor) -> Tensor:
        return self._score_subwords(
            states.to(self.device), torch.full_like(states, self._end).to(self.device)
        )[0]

    def _score_subwords(self, states: Tensor, subwords: Tensor) -> tuple[Tensor, Tensor]:
        histories = self._histories
        longer = histories.extend(states, subwords)
        new = longer[histories.scores[longer].isnan()].unique()
        self.evaluations += len(new)
        for part in new.split(min(_MOST_AT_ONCE, len(histories.pool) // 16)) if len(new) else ():
            before, places = histories.parents[part].unique(return_inverse=True)
            rows = histories.rows_of(before)
            predicted = histories.pool[rows, : self._widths[0]]
            if (is_missing := rows == NOWHERE).any():
                predicted[is_missing] = self._compute(before[is_missing])
            histories.scores[part] = predicted[places, histories.words[part]]
        return histories.scores[longer], longer

    def _compute(self, wanted: Tensor) -> Tensor:
        """What distinct histories predict. If part of a past has left the pool, all is read
        anew."""
        histories, columns = self._histories, [wanted]
        while len(columns) <= self._context and (columns[-1] > ROOT).any():
            columns.append(histories.parents[columns[-1].clamp(min=ROOT)])
        is_cut = len(columns) > self._context
        chains = torch.stack(columns[: self._context][::-1], 1)  # padded on the left
        is_real, chains = chains != NOWHERE, chains.clamp(min=ROOT)
        subwords = histories.words[chains].masked_fill(chains == ROOT, self._begin)
        rows = histories.rows_of(chains[:, :-1])
        past = None
        if rows.numel() and not is_cut and (rows != NOWHERE)[is_real[:, :-1]].all():
            stored = (
                histories.pool[:, self._widths[0] :][rows].nan_to_num().split(self._widths[1:], 2)
            )
            past = [
                x.unflatten(2, shape).transpose(1, 2)
                for x, shape in zip(stored, self._shapes, strict=True)
            ]
        predicted, cache = self._run(subwords, is_real.long(), past)
        histories.store(
            wanted, torch.cat([predicted, *(x[:, :, -1].flatten(1).float() for x in cache)], 1)
        )
        return predicted

    @torch.no_grad()
    def _run(
        self, subwords: Tensor, mask: Tensor, past: list[Tensor] | None
    ) -> tuple[Tensor, list[Tensor]]:
        """-> log-probabilities [n, subwords], and each layer's keys and values [n, heads, time,
        size]."""
        from transformers import DynamicCache

        cache, first = DynamicCache(), -1 if past else 0
        for layer in range(len(past or ()) // 2):
            keys, values = (x.to(self.model.dtype) for x in (past or [])[2 * layer : 2 * layer + 2])
            cache.update(keys, values, layer)
        positions = (mask.cumsum(1) - 1).clamp(min=0)[:, first:]
        output = self.model(
            subwords[:, first:],
            attention_mask=mask,
            position_ids=positions,
            use_cache=True,
            **{self._cache_argument: cache},
        )
        return output.logits[:, -1].float().log_softmax(1), [
            x for layer in cache for x in layer[:2]
        ]
