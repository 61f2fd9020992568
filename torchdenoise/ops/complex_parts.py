"""Complex images as real ones with twice the channels: the real parts, then the imaginary parts."""

import torch
from torch import Tensor

from ..backend.dispatch import pointwise
from .guarded import safe_divisor, safe_sqrt


def as_parts(x: Tensor) -> Tensor:
    """A real image is returned as it is."""
    return torch.cat([x.real, x.imag], 1) if x.is_complex() else x


def from_parts(parts: Tensor) -> Tensor:
    return torch.complex(*parts.chunk(2, 1))


def for_both_parts(values: Tensor) -> Tensor:
    """Repeat a value for each channel, such as σ, unless all channels share it."""
    return values if values.shape[1] == 1 else torch.cat([values, values], 1)


def rms_of_parts(values: Tensor) -> Tensor:
    """The magnitude over √2. A value that all channels share is returned as it is."""
    return values if values.shape[1] == 1 else pair_rms(*values.chunk(2, 1))


@pointwise
def pair_rms(real: Tensor, imaginary: Tensor) -> Tensor:
    return safe_sqrt((real.square() + imaginary.square()) / 2)


@pointwise
def with_magnitude(part: Tensor, new_magnitude: Tensor, magnitude: Tensor) -> Tensor:
    """Scale one part of a complex value, so that its phase is kept."""
    return part * (new_magnitude / safe_divisor(magnitude))
