"""Early stopping by Stein's unbiased risk estimate, SURE (Giryes, Elad and Eldar 2011)."""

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

_REGULARIZATION = 0.03  # Relative to the Wiener filter's. Less makes the risk estimate too noisy.
_PROBE_GAIN = 0.3  # The amplitude of the probe, relative to the noise.
_PROBE_SIZE = {2: 256, 3: 64}  # The side of the probe pattern, by number of axes.


def risks(
    iterate: Callable[[Observation], Iterates], x: Tensor, measurements: Measurements, tile: Tile
) -> Iterator[Tensor]:
    """Yield each iterate's estimated squared error in the blur's passband, up to a constant.

    It is the squared deconvolved residual on the tile, plus twice the noise that the iterate has
    fitted. That is measured by a second run, on the image with a little probe noise added.
    """
    part = observe(x, measurements, tile.of)
    y, psf = part.pixels, measurements.psf
    probe = _probe_noise(y, noise_in_tile(tile, measurements.noise))
    margins, mask = extension_sizes(y, psf), tile.mask(y)
    like, unit = pad_ends(mask, margins), safe_divisor(measurements.periodogram().power.sqrt())
    model = measurements.power_law().noisier(1e-5)
    penalty = _REGULARIZATION * model.noise_to_signal(laplacian(like))
    inverse = regularised_inverse(transfer_function(psf, like), penalty)

    def deconvolved(values: Tensor) -> Tensor:
        return filtered(pad_ends(mask * values / unit, margins), inverse)

    probed = with_fields(part, pixels=y + _PROBE_GAIN * probe)
    scaled_probe = deconvolved(probe) * (2 / _PROBE_GAIN)
    for (_, residual), (_, perturbed) in zip(iterate(part), iterate(probed), strict=True):
        error = deconvolved(residual).square() + scaled_probe * deconvolved(residual - perturbed)
        yield error.sum(spatial_axes(y), keepdim=True)


def _probe_noise(y: Tensor, noise: Tensor | NoiseProfile) -> Tensor:
    """Return deterministic pseudo-random noise with the level and spectrum of the noise in `y`."""
    signs = table(y, _signs, y.ndim - 2)
    signs = signs.repeat(*[-(-side // len(signs)) for side in y.shape[2:]])
    signs = crop_to(signs, tuple(y.shape[2:])).expand_as(y)
    if not isinstance(noise, NoiseProfile):
        return signs * noise
    return filtered(signs, noise_spectrum(noise, y).sqrt()) * noise.sigma_map(y)


def _signs(dims: int) -> np.ndarray:
    cells = np.arange(_PROBE_SIZE[dims] ** dims).astype(np.float64)
    return np.sign(np.sin(cells * cells)).reshape([_PROBE_SIZE[dims]] * dims)


def first_minimum(values: Iterator[Tensor]) -> Tensor:
    """Return the index of each plane's minimum. The search ends well after the last decrease."""
    lowest = next(values)
    best = torch.zeros_like(lowest)
    for step, value in enumerate(values, 1):
        searching = step <= 1.5 * best + 20  # Saturated pixels can cause an early local minimum.
        if can_read_values(value) and not searching.any():
            break
        better = searching & (value <= lowest)
        lowest, best = torch.where(better, value, lowest), torch.where(better, step, best)
    return best


def stopped_at(stop: Tensor, iterates: Iterates) -> Tensor:
    """Return each plane's iterate at the integer `stop`. Its gradient there is the last update."""
    result = previous = next(iterates)[0]
    for step, (x, _) in enumerate(iterates, 1):
        active = step <= stop
        if can_read_values(stop) and not active.any():
            break
        previous, result = torch.where(active, result, previous), torch.where(active, x, result)
    return result + (stop - stop.detach()) * (result - previous).detach()
