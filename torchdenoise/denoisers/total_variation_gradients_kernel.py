"""The backward pass of Chambolle's iterations, in one sweep over the image.

The iterations are repeated, each one row (or slice) behind the previous one, and their adjoints
follow in the same way. So only the last rows of each iteration are stored, in a ring buffer.
"""

from typing import Any

import numpy as np
from torch import Tensor

from ..backend.compiling import bare_kernel, helper, planes
from ..backend.dispatch import Gradients
from ..backend.lanes import LANES, backpropagate
from ..backend.lanewise import copy, lanewise
from ..backend.pointers import first, offset_pointers, row
from ..backend.threads import ThreadScratch, launch
from ..ops.borders import crop_to
from .total_variation import divergence, dual_step


def total_variation_residual_gradients(
    y: Tensor, weight: Tensor, iterations: int, grad: Tensor
) -> Gradients:
    dims, grads = y.ndim - 2, y.new_zeros(2, *y.shape)
    # An offset does not change the gradients, but it would increase rounding errors.
    centred = y - crop_to(y, (1,) * dims)
    maps = [
        planes(x if dims == 3 else x.unsqueeze(2), 3)
        for x in (centred, weight.expand_as(y), grad, *grads)
    ]
    _, depth, height, width = maps[0].shape
    lag, pitch = height if dims == 3 else 1, (width // LANES + 2) * LANES
    # A record holds one row of a vector field and of an image. The ring's last record stays 0.
    ring = min(2 * iterations * lag + 1, depth * height)
    records = ThreadScratch((iterations + 2, ring + 1, dims + 1, pitch), maps[0].dtype)
    arguments = *maps, lag, tuple(range(0, dims * pitch, pitch)), records, ThreadScratch((2, 3))
    launch(_sweep, len(maps[0]), 3 * y.numel() * iterations, *arguments)
    return grads[0], grads[1].sum_to_size(weight.shape)


@lanewise
def _update_duals(weight: Any, duals: Any, x: Any, ahead: Any) -> Any:
    return dual_step(weight, *duals, *[value - x for value in ahead])


@lanewise
def _update_duals_adjoint(
    grad_weight: Any, weight: Any, duals: Any, x: Any, ahead: Any, *incoming: Any
) -> Any:
    """Give the gradients of the weight, the duals and the slopes."""
    grad_duals, grad_residual, grad_ahead = incoming
    grads = [g - (a - grad_residual) for g, a in zip(grad_duals, grad_ahead, strict=True)]
    inputs = [weight, *duals, *[value - x for value in ahead]]
    _, (own, *others) = backpropagate(dual_step, inputs, grads, range(len(inputs)))
    return [grad_weight + own, *others]


_subtract_divergence = lanewise(lambda y, *fields: [y - divergence(*fields)])
_divergence_adjoint = lanewise(
    lambda grad_y, *fields: [value := divergence(*fields), grad_y - value]
)


@helper
def _find_neighbours(
    offsets: np.ndarray, line: int, height: int, lines: int, records: np.ndarray
) -> None:
    """Set the offsets from a row's image to the next along each axis, and to the previous field."""
    ring, pitch = records.shape[1] - 1, records.shape[3]
    size, here = records.shape[2] * pitch, line % ring
    ahead, behind = row(offsets, 0), row(offsets, 1)
    ahead[0], behind[0] = 1, -1
    ahead[1] = ((line + 1) % ring - here) * size if (line + 1) % height else 0
    ahead[2] = ((line + height) % ring - here) * size if line + height < lines else 0
    behind[1] = pitch + (((line - 1) % ring if line else ring) - here) * size
    behind[2] = 2 * pitch + (((line - height) % ring if line >= height else ring) - here) * size


@bare_kernel
def _sweep(
    start: int,
    stop: int,
    y: np.ndarray,
    weights: np.ndarray,
    grad: np.ndarray,
    grad_y: np.ndarray,
    grad_weights: np.ndarray,
    lag: int,
    components: tuple[int, ...],
    records: np.ndarray,
    offsets: np.ndarray,
) -> None:
    """`records` has each iteration's duals and estimate, and then two sets of gradients."""
    _, depth, height, width = y.shape
    count, ring, lines = len(records) - 2, records.shape[1] - 1, depth * height
    to_image = len(components) * records.shape[3]
    for image in range(start, stop):
        for front in range(lines + lag * (2 * count - 1)):
            for stage in range(2 * count):
                line = front - stage * lag
                if not 0 <= line < lines:
                    continue
                _find_neighbours(offsets, line, height, lines, records)
                ahead, behind = (
                    first(row(offsets, 0), components),
                    first(row(offsets, 1), components),
                )
                at, slot = line * width, line % ring
                pixels, weight = row(row(y, image), at), row(row(weights, image), at)
                # Each row starts after a 0, and an image's ends with its last value repeated.
                slopes = row(row(records, count, slot), LANES)
                duals = row(row(records, count + 1, slot), LANES)
                grad_residual, grad_duals = (
                    row(slopes, to_image),
                    offset_pointers(duals, components),
                )
                if stage == 0:
                    x = row(row(records, 0, slot), LANES + to_image)
                    copy(width, (x,), (pixels,))
                    copy(width, (grad_residual,), (row(row(grad, image), at),))
                    copy(to_image, (duals,), (0,))
                    x[width], grad_residual[width] = x[width - 1], grad_residual[width - 1]
                    continue
                before = row(row(records, min(stage - 1, 2 * count - 1 - stage), slot), LANES)
                x = row(before, to_image)
                state = weight, offset_pointers(before, components), x, offset_pointers(x, ahead)
                if stage < count:
                    after = row(row(records, stage, slot), LANES)
                    field, x = offset_pointers(after, components), row(after, to_image)
                    _update_duals(width, field, state)
                    _subtract_divergence(
                        width, (x,), (pixels, field, offset_pointers(after, behind))
                    )
                    x[width] = x[width - 1]
                    continue
                own, total = row(row(grad_weights, image), at), row(row(grad_y, image), at)
                field = offset_pointers(slopes, components)
                incoming = grad_duals, grad_residual, offset_pointers(grad_residual, ahead)
                _update_duals_adjoint(width, (own, *grad_duals, *field), (own, *state, *incoming))
                fields = field, offset_pointers(slopes, behind)
                _divergence_adjoint(width, (grad_residual, total), (total, *fields))
                grad_residual[width] = grad_residual[width - 1]
