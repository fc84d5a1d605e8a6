"""A Conformer (Gulati et al. 2020) for CTC, with bounded context on both sides.

Without attention it is a stack of gated convolutions, which is what the shipped model uses.
"""

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional

from latgen.acoustic import features

SUBSAMPLING = 4
_FRONT_CONTEXT = 2  # output frames on each side, rounded up


@dataclass(frozen=True)
class NetworkConfig:
    """Contexts are per block, in output frames of 40 ms. `heads` 0 leaves attention out."""

    front_channels: int = 32
    width: int = 256
    blocks: int = 8
    feed_forward: int = 768
    macaron: bool = False  # a second feed-forward layer, before attention
    convolution_left: int = 5
    convolution_right: int = 3
    heads: int = 0
    attention_left: int = 64
    attention_right: int = 2
    dropout: float = 0.0
    layer_drop: float = 0.0  # the chance that an utterance skips a layer in training

    def __post_init__(self) -> None:
        if min(self.front_channels, self.width, self.blocks, self.feed_forward) < 1:
            raise ValueError("front_channels, width, blocks and feed_forward must be 1 or more")
        if min(vars(self).values()) < 0 or max(self.dropout, self.layer_drop) >= 1:
            raise ValueError("nothing may be negative, and dropout and layer_drop must be under 1")
        if self.heads and self.width % self.heads:
            raise ValueError(f"width {self.width} is not a multiple of {self.heads} heads")

    @property
    def context(self) -> tuple[int, int]:
        """How many output frames' worth of audio, before and after, can change a frame's scores."""
        left = self.convolution_left + self.attention_left * bool(self.heads)
        right = self.convolution_right + self.attention_right * bool(self.heads)
        return (
            self.blocks * left + _FRONT_CONTEXT + features.BLOCKS_BEFORE + 1,
            self.blocks * right + _FRONT_CONTEXT + features.BLOCKS_AFTER + 1,
        )


