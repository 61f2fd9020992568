"""Mixing the channels of an image by a fixed matrix."""

from typing import cast

import torch
from torch import Tensor

from ..backend.dispatch import Gradients, can_overwrite, is_exporting, primitive
from ..backend.tables import constant

Matrix = tuple[tuple[float, ...], ...]


def transposed(matrix: Matrix) -> Matrix:
    return tuple(zip(*matrix, strict=True))


def negated_inverse(basis: Matrix) -> Matrix:
    """Return the negated inverse of an orthonormal matrix."""
    return tuple([tuple([-weight for weight in row]) for row in transposed(basis)])


def _mix_backward(x: None, matrix: Matrix, onto: None, overwrite: bool, grad: Tensor) -> Gradients:
    return mix_channels(grad, transposed(matrix)), grad


@primitive(backward=_mix_backward, linear=True)
def mix_channels(
    x: Tensor, matrix: Matrix, onto: Tensor | None = None, overwrite: bool = False
) -> Tensor:
    """Compute onto + matrix·x for `(N, C, ...)` images and a C×C matrix.

    If `overwrite` is true, the result may be written into `x`.
    """
    # Avoid a matrix product, which the application may have configured to round to TF32.
    weights = constant(matrix, x).view(len(matrix), -1, *[1] * (x.ndim - 2))
    if is_exporting() and onto is None:  # These two forms take fewer operations.
        return (weights * x[:, None]).sum(2)
    if is_exporting() and onto is not None:  # A residual has no offset, so TF32 does no harm.
        return onto + (weights.flatten(1) @ x.flatten(2)).view(x.shape)
    for index in range(len(matrix)):
        channel, column = x.narrow(1, index, 1), weights[:, index]
        onto = channel * column if onto is None else torch.addcmul(onto, channel, column)
    return cast(Tensor, onto)


def subtract_residual(x: Tensor, residual: Tensor, basis: Matrix | None = None) -> Tensor:
    """Return x − residual. The residual may be overwritten, and be in an orthonormal `basis`."""
    reuse = can_overwrite(x, residual) and residual.is_contiguous() and residual.shape == x.shape
    reuse = reuse and residual.dtype == x.dtype and residual.data_ptr() != x.data_ptr()
    if basis is not None:
        return mix_channels(residual, negated_inverse(basis), x, reuse)
    return torch.sub(x, residual, out=residual) if reuse else x - residual
