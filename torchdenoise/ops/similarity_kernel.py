"""The non-local means kernel. It loops over window offsets within blocks that fit in cache.

A block and its halo are flattened to one row, so that a shift along any axis is an offset. Values
that wrap around the end of an image row affect only the halo.
"""

import math
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..backend.compiling import bare_kernel, helper, planes
from ..backend.dispatch import Gradients
from ..backend.lanes import backpropagate
from ..backend.lanewise import lanewise
from ..backend.memory import empty
from ..backend.pointers import address, row
from ..backend.rows import weighted_sums
from ..backend.threads import launch
from .borders import fold, last_axes, pad_around
from .geometry import Size
from .similarity import patch_radii, similarity_weight

_BOX = {2: (64, 256), 3: (16, 32, 64)}
# The maps of a block. The forward pass uses the first seven.
_X, _GUIDE, _PRECISION, _TOTAL, _COUNT, _WORK, _SPARE, _THIRD, _GRADS = range(9)


def nonlocal_sums(x: Tensor, *rest: Any) -> tuple[Tensor, ...]:
    blocks, results = _Blocks(x, *rest), (empty(x, x.shape), empty(x, x.shape))
    outputs = [planes(result, x.ndim - 2) for result in results]

    def work(start: int, stop: int) -> None:
        for image, corner, size in blocks.jobs[start:stop]:
            maps, arguments = blocks.load(image, corner, size, _THIRD)
            _sums(*arguments, blocks.is_symmetric)
            target, source = _box(corner, size), _box(blocks.halo, size)
            for output, values in zip(outputs, maps[_TOTAL:_WORK], strict=True):
                output[image][target] = values[source]

    launch(work, len(blocks.jobs), blocks.cost)
    return results


def nonlocal_sums_gradients(*inputs: Any) -> Gradients:
    (x, guide, precision, _, penalties), blocks = inputs[:5], _Blocks(*inputs[:-2])
    halo, grads = blocks.halo, [planes(grad, x.ndim - 2) for grad in inputs[-2:]]
    # Blocks overlap, so their gradients are added afterwards, and always in the same order.
    parts: list[Any] = [None] * len(blocks.jobs)
    sums = x.new_zeros(len(blocks.jobs), penalties.numel(), 2)

    def work(start: int, stop: int) -> None:
        for job, (image, corner, size) in enumerate(blocks.jobs[start:stop], start):
            maps, arguments = blocks.load(image, corner, size, _GRADS + 3)
            maps[_TOTAL:_WORK][_box(halo, size)] = [g[image][_box(corner, size)] for g in grads]
            _sums_adjoint(*arguments, x.requires_grad, guide.requires_grad, sums[job].numpy())
            parts[job] = maps[_GRADS:].copy()

    launch(work, len(blocks.jobs), 2 * blocks.cost)
    padded = x.new_zeros(3, len(grads[0]), *(x.shape[2:] + 2 * halo))
    for (image, corner, size), part in zip(blocks.jobs, parts, strict=True):
        padded[:, image][_box(corner, size + 2 * halo)] += torch.from_numpy(part)
    folded = fold(padded, tuple([(side, side) for side in halo.tolist()]), "symmetric")
    grad_x, grad_guide, grad_precision = folded.reshape(3, *x.shape)
    grad_allowance, grad_penalties = sums[..., 0].sum(), sums[..., 1].sum(0).view(penalties.shape)
    maps = grad_x, grad_guide, grad_precision.sum_to_size(precision.shape)
    return *maps, grad_allowance, grad_penalties


