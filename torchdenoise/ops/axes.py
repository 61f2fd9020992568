"""Helpers that shape tensors and arguments for images with two or three spatial axes."""

from collections.abc import Sequence

from torch import Tensor

Sides = int | Sequence[int]
"""One number for all spatial axes, or one per axis."""


def per_axis(value: Sides, dims: int) -> tuple[int, ...]:
    return tuple(value) if isinstance(value, (list, tuple)) else (value,) * dims  # type: ignore[return-value]


def max_side(value: Sides) -> int:
    return max(per_axis(value, 1))


def spatial_axes(x: Tensor) -> list[int]:
    """Return the spatial axes of `(N, C, ...)` images as negative indices."""
    return list(range(2 - x.ndim, 0))


def add_spatial_axes(values: Tensor, dims: int) -> Tensor:
    """Append an axis of size 1 per spatial axis, for broadcasting."""
    return values[(..., *[None] * dims)]


def along(values: Tensor, dim: int) -> Tensor:
    """Reshape a vector so that it broadcasts along the axis `dim`, which is negative."""
    return values.reshape(-1, *[1] * (-1 - dim))
