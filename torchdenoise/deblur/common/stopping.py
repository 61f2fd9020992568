"""Where to stop an iteration, by Stein's estimate of its error (Giryes, Elad and Eldar 2011)."""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from ...backend.dispatch import can_read_values
from ...backend.records import with_fields
from ...backend.tables import table
from ...base import Measurements
from ...noise.profile import NoiseProfile, noise_in_tile
from ...ops.axes import spatial_axes
from ...ops.borders import crop_to
from ...ops.guarded import safe_divisor
from ...tiling.tiles import Tile
from .boundary import extension_sizes, pad_ends
from .fourier import filtered, laplacian, regularised_inverse, transfer_function
from .noise_spectrum import noise_spectrum
from .observation import Observation, observe
from .richardson_lucy_iteration import Iterates

_REGULARIZATION = 0.03  # Of the Wiener filter's. With less, the estimate of the error is too noisy.
_NUDGE = 0.3  # In units of the noise.
_PROBE = {2: 256, 3: 64}  # Its side, by the number of axes.


def risks(
    iterate: Callable[[Observation], Iterates], x: Tensor, measurements: Measurements, tile: Tile
) -> Iterator[Tensor]:
    """Each estimate's squared error on a tile, but for a constant, in what the blur lets through.

    That is the deconvolved misfit, plus twice what the estimate has taken up of the noise. A twin
    run, on the image with a little more noise, shows how much that is.
    """
    part = observe(x, measurements, tile.of)
    y, psf = part.pixels, measurements.psf
    probe = _more_noise(y, noise_in_tile(tile, measurements.noise))
    margins, own = extension_sizes(y, psf), tile.mask(y)
    like, unit = pad_ends(own, margins), safe_divisor(measurements.periodogram().power.sqrt())
    penalty = _REGULARIZATION * measurements.power_law().noisier(1e-5).noise_to_signal(
        laplacian(like)
    )
    inverse = regularised_inverse(transfer_function(psf, like), penalty)

    def deconvolved(values: Tensor) -> Tensor:
        return filtered(pad_ends(own * values / unit, margins), inverse)

    twin, sharp = with_fields(part, pixels=y + _NUDGE * probe), deconvolved(probe) * (2 / _NUDGE)
    for (_, misfit), (_, nudged) in zip(iterate(part), iterate(twin), strict=True):
        error = deconvolved(misfit).square() + sharp * deconvolved(misfit - nudged)
        yield error.sum(spatial_axes(y), keepdim=True)


def _more_noise(y: Tensor, noise: Tensor | NoiseProfile) -> Tensor:
    """Noise like that in `y`, and the same at every call."""
    signs = table(y, _signs, y.ndim - 2)
    signs = signs.repeat(*[-(-side // len(signs)) for side in y.shape[2:]])
    signs = crop_to(signs, tuple(y.shape[2:])).expand_as(y)
    if not isinstance(noise, NoiseProfile):
        return signs * noise
    return filtered(signs, noise_spectrum(noise, y).sqrt()) * noise.sigma_map(y)


def _signs(dims: int) -> np.ndarray:
    cells = np.arange(_PROBE[dims] ** dims).astype(np.float64)
    return np.sign(np.sin(cells * cells)).reshape([_PROBE[dims]] * dims)


def first_minimum(values: Iterator[Tensor]) -> Tensor:
    """The index of each plane's least value, of those until it has long ceased to fall."""
    least = next(values)
    best = torch.zeros_like(least)
    for step, value in enumerate(values, 1):
        searching = step <= 1.5 * best + 20  # Clipped pixels can make an early hump.
        if can_read_values(value) and not searching.any():
            break
        better = searching & (value <= least)
        least, best = torch.where(better, value, least), torch.where(better, step, best)
    return best


def stopped_at(stop: Tensor, iterates: Iterates) -> Tensor:
    """Each plane's estimate of index `stop`, which is whole. Its gradient is by the last change."""
    result = earlier = next(iterates)[0]
    for step, (x, _) in enumerate(iterates, 1):
        due = step <= stop
        if can_read_values(stop) and not due.any():
            break
        earlier, result = torch.where(due, result, earlier), torch.where(due, x, result)
    return result + (stop - stop.detach()) * (result - earlier).detach()
