"""An orthonormal luminance/chroma basis. It keeps white noise white and compacts the signal."""

import math
from collections.abc import Callable

from torch import Tensor

from .channels import mix_channels, transposed
from .guarded import safe_sqrt

BASIS = (
    (1 / math.sqrt(3), 1 / math.sqrt(3), 1 / math.sqrt(3)),
    (1 / math.sqrt(2), 0.0, -1 / math.sqrt(2)),
    (1 / math.sqrt(6), -2 / math.sqrt(6), 1 / math.sqrt(6)),
)
_SQUARED = tuple(tuple(weight**2 for weight in row) for row in BASIS)


def to_opponent(rgb: Tensor) -> Tensor:
    return mix_channels(rgb, BASIS)


def from_opponent(channels: Tensor) -> Tensor:
    return mix_channels(channels, transposed(BASIS))


def conversions(opponent: bool) -> tuple[Callable[[Tensor], Tensor], Callable[[Tensor], Tensor]]:
    """Return the functions that convert an image to the working colour space and back."""
    return (to_opponent, from_opponent) if opponent else (identity, identity)


def identity(x: Tensor) -> Tensor:
    return x


def opponent_sigma(sigma: Tensor) -> Tensor:
    """Return the σ of luminance and chroma, given the σ of channels with independent noise."""
    return sigma if sigma.shape[1] == 1 else safe_sqrt(mix_channels(sigma * sigma, _SQUARED))
