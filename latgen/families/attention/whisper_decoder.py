"""Runs the decoder of transformers' Whisper for the search.

An utterance's hypotheses share its cross-attention keys and values. Those are most of what a step
reads, and transformers would copy them for each hypothesis.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from latgen.errors import InputError
from latgen.families.attention.filters import Filters
from latgen.families.attention.products import multiply
from latgen.families.attention.whisper_encoder import join_heads, split_heads
from latgen.search.attention.network import AttentionNetwork, DecoderState, Prediction

ANY_LANGUAGE = -1  # in a prompt, it gives way to the language that is heard
_LEAD = 2  # frames by which the attention runs ahead of the speech, on synthetic sentences of dev


class _Memory(NamedTuple):
    """A layer's keys and values: [rows, heads, positions, width / heads]."""

    keys: Tensor
    values: Tensor


class WhisperNetwork(AttentionNetwork):
    """`timing_heads` are, for each layer, the heads whose attention follows the speech."""

    def __init__(
        self,
        module: Any,
        first_token: int,
        languages: Sequence[int],
        timing_heads: Sequence[list[int]],
        filters: Filters,
    ) -> None:
        super().__init__()
        self.decoder, self.output = module.model.decoder, module.proj_out
        self.timing_heads, self.filters = timing_heads, filters
        self._first_token, self._languages = first_token, languages

    def limit_frames(self, frames: Tensor, length: int) -> Tensor:
        """It was trained to attend to its whole window, padding included."""
        return frames

    def begin(self, encoded: Sequence[Tensor], prompts: Tensor) -> tuple[DecoderState, Tensor]:
        frames = torch.stack(list(encoded)).to(self.output.weight.dtype)
        heard = [_hear(layer.encoder_attn, frames) for layer in self.decoder.layers]
        places, no_tokens = list(range(len(frames))), prompts[:, None, :0]
        state = _WhisperState(self, heard, places, [], no_tokens, prompts.shape[1])
        if (prompts == ANY_LANGUAGE).any():
            first = torch.full_like(prompts[:, None, :1], self._first_token)
            languages = prompts.new_tensor(self._languages)
            logits = replace(state).read(first).logits[:, 0, 0, languages]
            found = languages[logits.argmax(1, keepdim=True)]
            prompts = torch.where(prompts == ANY_LANGUAGE, found, prompts)
        return state, prompts


def _hear(attention: Any, frames: Tensor) -> _Memory:
    keys, values = attention.k_proj(frames), attention.v_proj(frames)
    return _Memory(*(split_heads(x, attention).contiguous() for x in (keys, values)))


@dataclass(eq=False)
class _WhisperState(DecoderState):
    network: WhisperNetwork
    heard: list[_Memory]  # of the frames, for every utterance that the batch began with
    places: list[int]  # in `heard`, of the utterances that are left
    written: list[_Memory]  # of the tokens, for each hypothesis
    tokens: Tensor  # [utterances, hypotheses, n]
    prompt_size: int

    def select(self, utterances: Sequence[int], parents: Tensor) -> DecoderState:
        kept = parents.new_tensor(utterances)[:, None]
        rows = (kept * self.tokens.shape[1] + parents).flatten()
        return replace(
            self,
            places=[self.places[i] for i in utterances],
            written=[_Memory(*(x.index_select(0, rows) for x in own)) for own in self.written],
            tokens=self.tokens[kept, parents],
        )

    def read(self, tokens: Tensor, positions: int = 1) -> Prediction:
        network, decoder, grid = self.network, self.network.decoder, tokens.shape[:2]
        first, self.tokens = self.tokens.shape[2], torch.cat([self.tokens, tokens], 2)
        end = self.tokens.shape[2]
        if end > len(decoder.embed_positions.weight):
            raise InputError(f"a text of {end} tokens is more than this model can read")
        hidden = decoder.embed_tokens(tokens.flatten(0, 1))
        hidden = hidden + decoder.embed_positions.weight[first:end]

        written, timing = [], []
        for i, layer in enumerate(decoder.layers):
            earlier = self.written[i] if self.written else None
            change, memory = _attend_to_text(layer, hidden, earlier)
            hidden = hidden + change
            change, weights = self._attend_to_speech(i, hidden, grid[1])
            hidden = hidden + change
            inner = layer.activation_fn(multiply(layer.fc1, layer.final_layer_norm(hidden)))
            hidden = hidden + multiply(layer.fc2, inner)
            written.append(memory)
            timing.append(weights)
        self.written = written

        logits = multiply(network.output, decoder.layer_norm(hidden[:, -positions:]))
        logits = network.filters.apply(logits, self.tokens.flatten(0, 1), self.prompt_size)
        attention = functional.pad(torch.cat(timing, 1).float().mean(1), (_LEAD, -_LEAD))
        return Prediction(logits.unflatten(0, grid), attention)

    def _attend_to_speech(self, index: int, hidden: Tensor, width: int) -> tuple[Tensor, Tensor]:
        """[utterances * `width`, n, size] -> the same shape, and the last position's weights in
        the timing heads, [utterances, heads, `width`, frames]."""
        layer, memory = self.network.decoder.layers[index], self.heard[index]
        attention, size = layer.encoder_attn, hidden.shape[1]
        queries = multiply(attention.q_proj, layer.encoder_attn_layer_norm(hidden))
        queries = queries * attention.scaling
        # All of an utterance's hypotheses ask at once, as if they were positions of one text.
        queries = split_heads(queries.reshape(len(self.places), width * size, -1), attention)
        heads, timing = [], []
        for own, stored in _runs(self.places):
            weights = (queries[own] @ memory.keys[stored].transpose(2, 3)).softmax(3)
            heads.append(weights @ memory.values[stored])
            timing.append(weights[:, :, size - 1 :: size][:, self.network.timing_heads[index]])
        change = multiply(attention.out_proj, join_heads(torch.cat(heads)))
        return change.view_as(hidden), torch.cat(timing)


def _attend_to_text(layer: Any, hidden: Tensor, earlier: _Memory | None) -> tuple[Tensor, _Memory]:
    attention, normalized = layer.self_attn, layer.self_attn_layer_norm(hidden)
    projections = attention.q_proj, attention.k_proj, attention.v_proj
    queries, keys, values = (split_heads(multiply(x, normalized), attention) for x in projections)
    if earlier:
        keys, values = torch.cat([earlier.keys, keys], 2), torch.cat([earlier.values, values], 2)
    scores = (queries * attention.scaling) @ keys.transpose(2, 3)
    new, total = scores.shape[2:]
    if new > 1:
        is_later = scores.new_ones(new, total, dtype=torch.bool).triu(total - new + 1)
        scores = scores.masked_fill(is_later, -torch.inf)
    heads = scores.softmax(3) @ values
    return multiply(attention.out_proj, join_heads(heads)), _Memory(keys, values)


def _runs(places: Sequence[int]) -> list[tuple[slice, slice]]:
    """Each run of consecutive places: where it is in the list, and the places that it covers.

    Slices need no copy of the keys and values when an utterance ends.
    """
    runs = []
    for shift, members in groupby(range(len(places)), lambda i: places[i] - i):
        first, *rest = members
        end = first + 1 + len(rest)
        runs.append((slice(first, end), slice(first + shift, end + shift)))
    return runs
