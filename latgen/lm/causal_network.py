"""One step of a Hugging Face causal model, with keys and values that the caller keeps."""

import copy
import inspect
import threading
from typing import Any

import torch
from torch import Tensor, nn

from latgen.errors import InputError
from latgen.precision import is_quick_at_bfloat16

# transformers does not promise that a model or a tokenizer can serve two threads at once.
in_transformers = threading.RLock()
_USUAL_ROWS = 64
_ATTENTION_LAYERS = {"full_attention", "sliding_attention", "chunked_attention"}


def converted(model: Any, **changes: Any) -> Any:
    """A copy whose weights have another `device` or `dtype`. Buffers keep their precision."""
    with in_transformers:
        weights = {id(x): nn.Parameter(x.detach().to(**changes), False) for x in model.parameters()}
        result = copy.deepcopy(model, weights)
    return result.to(changes["device"]) if "device" in changes else result


def _has_only_attention(model: Any) -> bool:
    layers = getattr(model.config.get_text_config(), "layer_types", None) or ()
    return set(layers) <= _ATTENTION_LAYERS and not getattr(model, "_is_stateful", False)


class _PackedLinear(nn.Module):
    """A bfloat16 layer for the CPU. torch would lay out its weights anew in every call, which
    for a few histories costs as much as the product."""

    def __init__(self, layer: nn.Linear) -> None:
        super().__init__()
        self._packed = torch.ops.mkldnn._reorder_linear_weight(layer.weight, _USUAL_ROWS)
        self._bias = layer.bias

    def forward(self, inputs: Tensor) -> Tensor:
        return torch.ops.mkldnn._linear_pointwise(inputs, self._packed, self._bias, "none", [], "")


