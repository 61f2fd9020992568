"""Shaping tensors and arguments for images of two or three spatial axes."""

from collections.abc import Sequence

from torch import Tensor

Sides = int | Sequence[int]
"""One number for all spatial axes, or one for each."""


def per_axis(value: Sides, dims: int) -> tuple[int, ...]:
    return tuple(value) if isinstance(value, (list, tuple)) else (value,) * dims  # type: ignore[return-value]


def widest(value: Sides) -> int:
    return max(per_axis(value, 1))


def spatial_axes(x: Tensor) -> list[int]:
    """Those of `(N, C, ...)` images, counted from the last."""
    return list(range(2 - x.ndim, 0))


def over_space(values: Tensor, dims: int) -> Tensor:
    """With an axis of size 1 for each spatial one."""
    return values[(..., *[None] * dims)]


def along(values: Tensor, dim: int) -> Tensor:
    """A vector, shaped to run along the axis `dim`, counted from the last."""
    return values.reshape(-1, *[1] * (-1 - dim))