class Network(nn.Module):
    def __init__(self, config: NetworkConfig, num_tokens: int) -> None:
        super().__init__()
        self.config = config
        self.front = _Front(config)
        self.blocks = nn.ModuleList(_Block(config) for _ in range(config.blocks))
        self.norm = nn.LayerNorm(config.width)
        self.output = nn.Linear(config.width, num_tokens)
        self.to(memory_format=torch.channels_last)

    def forward(self, normalized: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """Features [batch, frames, BINS] and their lengths [batch] -> float32 log-probabilities
        [batch, ceil(frames / 4), tokens] and their lengths. Padding changes nothing."""
        normalized = functional.pad(normalized, (0, 0, 0, -normalized.shape[1] % SUBSAMPLING))
        lengths = (lengths + SUBSAMPLING - 1) // SUBSAMPLING
        positions = torch.arange(normalized.shape[1] // SUBSAMPLING, device=lengths.device)
        is_real = (positions < lengths[:, None])[..., None]
        # Blocks take [frames, batch, width]: a CPU convolves that twice as fast.
        hidden = self.front(normalized, is_real).transpose(0, 1).contiguous()
        is_real = is_real.transpose(0, 1)
        for block in self.blocks:
            hidden = block(hidden, is_real)
        return self.output(self.norm(hidden)).float().log_softmax(2).transpose(0, 1), lengths


class _Front(nn.Module):
    """Convolutions over time and frequency, which tolerate a shift of either."""

    def __init__(self, config: NetworkConfig) -> None:
        super().__init__()
        channels = config.front_channels
        self.first = nn.Conv2d(1, channels, 4, stride=2, padding=1)
        self.second = nn.Conv2d(channels, channels, 4, stride=2, padding=1)
        self.third = nn.Conv2d(channels, channels, 3, padding=1)
        self.project = nn.Linear(channels * features.BINS // 4, config.width)
        self.norm = nn.LayerNorm(config.width)

    def forward(self, normalized: Tensor, is_real: Tensor) -> Tensor:
        image = self.first(normalized[..., None].permute(0, 3, 1, 2))
        image = image.relu() * is_real.repeat_interleave(2, 1)[:, None]
        image = self.second(image).relu() * is_real[:, None]
        image = image + self.third(image).relu()
        hidden: Tensor = self.norm(self.project(image.permute(0, 2, 3, 1).flatten(2)))
        return hidden


class _Block(nn.Module):
    def __init__(self, config: NetworkConfig) -> None:
        super().__init__()
        layers: list[nn.Module] = [_FeedForward(config)] if config.macaron else []
        layers += [_Attention(config)] if config.heads else []
        self.layers = nn.ModuleList([*layers, _Convolution(config), _FeedForward(config)])
        self.norms = nn.ModuleList(nn.LayerNorm(config.width) for _ in self.layers)
        self.dropout, self.layer_drop = config.dropout, config.layer_drop

    def forward(self, hidden: Tensor, is_real: Tensor) -> Tensor:
        for norm, layer in zip(self.norms, self.layers, strict=True):
            change = functional.dropout(layer(norm(hidden), is_real), self.dropout, self.training)
            if self.training and self.layer_drop:
                change = change * functional.dropout(
                    torch.ones_like(change[:1, :, :1]), self.layer_drop
                )
            hidden = hidden + change
        return hidden


class _FeedForward(nn.Module):
    def __init__(self, config: NetworkConfig) -> None:
        super().__init__()
        self.expand = nn.Linear(config.width, config.feed_forward, bias=False)
        self.project = nn.Linear(config.feed_forward, config.width, bias=False)

    def forward(self, hidden: Tensor, is_real: Tensor) -> Tensor:
        # A squared ReLU (So et al. 2021) needs no exponential, which counts on a CPU.
        inner = self.expand(hidden).relu()
        change: Tensor = self.project(inner * inner)
        return change


class _Convolution(nn.Module):
    def __init__(self, config: NetworkConfig) -> None:
        super().__init__()
        width, self.padding = config.width, (config.convolution_left, config.convolution_right)
        self.expand = nn.Linear(width, 2 * width, bias=False)
        self.depthwise = nn.Conv2d(width, width, (sum(self.padding) + 1, 1), groups=width)
        self.project = nn.Linear(width, width, bias=False)

    def forward(self, hidden: Tensor, is_real: Tensor) -> Tensor:
        gated = functional.pad(
            functional.glu(self.expand(hidden)) * is_real, (0, 0, 0, 0, *self.padding)
        )
        # The batch is one channels-last image, with a column for each utterance.
        mixed = (
            self.depthwise(gated.unsqueeze(0).permute(0, 3, 1, 2)).permute(0, 2, 3, 1).squeeze(0)
        )
        change: Tensor = self.project(functional.silu(mixed))
        return change


class _Attention(nn.Module):
    """Attends within a band, with a learnt bias per head and distance."""

    def __init__(self, config: NetworkConfig) -> None:
        super().__init__()
        self.heads, self.left, self.right = (
            config.heads,
            config.attention_left,
            config.attention_right,
        )
        self.expand = nn.Linear(config.width, 3 * config.width, bias=False)
        self.distance_bias = nn.Parameter(torch.zeros(config.heads, self.left + self.right + 1))
        self.project = nn.Linear(config.width, config.width, bias=False)

    def forward(self, hidden: Tensor, is_real: Tensor) -> Tensor:
        query, key, value = (
            self.expand(hidden).unflatten(2, (3, self.heads, -1)).permute(2, 1, 3, 0, 4)
        )
        positions = torch.arange(len(hidden), device=hidden.device)
        ahead = positions - positions[:, None]
        # Padding may see itself, so that no row is empty.
        is_seen = (
            (ahead >= -self.left)
            & (ahead <= self.right)
            & (is_real.permute(1, 2, 0) | (ahead == 0))
        )
        bias = self.distance_bias[:, ahead.clamp(-self.left, self.right) + self.left]
        bias = torch.where(is_seen[:, None], bias, -torch.inf).to(query.dtype)
        mixed = functional.scaled_dot_product_attention(query, key, value, bias)
        change: Tensor = self.project(mixed.permute(2, 0, 1, 3).flatten(2))
        return change
