"""A power-law model of the sharp image's spectrum, fitted to the blurred, noisy image."""

import math
from collections.abc import Iterable
from functools import reduce
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from ...backend.dispatch import pointwise
from ...ops.axes import add_spatial_axes, along, spatial_axes
from ...ops.geometry import Size
from ...ops.guarded import safe_divisor
from ...ops.statistics import channel_power
from ...tiling.tiles import Tile
from .fourier import laplacian, power, transfer_function

# By number of axes: the maximum side of a pooled spectrum (cells) and of one FFT block (pixels).
_MAX_CELLS, _MAX_BLOCK = {2: 48, 3: 16}, {2: 1024, 3: 192}
# Search grids of slope and log level. An edge's spectrum decays faster in a volume. Higher levels
# would suit a widefield microscope, but errors in a real PSF would then cause ringing.
_GRIDS = {2: ((0.8, 2.0, 5), (-11, 1, 25)), 3: ((0.8, 2.6, 7), (-11, 1, 25))}


@pointwise
def _power_law(level: Tensor, slope: Tensor, laplace: Tensor) -> Tensor:
    return level * torch.exp(slope * safe_divisor(laplace).log()) * laplace.sign()


class PowerLaw(NamedTuple):
    """A power spectrum proportional to L^−`slope` (L: the Laplacian). Fields are `(N, C, 1, 1)`."""

    slope: Tensor
    noise_ratio: Tensor  # Noise power over signal power where L = 1.

    def noise_to_signal(self, laplace: Tensor) -> Tensor:
        """Return σ²/S for the Laplacian spectrum `laplace`. It is 0 at DC, to preserve the mean."""
        return _power_law(self.noise_ratio, self.slope, laplace)

    def noisier(self, ratio: float) -> "PowerLaw":
        return PowerLaw(self.slope, self.noise_ratio + ratio)


def pooled(spectrum: Tensor, dims: int = 2) -> Tensor:
    """Average the last `dims` axes over blocks of frequencies, giving `(..., cells)`."""
    (height, width), max_cells = spectrum.shape[-2:], _MAX_CELLS[dims]
    block = -(-height // max_cells), -(-2 * width // max_cells)
    cells = F.avg_pool2d(spectrum.reshape(-1, 1, height, width), block, ceil_mode=True)
    if dims == 3:
        depth = spectrum.shape[-3]
        cells = cells.reshape(-1, 1, depth, cells.shape[-2] * cells.shape[-1])
        cells = F.avg_pool2d(cells, (-(-depth // max_cells), 1), ceil_mode=True)
    return cells.reshape(*spectrum.shape[:-dims], -1)


def soft_argmin(candidates: Tensor, costs: Tensor, sharpness: float, dims: int = 2) -> Tensor:
    """Return a soft argmin: the mean of the candidates, weighted by a softmax of their costs."""
    return add_spatial_axes((candidates * torch.softmax(-sharpness * costs, -1)).sum(-1), dims)


class Periodogram(NamedTuple):
    """The periodogram of zero-mean channels.

    Attributes:
        cells: `(N, C, cells)` the power averaged over blocks of frequencies, in units of `power`.
        power: `(N, C, 1, 1)` the mean square of each channel.
        like: A tensor with the size, dtype and device of the FFT's input.
    """

    cells: Tensor
    power: Tensor
    like: Tensor


def blocks(size: Size) -> list[Tile]:
    """Split an image into equal blocks for the periodogram, independently of how it is tiled."""

    def pieces(side: int) -> list[slice]:
        count = -(-side // _MAX_BLOCK[len(size)])
        width = side // count
        return [slice(k * width, (k + 1) * width) for k in range(count)]

    return [Tile(block, block, block, size) for block in product(*[pieces(side) for side in size])]


def periodogram(parts: Iterable[Tensor]) -> Periodogram:
    """Return the mean periodogram of equally sized parts."""
    cells, powers = [], []
    for y in parts:
        powers.append(channel_power(y))
        # The taper keeps the jump between opposite borders out of the spectrum.
        taper = reduce(torch.mul, [along(_taper(y, dim), dim) for dim in spatial_axes(y)])
        tapered = y * taper / safe_divisor(powers[-1]).sqrt()
        spectrum = torch.fft.rfftn(tapered, dim=spatial_axes(y), norm="ortho")
        cells.append(pooled(power(spectrum), y.ndim - 2))
    mean = torch.stack(powers).mean(0)
    weights = (torch.stack(powers) / safe_divisor(mean)).flatten(3)
    return Periodogram((torch.stack(cells) * weights).mean(0), mean, y.detach())


def fit_power_law(
    measured: Periodogram, psf: Tensor, sigma: Tensor, spectrum: Tensor | None = None
) -> PowerLaw:
    """Fit the power law by maximising Whittle's likelihood over a grid of slopes and levels.

    `spectrum` is the noise spectrum in units of σ², at the size of `measured.like`; None is white.
    """
    y, variance = measured.like, safe_divisor(measured.power + sigma * sigma)
    dims, laplace, noise_fraction = y.ndim - 2, laplacian(y), sigma * sigma / variance
    floor = noise_fraction.flatten(2)
    if spectrum is not None:
        floor = floor * pooled(spectrum.expand(-1, -1, *laplace.shape), dims)
    observed = measured.cells * (measured.power / variance).flatten(2)
    blur_power = power(transfer_function(psf, y))[:, :, None]

    grids = _GRIDS[dims]
    slopes, levels = (torch.linspace(*grid, dtype=y.dtype, device=y.device) for grid in grids)
    shapes = pooled(_power_law(blur_power, add_spatial_axes(-slopes, dims), laplace), dims)
    cells = [values[:, :, None, None] for values in (floor, observed)]
    costs = _whittle_cost(shapes[..., None, :], levels.exp()[:, None], *cells).mean(-1).flatten(2)
    slope = soft_argmin(slopes.repeat_interleave(len(levels)), costs, 100, dims)
    level = soft_argmin(levels.repeat(len(slopes)), costs, 100, dims)
    return PowerLaw(slope, noise_fraction * torch.exp(-level))


@pointwise
def _whittle_cost(shape: Tensor, level: Tensor, floor: Tensor, observed: Tensor) -> Tensor:
    expected = shape * level + floor + 1e-9
    return expected.log() + observed / expected


def windowed_blur_power(psf: Tensor, like: Tensor) -> Tensor:
    """Return |H|² as a periodogram measures it: leakage from the taper partly fills its zeros."""
    blur_power = power(transfer_function(psf, like))
    for dim in (-2, -1):
        offsets = along(torch.arange(psf.shape[dim], device=psf.device) - psf.shape[dim] // 2, dim)
        leakage = _taper(like, dim).diff().square().sum() / like.shape[dim]
        blur_power = blur_power + leakage * power(transfer_function(psf * offsets, like))
    return blur_power


def _taper(like: Tensor, dim: int) -> Tensor:
    """Return a Tukey window with mean square 1 that tapers over the outer eighths of an axis.

    For a volume it tapers over the outer thirds, because short axes cause more spectral leakage.
    """
    size, parts = like.shape[dim], 8 if like.ndim == 4 else 3
    coords = (torch.arange(size, dtype=like.dtype, device=like.device) + 0.5) / size
    taper = torch.sin((parts * torch.minimum(coords, 1 - coords)).clamp(max=1) * (math.pi / 2)) ** 2
    return taper / taper.square().mean().sqrt()
