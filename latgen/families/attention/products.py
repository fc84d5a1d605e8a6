"""Products of a few rows with a large matrix, as every step of a search has."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

_USUAL_ROWS = 64


class _Packed(NamedTuple):
    source: tuple[int, int]  # where the layer's weight was, and how often it had changed
    weight: Tensor


_packed: WeakKeyDictionary[nn.Linear, _Packed] = WeakKeyDictionary()


def multiply(layer: nn.Linear, rows: Tensor) -> Tensor:
    """As `layer(rows)`. In bfloat16 on a CPU, torch rearranges the weights at every call, which
    takes longer than the product of a few rows. This does it once."""
    weight = layer.weight
    is_slow = weight.device.type == "cpu" and weight.dtype == torch.bfloat16
    if not is_slow or weight.is_inference() or not hasattr(torch.ops.mkldnn, "_linear_pointwise"):
        return layer(rows)
    source, packed = (weight.data_ptr(), weight._version), _packed.get(layer)
    if packed is None or packed.source != source:
        rearranged = torch.ops.mkldnn._reorder_linear_weight(weight.detach(), _USUAL_ROWS)
        _packed[layer] = packed = _Packed(source, rearranged)
    return torch.ops.mkldnn._linear_pointwise(rows, packed.weight, layer.bias, "none", [], "")
