"""An orthonormal luminance/chroma basis: white noise stays white, and signal concentrates."""

import math

from torch import Tensor

from .ops.channels import mix_channels, transposed
from .ops.guarded import root

_BASIS = (
    (1 / math.sqrt(3), 1 / math.sqrt(3), 1 / math.sqrt(3)),
    (1 / math.sqrt(2), 0.0, -1 / math.sqrt(2)),
    (1 / math.sqrt(6), -2 / math.sqrt(6), 1 / math.sqrt(6)),
)
_SQUARED = tuple(tuple(weight**2 for weight in row) for row in _BASIS)
_NEGATED_INVERSE = tuple(tuple(-weight for weight in row) for row in transposed(_BASIS))


def to_opponent(rgb: Tensor) -> Tensor:
    return mix_channels(rgb, _BASIS)


def from_opponent(channels: Tensor) -> Tensor:
    return mix_channels(channels, transposed(_BASIS))


def opponent_sigma(sigma: Tensor) -> Tensor:
    """The σ of luminance and chroma, given that of channels with independent noise."""
    return sigma if sigma.shape[1] == 1 else root(mix_channels(sigma * sigma, _SQUARED))


def subtract_opponent(rgb: Tensor, residual: Tensor) -> Tensor:
    """Take a luminance/chroma residual from an image. A zero residual changes not one bit."""
    return mix_channels(residual, _NEGATED_INVERSE, onto=rgb)
