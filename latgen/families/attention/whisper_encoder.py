"""Runs the encoder of transformers' Whisper, with attention that suits a CPU's cache."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

_QUERIES_AT_ONCE = 250  # whose scores of 1,500 keys fit a core's own cache


def encode_features(encoder: Any, features: Tensor) -> Tensor:
    """One window's log-mel features [bins, 2 * frames] -> [frames, width]."""
    hidden = functional.gelu(encoder.conv1(features[None]))
    hidden = functional.gelu(encoder.conv2(hidden))[0].T.contiguous()
    hidden = hidden + encoder.embed_positions.weight
    for layer in encoder.layers:
        hidden = hidden + _self_attention(layer.self_attn, layer.self_attn_layer_norm(hidden))
        inner = layer.activation_fn(layer.fc1(layer.final_layer_norm(hidden)))
        hidden = hidden + layer.fc2(inner)
    return encoder.layer_norm(hidden)


def split_heads(rows: Tensor, attention: Any) -> Tensor:
    """[..., positions, width] -> [..., heads, positions, width / heads]"""
    return rows.unflatten(-1, (attention.num_heads, -1)).transpose(-2, -3)


def join_heads(heads: Tensor) -> Tensor:
    return heads.transpose(-2, -3).flatten(-2)


def _self_attention(attention: Any, hidden: Tensor) -> Tensor:
    queries = split_heads(attention.q_proj(hidden), attention)
    keys = split_heads(attention.k_proj(hidden), attention)
    values = split_heads(attention.v_proj(hidden), attention)
    # torch's fused attention takes twice as long as plain products in bfloat16 on a CPU.
    if hidden.device.type == "cpu" and hidden.dtype == torch.bfloat16:
        heads = _attend_in_blocks(queries * attention.scaling, keys, values)
    else:
        heads = functional.scaled_dot_product_attention(queries[None], keys[None], values[None])[0]
    return attention.out_proj(join_heads(heads))


def _attend_in_blocks(queries: Tensor, keys: Tensor, values: Tensor) -> Tensor:
    """Each is [heads, frames, width / heads], as is the result."""
    heads = zip(
        queries.contiguous(), keys.transpose(1, 2).contiguous(), values.contiguous(), strict=True
    )
    blocks = [
        (block @ own_keys).softmax(1) @ own_values
        for own_queries, own_keys, own_values in heads
        for block in own_queries.split(_QUERIES_AT_ONCE)
    ]
    return torch.cat(blocks).view(queries.shape)