class CausalNetwork:
    """What a history predicts is kept as a summary: the input of the last layer, and the log of the
    softmax's sum. That is a hundredth of all the scores, which are kept only for a model that
    reshapes its logits.

    Recurrent and convolutional layers, as in Mamba and LFM2, have a state of their own kind in
    place of keys and values. Such a model has no cache here, and reads each history from its start.
    """

    def __init__(self, model: Any, first_subword: int) -> None:
        self.model = model
        takes = inspect.signature(model.forward).parameters
        # transformers has renamed the argument, and a model passes over one that it does not know.
        self._cache_argument = "cache" if "cache" in takes else "past_key_values"
        self._options = {"logits_to_keep": 1} if "logits_to_keep" in takes else {}
        self._head = model.get_output_embeddings()
        first = torch.tensor([[first_subword]], device=model.device)
        self._check_is_causal(first_subword)
        self.has_cache = _has_only_attention(model) and self._fills_a_cache(first)
        logits, hidden, cache = self._forward(first, torch.ones_like(first), None)
        self.cache_shapes = [x.shape[1::2] for x in cache]  # heads and size
        self._is_plain = (
            type(self._head) is nn.Linear
            and hidden is not None
            and hidden.shape[1] == self._head.in_features
            and torch.allclose(
                self._head(hidden.to(model.dtype)).float(), logits, rtol=1e-2, atol=1e-3
            )
        )
        self.summary_width = self._head.in_features + 1 if self._is_plain else logits.shape[1]

    def _fills_a_cache(self, first: Tensor) -> bool:
        try:
            return bool(self._step(first, torch.ones_like(first), None)[2])
        except (AttributeError, LookupError, TypeError, ValueError):  # it wants another kind
            return False

    @torch.no_grad()
    def _check_is_causal(self, first_subword: int) -> None:
        """transformers also loads masked LMs as causal ones, whose scores would be wrong."""
        texts = torch.tensor([[first_subword, 1], [first_subword, 2]], device=self.model.device)
        with in_transformers:
            one, other = (self.model(x[None], use_cache=False).logits[0, 0] for x in texts)
        rounding = max(0.01, 16 * torch.finfo(self.model.dtype).eps)
        if (one - other).float().norm() > rounding * one.float().norm():
            kind = self.model.config.model_type
            raise InputError(f"this {kind} model looks at later words, as a masked LM does")

    def pack(self) -> None:
        """Speeds up a bfloat16 model on the CPU. It alters the model, which must be a copy."""
        model = self.model
        suits = model.device.type == "cpu" and model.dtype == torch.bfloat16
        has_operation = hasattr(torch.ops.mkldnn, "_reorder_linear_weight")
        if not (suits and has_operation and is_quick_at_bfloat16(model.device)):
            return
        layers = [
            (parent, name, child)
            for parent in model.modules()
            for name, child in parent.named_children()
            if type(child) is nn.Linear
        ]
        for parent, name, layer in layers:
            setattr(parent, name, _PackedLinear(layer))
        first = torch.zeros(1, 1, dtype=torch.int64)
        try:
            self._forward(first, torch.ones_like(first), None)
        except (AttributeError, RuntimeError):  # this model reads its layers' weights itself
            for parent, name, layer in layers:
                setattr(parent, name, layer)

    def read(
        self, subwords: Tensor, mask: Tensor, past: list[Tensor] | None
    ) -> tuple[Tensor, list[Tensor]]:
        """Subwords [n, time], padded on the left -> the summaries [n, width], and each layer's keys
        and values [n, heads, time, size]. Given those of the `past`, it reads only the last."""
        logits, hidden, cache = self._forward(subwords, mask, past)
        if hidden is None or not self._is_plain:
            return logits.log_softmax(1), cache
        return torch.cat([hidden.float(), logits.logsumexp(1, keepdim=True)], 1), cache

    def scores(self, summaries: Tensor, rows: Tensor, subwords: Tensor) -> Tensor:
        """The log-probabilities of subwords [n], each after a row [n] of the summaries."""
        if not self._is_plain:
            return summaries[rows, subwords]
        chosen = summaries[rows]
        logits = (chosen[:, :-1] * self._head.weight[subwords]).sum(1)
        if self._head.bias is not None:
            logits += self._head.bias[subwords]
        return (logits - chosen[:, -1]).clamp(max=0)

    @torch.no_grad()
    def _forward(
        self, subwords: Tensor, mask: Tensor, past: list[Tensor] | None
    ) -> tuple[Tensor, Tensor | None, list[Tensor]]:
        """The last position's logits [n, subwords] and hidden state [n, width], and the cache."""
        if self.has_cache:
            return self._step(subwords, mask, past)
        # Padding would enter a recurrent layer's state, so each length is read apart.
        lengths, order = mask.sum(1).sort()
        distinct, counts = lengths.unique_consecutive(return_counts=True)
        options = {"use_cache": False, "output_hidden_states": True, **self._options}
        lasts = []
        for length, rows in zip(distinct.tolist(), order.split(counts.tolist()), strict=True):
            with in_transformers:
                lasts.append(_last_position(self.model(subwords[rows, -length:], **options)))
        logits, hidden = zip(*lasts, strict=True)
        places = order.argsort()
        if hidden[0] is None:
            return torch.cat(logits)[places], None, []
        return torch.cat(logits)[places], torch.cat(hidden)[places], []

    @torch.no_grad()
    def _step(
        self, subwords: Tensor, mask: Tensor, past: list[Tensor] | None
    ) -> tuple[Tensor, Tensor | None, list[Tensor]]:
        from transformers import DynamicCache

        cache, first = DynamicCache(), -1 if past else 0
        if past:
            for layer, (keys, values) in enumerate(zip(past[::2], past[1::2], strict=True)):
                cache.update(keys, values, layer)
        positions = (mask.cumsum(1) - 1).clamp(min=0)[:, first:]
        with in_transformers:
            output = self.model(
                subwords[:, first:],
                attention_mask=mask,
                position_ids=positions,
                use_cache=True,
                output_hidden_states=True,
                **{self._cache_argument: cache},
                **self._options,
            )
        return *_last_position(output), [x for layer in cache for x in layer[:2]]


def _last_position(output: Any) -> tuple[Tensor, Tensor | None]:
    hidden = output.hidden_states[-1][:, -1] if output.hidden_states else None
    return output.logits[:, -1].float(), hidden
