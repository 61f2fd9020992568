"""The sharp image's power spectrum, as a power law fitted to the blurred, noisy one."""

import math
from collections.abc import Iterable
from functools import reduce
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from ...backend.dispatch import pointwise
from ...ops.axes import along, over_space, spatial_axes
from ...ops.geometry import Size
from ...ops.guarded import safe_divisor
from ...ops.statistics import channel_power
from ...tiling.tiles import Tile
from .fourier import laplacian, power, transfer_function

# By the number of axes: the most cells a side of a pooled spectrum, and pixels of one transform.
_CELLS, _BLOCK = {2: 48, 3: 16}, {2: 1024, 3: 192}
# The slopes and log levels to try. An edge's power falls faster in a volume. Higher levels would
# suit a widefield microscope, but the errors of a real PSF would ring.
_GRIDS = {2: ((0.8, 2.0, 5), (-11, 1, 25)), 3: ((0.8, 2.6, 7), (-11, 1, 25))}


@pointwise
def _power_law(level: Tensor, slope: Tensor, roughness: Tensor) -> Tensor:
    return level * torch.exp(slope * safe_divisor(roughness).log()) * roughness.sign()


class PowerLaw(NamedTuple):
    """Power proportional to L^−`slope`, for the Laplacian's spectrum L; both `(N, C, 1, 1)`."""

    slope: Tensor
    noise_ratio: Tensor  # Noise power over signal power where L = 1.

    def noise_to_signal(self, roughness: Tensor) -> Tensor:
        """σ²/S at the frequencies whose L is `roughness`; 0 for the mean, which is always kept."""
        return _power_law(self.noise_ratio, self.slope, roughness)

    def noisier(self, ratio: float) -> "PowerLaw":
        return PowerLaw(self.slope, self.noise_ratio + ratio)


def pooled(spectrum: Tensor, dims: int = 2) -> Tensor:
    """Its last `dims` axes averaged over blocks of frequencies, as `(..., cells)`."""
    (height, width), most = spectrum.shape[-2:], _CELLS[dims]
    block = -(-height // most), -(-2 * width // most)
    cells = F.avg_pool2d(spectrum.reshape(-1, 1, height, width), block, ceil_mode=True)
    if dims == 3:
        depth = spectrum.shape[-3]
        cells = cells.reshape(-1, 1, depth, cells.shape[-2] * cells.shape[-1])
        cells = F.avg_pool2d(cells, (-(-depth // most), 1), ceil_mode=True)
    return cells.reshape(*spectrum.shape[:-dims], -1)


def soft_minimiser(candidates: Tensor, costs: Tensor, sharpness: float, dims: int = 2) -> Tensor:
    """The candidate of least cost, blended with its close rivals so that it moves smoothly."""
    return over_space((candidates * torch.softmax(-sharpness * costs, -1)).sum(-1), dims)


class Periodogram(NamedTuple):
    """Of channels of mean 0.

    Attributes:
        cells: `(N, C, cells)` their pooled power by frequency, in units of `power`.
        power: `(N, C, 1, 1)` their mean square.
        like: A tensor with the size, dtype and device of what was transformed.
    """

    cells: Tensor
    power: Tensor
    like: Tensor


def blocks(size: Size) -> list[Tile]:
    """The equal parts of a large image that are transformed, in which its tiles have no say."""

    def pieces(side: int) -> list[slice]:
        count = -(-side // _BLOCK[len(size)])
        width = side // count
        return [slice(k * width, (k + 1) * width) for k in range(count)]

    return [Tile(block, block, block, size) for block in product(*[pieces(side) for side in size])]


def periodogram(parts: Iterable[Tensor]) -> Periodogram:
    """The mean over parts of one size."""
    cells, powers = [], []
    for y in parts:
        powers.append(channel_power(y))
        # The taper keeps the jump between opposite borders out of the spectrum.
        taper = reduce(torch.mul, [along(_taper(y, dim), dim) for dim in spatial_axes(y)])
        tapered = y * taper / safe_divisor(powers[-1]).sqrt()
        spectrum = torch.fft.rfftn(tapered, dim=spatial_axes(y), norm="ortho")
        cells.append(pooled(power(spectrum), y.ndim - 2))
    mean = torch.stack(powers).mean(0)
    shares = (torch.stack(powers) / safe_divisor(mean)).flatten(3)
    return Periodogram((torch.stack(cells) * shares).mean(0), mean, y.detach())


def fit_power_law(
    seen: Periodogram, psf: Tensor, sigma: Tensor, spectrum: Tensor | None = None
) -> PowerLaw:
    """Maximise Whittle's likelihood over a grid of slopes and levels.

    `spectrum` is the noise's, in units of σ², at the size of `seen.like`. None is white.
    """
    y, variance = seen.like, safe_divisor(seen.power + sigma * sigma)
    dims, roughness, share = y.ndim - 2, laplacian(y), sigma * sigma / variance
    floor = share.flatten(2)
    if spectrum is not None:
        floor = floor * pooled(spectrum.expand(-1, -1, *roughness.shape), dims)
    observed = seen.cells * (seen.power / variance).flatten(2)
    passed = power(transfer_function(psf, y))[:, :, None]

    slopes, levels = (
        torch.linspace(*grid, dtype=y.dtype, device=y.device) for grid in _GRIDS[dims]
    )
    shapes = pooled(_power_law(passed, over_space(-slopes, dims), roughness), dims)
    cells = [values[:, :, None, None] for values in (floor, observed)]
    costs = _whittle(shapes[..., None, :], levels.exp()[:, None], *cells).mean(-1).flatten(2)
    slope = soft_minimiser(slopes.repeat_interleave(len(levels)), costs, 100, dims)
    level = soft_minimiser(levels.repeat(len(slopes)), costs, 100, dims)
    return PowerLaw(slope, share * torch.exp(-level))


@pointwise
def _whittle(shape: Tensor, level: Tensor, floor: Tensor, observed: Tensor) -> Tensor:
    expected = shape * level + floor + 1e-9
    return expected.log() + observed / expected


def windowed_blur_power(psf: Tensor, like: Tensor) -> Tensor:
    """|H|² as a periodogram shows it, where the taper partly fills each zero."""
    passed = power(transfer_function(psf, like))
    for dim in (-2, -1):
        offsets = along(torch.arange(psf.shape[dim], device=psf.device) - psf.shape[dim] // 2, dim)
        spread = _taper(like, dim).diff().square().sum() / like.shape[dim]
        passed = passed + spread * power(transfer_function(psf * offsets, like))
    return passed


def _taper(like: Tensor, dim: int) -> Tensor:
    """Rises as a sine over the outer eighths of an axis, and has mean square 1.

    A volume's short axes would leak, and so it rises over their outer thirds.
    """
    size, parts = like.shape[dim], 8 if like.ndim == 4 else 3
    places = (torch.arange(size, dtype=like.dtype, device=like.device) + 0.5) / size
    taper = torch.sin((parts * torch.minimum(places, 1 - places)).clamp(max=1) * (math.pi / 2)) ** 2
    return taper / taper.square().mean().sqrt()
