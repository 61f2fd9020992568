"""Extending a signal past its ends, at any size, and the adjoint of doing so."""

import torch
from torch import Tensor
from torch.nn import functional as F


def source_index(start: int, stop: int, size: int, border: str, device: torch.device) -> Tensor:
    """Which of `size` samples stands at each position from `start` to `stop`; −1 for a zero."""
    position = torch.arange(start, stop, device=device)
    if border == "zero":
        return torch.where((position >= 0) & (position < size), position, -1)
    if border == "periodic":
        return position % size
    if border == "periodization":  # An odd length first repeats its last sample.
        return (position % (size + size % 2)).clamp(max=size - 1)
    repeats_end = int(border == "symmetric")
    period = max(1, 2 * (size - 1 + repeats_end))
    position = position % period
    return torch.minimum(position, period - repeats_end - position)


def extend(x: Tensor, dim: int, before: int, after: int, border: str = "symmetric") -> Tensor:
    """Add samples at both ends of the axis `dim`, counted from the last."""
    if border == "zero":
        return F.pad(x, (0, 0) * (-1 - dim) + (before, after))
    size = x.shape[dim]
    parts = [x]
    if before:
        parts.insert(0, _margin(x, dim, -before, 0, border))
    if after:
        parts.append(_margin(x, dim, size, size + after, border))
    return torch.cat(parts, dim)


def _margin(x: Tensor, dim: int, start: int, stop: int, border: str) -> Tensor:
    size = x.shape[dim]
    if border == "symmetric" and stop - start <= size:  # The usual case needs no index.
        return x.narrow(dim, 0 if start < 0 else 2 * size - stop, stop - start).flip(dim)
    return x.index_select(dim, source_index(start, stop, size, border, x.device))


def extend_image(x: Tensor, rows: int, columns: int, border: str = "symmetric") -> Tensor:
    """Add `rows` above and below, and `columns` left and right."""
    return extend(extend(x, -2, rows, rows, border), -1, columns, columns, border)


def fold(x: Tensor, dim: int, before: int, after: int, border: str) -> Tensor:
    """The adjoint of `extend`: add each margin sample to the one it was copied from."""
    size = x.shape[dim] - before - after
    folded = x.narrow(dim, before, size)
    if border != "zero":
        for start, length in ((-before, before), (size, after)):
            if length:
                index = source_index(start, start + length, size, border, x.device)
                folded = folded.index_add(dim, index, x.narrow(dim, before + start, length))
    return folded
