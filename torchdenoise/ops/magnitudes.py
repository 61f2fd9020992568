"""The largest magnitudes in each row, which show whether its values are safe to square."""

import torch
from torch import Tensor

from ..backend.dispatch import primitive


@primitive()
def two_largest_magnitudes(values: Tensor) -> Tensor:
    """Return the largest finite magnitude along the last axis and the next smaller one, or 0."""
    sizes = values.abs().nan_to_num(0, 0, 0)
    first = sizes.amax(-1, keepdim=True)
    return torch.cat([first, (sizes * (sizes < first)).amax(-1, keepdim=True)], -1)