class _Blocks:
    """The padded inputs, and a job for each block: its image, corner and size."""

    def __init__(
        self,
        x: Tensor,
        guide: Tensor,
        precision: Tensor,
        allowance: Tensor,
        penalties: Tensor,
        patch: Size,
        patchwise: bool,
    ) -> None:
        dims, self.halves = len(patch), np.array(penalties.shape) // 2
        self.halo = self.halves + patch_radii(patch, patchwise)

        def padded(values: Tensor) -> np.ndarray:
            if max(values.shape[2:]) > 1:
                return planes(pad_around(values.expand_as(x), self.halo.tolist(), dims), dims)
            constants = planes(values.expand(*x.shape[:2], *values.shape[2:]), dims)
            return np.broadcast_to(constants, (len(constants), *(x.shape[2:] + 2 * self.halo)))

        pixels = padded(x)
        self.inputs = pixels, pixels if guide is x else padded(guide), padded(precision)
        corners = np.array(list(product(*map(range, [0] * dims, x.shape[2:], _BOX[dims]))))
        sizes = np.minimum(_BOX[dims], x.shape[2:] - corners)
        self.jobs = [
            (k, *box) for k in range(len(pixels)) for box in zip(corners, sizes, strict=True)
        ]
        self.offsets = np.indices(penalties.shape).reshape(dims, -1).T - self.halves
        taps = np.array([[1 / side] * max(patch) for side in patch], pixels.dtype)
        self.patch, self.cost = (np.array(patch), taps), x.numel() * len(self.offsets)
        self.weighting = float(allowance.detach()), planes(penalties, 0), patchwise
        # Then two pixels give each other the same weight, which is computed once.
        is_even = torch.equal(penalties.flatten(), penalties.flatten().flip(0))
        self.is_symmetric = is_even and max(precision.shape[2:]) == 1

    def load(self, image: int, corner: Any, size: Any, count: int) -> tuple[np.ndarray, Any]:
        """Return `count` maps of a block, with its inputs filled in, and the kernels' arguments."""
        shape = size + 2 * self.halo
        steps = np.array([math.prod(shape[dim + 1 :]) for dim in range(len(shape))])
        margin = int(self.patch[0] // 2 @ steps)  # Zeros, for the patches at both ends of a map.
        flat = np.zeros((count, math.prod(shape) + 2 * margin), self.inputs[0].dtype)
        maps = flat[:, margin : flat.shape[1] - margin].reshape(count, *shape)
        box = _box(corner, shape)
        for target, array in zip(maps, self.inputs, strict=False):
            target[:] = array[image][box]
        patch = *self.patch, steps, np.empty(self.patch[1].shape[1], np.intp)
        first = margin + int(self.halves @ steps)
        return maps, (flat, first, self.offsets @ steps, patch, *self.weighting)


def _box(corner: np.ndarray, size: np.ndarray) -> Any:
    return last_axes(list(map(slice, corner, corner + size)))


def _weight_formula(*terms: Any) -> Any:
    return [similarity_weight(*terms)]


_squared_distance = lanewise(lambda a, b: [(a - b).square()])
_weight = lanewise(_weight_formula)
_accumulate = lanewise(
    lambda total, count, weight, a, b: [total + weight * (a - b), count + weight]
)
_pixel_weight = lanewise(lambda a, b, *terms: _weight_formula((a - b).square(), *terms))
_accumulate_two = lanewise(
    lambda total, count, x, u, a, v, b: [total + u * (x - a) + v * (x - b), count + u + v]
)
_accumulate_adjoint = lanewise(
    lambda grad_total, grad_count, a, b: [grad_total * (a - b) + grad_count]
)
_product_adjoint = lanewise(lambda total, grad, weight: [own := grad * weight, total + own])
_subtract = lanewise(lambda total, a: [total - a])
_squared_distance_adjoint = lanewise(
    lambda total, grad, a, b: [own := 2 * grad * (a - b), total + own]
)


def _weight_and_gradients(grad_precision: Any, grad: Any, *terms: Any) -> Any:
    weights, (grad_distance, own, *scalars) = backpropagate(
        _weight_formula, terms, [grad], range(len(terms))
    )
    return [*weights, grad_distance, grad_precision + own, *scalars]


_weight_adjoint = lanewise(_weight_and_gradients, sums=2)


@helper
def _inputs_at(maps: np.ndarray, start: int, first: int) -> tuple[Any, Any, Any]:
    """Return the image, the guide and the precision or, from `_GRADS`, their gradients."""
    x, guide = row(maps, start + _X, first), row(maps, start + _GUIDE, first)
    return x, guide, row(maps, start + _PRECISION, first)


@helper
def _patch_mean(current: Any, spare: Any, count: int, patch: Any) -> tuple[Any, Any]:
    """Return the buffer that holds the mean, and then the other. The mean is its own adjoint."""
    sides, taps, steps, sources = patch
    for axis in range(len(sides)):
        if sides[axis] > 1:
            for k in range(sides[axis]):
                row(sources)[k] = address(row(current, (k - sides[axis] // 2) * steps[axis]))
            weighted_sums(spare, spare, row(sources), row(taps, axis), 1, sides[axis], count)
            current, spare = spare, current
    return current, spare


@bare_kernel
def _sums(
    maps: np.ndarray,
    first: int,
    shifts: np.ndarray,
    patch: Any,
    allowance: float,
    penalties: np.ndarray,
    patchwise: bool,
    is_symmetric: bool,
) -> None:
    count, sums = maps.shape[1] - 2 * first, (row(maps, _TOTAL, first), row(maps, _COUNT, first))
    x = row(maps, _X, first)
    for index in range(len(shifts) // 2 if is_symmetric else 0, len(shifts)):
        shift = shifts[index]
        back = shift if is_symmetric else 0  # The weights for −shift lie this far back.
        _, guide, precision = _inputs_at(maps, _X, first - back)
        work, spare = row(maps, _WORK, first - back), row(maps, _SPARE, first - back)
        terms, length = (precision, allowance, penalties[index]), count + back
        if patch[1].shape[1] == 1:
            _pixel_weight(length, (work,), (guide, row(guide, shift), *terms))
        else:
            _squared_distance(length, (work,), (guide, row(guide, shift)))
            work, spare = _patch_mean(work, spare, length, patch)
            _weight(length, (work,), (work, *terms))
        if patchwise:
            work, spare = _patch_mean(work, spare, length, patch)
        if back:
            pairs = row(work, back), row(x, shift), work, row(x, -shift)
            _accumulate_two(count, sums, (*sums, x, *pairs))
        else:
            _accumulate(count, sums, (*sums, work, x, row(x, shift)))


@bare_kernel
def _sums_adjoint(
    maps: np.ndarray,
    first: int,
    shifts: np.ndarray,
    patch: Any,
    allowance: float,
    penalties: np.ndarray,
    patchwise: bool,
    wants_x: bool,
    wants_guide: bool,
    sums: np.ndarray,
) -> None:
    """The maps of the two sums hold their gradients. `sums` gets those of the two scalars."""
    count, grads = maps.shape[1] - 2 * first, (row(maps, _TOTAL, first), row(maps, _COUNT, first))
    x, guide, precision = _inputs_at(maps, _X, first)
    work, spare, grad = row(maps, _WORK, first), row(maps, _SPARE, first), row(maps, _THIRD, first)
    grad_x, grad_guide, grad_precision = _inputs_at(maps, _GRADS, first)
    for index in range(len(shifts)):
        shift = shifts[index]
        _squared_distance(count, (work,), (guide, row(guide, shift)))
        work, spare = _patch_mean(work, spare, count, patch)
        _accumulate_adjoint(count, (grad,), (*grads, x, row(x, shift)))
        if patchwise:
            grad, spare = _patch_mean(grad, spare, count, patch)
        results = work, grad, grad_precision, row(sums, index, 0), row(sums, index, 1)
        terms = work, precision, allowance, penalties[index]
        _weight_adjoint(count, results, (grad_precision, grad, *terms))
        if wants_x:
            if patchwise:
                work, spare = _patch_mean(work, spare, count, patch)
            _product_adjoint(count, (work, grad_x), (grad_x, grads[0], work))
            _subtract(count, (row(grad_x, shift),), (row(grad_x, shift), work))
        if wants_guide:
            grad, spare = _patch_mean(grad, spare, count, patch)
            pair = guide, row(guide, shift)
            _squared_distance_adjoint(count, (grad, grad_guide), (grad_guide, grad, *pair))
            _subtract(count, (row(grad_guide, shift),), (row(grad_guide, shift), grad))
