"""The motion between noisy slices (Lucas and Kanade 1981), as far as noise cannot explain it."""

from typing import Any

import torch
from torch import Tensor

from ...backend.dispatch import pointwise
from ...ops.blocks import block_mean, upsample_linear
from ...ops.borders import pad_around
from ...ops.guarded import safe_divisor
from ...ops.warping import warp
from ...ops.windows import window_mean

GRID = 4
# By how many times the slices are reduced: the window, and the rounds, of each correction.
_CORRECTIONS = {4: [(17, 2)], 2: [(25, 1), (9, 1)]}
_RIDGE = 0.02  # In units of the noise's variance.
_LEAST_EVIDENCE = 8.0  # A χ². Without it, still ground would be moved to fit its noise.


def flows_between(x: Tensor, variance: Tensor, most: int) -> list[tuple[Tensor, Tensor]]:
    """For `(D, N, 1, H, W)` slices from 1 to `most` apart, the flow there and back."""
    pairs = x[:-1], x[1:], (variance[:-1] + variance[1:]) / 2
    step = _half_size_flow(*[v.flatten(0, 1) for v in pairs]).unflatten(0, pairs[0].shape[:2])
    step_back = -warp(step, -step)
    flows = [(step, step_back)]
    for apart in range(1, min(most, x.shape[0] - 1)):
        there, back = flows[-1][0][:-1], flows[-1][1][1:]
        flows.append((there + warp(step[apart:], there), back + warp(step_back[:-apart], back)))
    return [(_twice(there), _twice(back)) for there, back in flows]


def _half_size_flow(first: Tensor, second: Tensor, variance: Tensor) -> Tensor:
    """Where each pixel of the `first` `(N, 1, H, W)` planes is in the `second`, both halved."""
    flow: Any = None
    for factor, corrections in _CORRECTIONS.items():
        a, b = (window_mean(block_mean(x, (factor, factor)), 3) for x in (first, second))
        noise = variance if max(variance.shape[2:]) == 1 else block_mean(variance, (factor, factor))
        flow = torch.zeros_like(a).repeat(1, 2, 1, 1) if flow is None else _twice(flow)
        for window, rounds in corrections:
            change = torch.zeros_like(flow)
            for _ in range(rounds):
                change = _change(a, warp(b, flow + change), change, noise / factor**2, window)
            flow = flow + change
    return flow


def _twice(flow: Tensor) -> Tensor:
    planes = upsample_linear(flow.flatten(0, -4), (2, 2))
    return 2 * planes.reshape(*flow.shape[:-2], *planes.shape[-2:])


def _change(a: Tensor, b: Tensor, so_far: Tensor, noise: Tensor, window: int) -> Tensor:
    """The displacement that fits best around each pixel, of which `b` has had that `so_far`."""
    both = pad_around(a + b, 1) / 4
    down = both[..., 2:, 1:-1] - both[..., :-2, 1:-1]
    across = both[..., 1:-1, 2:] - both[..., 1:-1, :-2]
    misfit = (a - b).addcmul(down, so_far[:, :1]).addcmul(across, so_far[:, 1:])
    terms = torch.cat([down, across, misfit], 1)
    products = torch.cat([terms * terms, terms * terms.roll(-1, 1)], 1)
    moments = window_mean(window_mean(products, window), window)
    return torch.cat(_solved(window, noise, *moments.split(1, 1)), 1)


@pointwise
def _solved(window: int, noise: Tensor, *moments: Tensor) -> tuple[Tensor, Tensor]:
    yy, xx, misfits, xy, x_misfit, y_misfit = moments
    # The misfit's share bounds the step where the slices have nothing in common.
    trace = yy + xx
    ridge = _RIDGE * (noise + 0.1 * misfits) + 1e-3 * trace
    unit = safe_divisor(trace + ridge)
    yy, xx, xy, x_misfit, y_misfit = [v / unit for v in (yy, xx, xy, x_misfit, y_misfit)]
    yy, xx = yy + ridge / unit, xx + ridge / unit
    determinant = safe_divisor(yy * xx - xy * xy)
    dy, dx = (
        (xx * y_misfit - xy * x_misfit) / determinant,
        (yy * x_misfit - xy * y_misfit) / determinant,
    )
    explained = (dy * y_misfit + dx * x_misfit).square()
    needed = (_LEAST_EVIDENCE / window**2 * noise / unit).square()
    share = explained / safe_divisor(explained + needed)
    return dy * share, dx * share
