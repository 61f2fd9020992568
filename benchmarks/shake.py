"""Generated camera shake, and the score of a blind result, whose position is arbitrary."""

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

import torchdenoise as td


def shake_psf(size: int, seed: int) -> Tensor:
    """The trace of a smooth random path that spans about `size` pixels."""
    generator = np.random.default_rng(seed)
    path = ndimage.gaussian_filter1d(generator.normal(size=(2, 600)), 25)[:, 100:-100].cumsum(1)
    path = path - path.mean(1, keepdims=True)
    path = path * (size - 3) / np.ptp(path, axis=1).max()
    radius = int(np.abs(path).max()) + 3
    fine = np.histogram2d(*path, 4 * (2 * radius + 1), [[-radius - 0.5, radius + 0.5]] * 2)[0]
    fine = ndimage.gaussian_filter(fine, 4 * generator.uniform(0.25, 0.5))
    psf = fine.reshape(2 * radius + 1, 4, -1, 4).sum((1, 3))
    return torch.from_numpy(psf / psf.sum()).float()


def aligned_psnr(result: Tensor, truth: Tensor, top: float) -> float:
    """Without 15 pixels on each side, at the best shift within 5 pixels, in steps of a quarter."""
    result, truth = result.clamp(0, top), truth[..., 15:-15, 15:-15]

    def at(down: float, across: float) -> float:
        x = result
        for dim, shift in ((-2, down), (-1, across)):
            first, side = 15 + int(np.floor(shift)), truth.shape[dim]
            x = x.narrow(dim, first, side).lerp(x.narrow(dim, first + 1, side), shift % 1)
        return float(td.psnr(x, truth, top))

    best = 0.0, 0.0
    for step, count in ((1.0, 5), (0.25, 3)):
        steps = step * np.arange(-count, count + 1)
        shifts = [(best[0] + a, best[1] + b) for a in steps for b in steps]
        best = max([s for s in shifts if max(map(abs, s)) <= 5], key=lambda s: at(*s))
    return at(*best)
