"""Optical flow between noisy slices (Lucas and Kanade 1981), shrunk where noise explains it."""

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
# For each downsampling factor: the window size and iteration count of each flow correction.
_CORRECTIONS = {4: [(17, 2)], 2: [(25, 1), (9, 1)]}
_RIDGE = 0.02  # In units of the noise's variance.
_MIN_CHI_SQUARE = 8.0  # A χ² threshold. Without it, static regions would move to fit their noise.


def flows_between(x: Tensor, variance: Tensor, max_gap: int) -> list[tuple[Tensor, Tensor]]:
    """Return forward and backward flows between `(D, N, 1, H, W)` slices 1 to `max_gap` apart."""
    pairs = x[:-1], x[1:], (variance[:-1] + variance[1:]) / 2
    step = _half_size_flow(*[v.flatten(0, 1) for v in pairs]).unflatten(0, pairs[0].shape[:2])
    step_back = -warp(step, -step)
    flows = [(step, step_back)]
    for gap in range(1, min(max_gap, x.shape[0] - 1)):
        forward, back = flows[-1][0][:-1], flows[-1][1][1:]
        flows.append((forward + warp(step[gap:], forward), back + warp(step_back[:-gap], back)))
    return [(_upsample(forward), _upsample(back)) for forward, back in flows]


def _half_size_flow(first: Tensor, second: Tensor, variance: Tensor) -> Tensor:
    """Estimate the flow from `first` to `second`, both `(N, 1, H, W)`, at half resolution."""
    flow: Any = None
    for factor, corrections in _CORRECTIONS.items():
        a, b = (window_mean(block_mean(x, (factor, factor)), 3) for x in (first, second))
        noise = variance if max(variance.shape[2:]) == 1 else block_mean(variance, (factor, factor))
        flow = torch.zeros_like(a).repeat(1, 2, 1, 1) if flow is None else _upsample(flow)
        for window, iterations in corrections:
            change = torch.zeros_like(flow)
            for _ in range(iterations):
                change = _flow_update(a, warp(b, flow + change), change, noise / factor**2, window)
            flow = flow + change
    return flow


def _upsample(flow: Tensor) -> Tensor:
    planes = upsample_linear(flow.flatten(0, -4), (2, 2))
    return 2 * planes.reshape(*flow.shape[:-2], *planes.shape[-2:])


def _flow_update(a: Tensor, b: Tensor, current: Tensor, noise: Tensor, window: int) -> Tensor:
    """Return the local least-squares displacement. `b` is already warped by `current`."""
    both = pad_around(a + b, 1) / 4
    dy = both[..., 2:, 1:-1] - both[..., :-2, 1:-1]
    dx = both[..., 1:-1, 2:] - both[..., 1:-1, :-2]
    residual = (a - b).addcmul(dy, current[:, :1]).addcmul(dx, current[:, 1:])
    terms = torch.cat([dy, dx, residual], 1)
    products = torch.cat([terms * terms, terms * terms.roll(-1, 1)], 1)
    moments = window_mean(window_mean(products, window), window)
    return torch.cat(_solve_flow(window, noise, *moments.split(1, 1)), 1)


@pointwise
def _solve_flow(window: int, noise: Tensor, *moments: Tensor) -> tuple[Tensor, Tensor]:
    yy, xx, tt, xy, xt, yt = moments  # t is the residual between the slices.
    # The residual term in the ridge limits the step where the slices have nothing in common.
    trace = yy + xx
    ridge = _RIDGE * (noise + 0.1 * tt) + 1e-3 * trace
    scale = safe_divisor(trace + ridge)
    yy, xx, xy, xt, yt = [v / scale for v in (yy, xx, xy, xt, yt)]
    yy, xx = yy + ridge / scale, xx + ridge / scale
    determinant = safe_divisor(yy * xx - xy * xy)
    dy = (xx * yt - xy * xt) / determinant
    dx = (yy * xt - xy * yt) / determinant
    explained = (dy * yt + dx * xt).square()
    needed = (_MIN_CHI_SQUARE / window**2 * noise / scale).square()
    gain = explained / safe_divisor(explained + needed)
    return dy * gain, dx * gain
