"""Wiener-like shrinkage in learned filter banks."""

import math
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ..backend.dispatch import is_eager, pointwise
from ..base.denoiser import Denoiser, View
from ..base.measurements import Measurements
from ..core.settings import Learnable, overridable
from ..core.weights import freeze, load_weights
from ..inputs.arguments import Numbers
from ..inputs.docstrings import with_shared_arguments
from ..inputs.images import from_batch
from ..noise.mad import ESTIMATE_HALO
from ..noise.profile import SCALES
from ..ops.axes import Sides, spatial_axes
from ..ops.borders import crop_to
from ..tiling.groups import join_batch, split_batch
from ..tiling.plan import limit_for_samples, plan_tiles
from ..tiling.slices import by_slice, select_slices
from ..tiling.tiles import Tile, in_tiles, requested_tiling
from .learned import merging
from .learned.cascade import Cascade, VolumeCascade, chroma_cascade, luminance_cascade

WEIGHTS_FOLDER = Path(__file__).with_name("learned")
_GROUP = 2**18  # Pixels per batch, limited because each has dozens of temporary values.
_SLICE_TILE, _VOXELS = 1024, 2**22  # Maximum tile side in a slice; voxels per 3-D tile.
# The receptive field is larger, but the influence of pixels beyond this halo is negligible.
_VOLUME_HALO = 20, 16, 16


@with_shared_arguments
class LearnedShrinkage(Denoiser):
    """Denoises in learned undecimated filter banks, with gains computed from local band energies.

    Six stages over three scales denoise grey or luminance; six smaller ones denoise chroma, guided
    by the denoised luminance. One set of 48,804 parameters, trained on the Kodak images and
    synthetic images, handles every σ and the noise of real devices. With `spatial_dims=3`, each
    slice is first averaged with its motion-compensated neighbours, and five more stages refine the
    result across slices. Both steps apply only where the slices are similar.

    Args:
        learnable: Whether σ and the stages are parameters, or a tuple of `"sigma"` and `"filters"`.

    Learnable: `sigma`, and `filters`, which stands for all the parameters of the stages.

    Notes:
        This is the most accurate denoiser in the library for white noise of known level. It takes
        about twice as long as `NonLocalMeans`, and many times as long as the wavelet denoisers.
        Without `sigma` it assumes white noise, so give it a `NoiseProfile` for any other noise. To
        smooth more or less, scale `sigma`.

    See Also:
        - `AutoDenoiser`: Measures correlated or uneven noise first, and then applies this module.
        - `NonLocalMeans`: The most accurate method without trained weights.
        - `MixedPriorBayes`: A much faster layer for a network.

    Examples:
        >>> import pywt.data, torch, torchdenoise as td
        >>> noisy = td.add_noise(torch.tensor(pywt.data.camera()[96:160, 224:288]) / 255, 0.1)
        >>> result = td.LearnedShrinkage()(noisy, sigma=0.1)
        >>> tunable = td.LearnedShrinkage(learnable="filters")  # for td.fit on your own images
    """

    _weights = ("filters",)
    _largest_tile = 2048
    _takes_complex = True

    def __init__(
        self,
        *,
        sigma: Numbers | None = None,
        color: str = "auto",
        learnable: Learnable = False,
        spatial_dims: int = 2,
    ) -> None:
        super().__init__(sigma, color, learnable, spatial_dims=spatial_dims)
        self.luminance, self.chroma = luminance_cascade(), chroma_cascade()
        if spatial_dims == 3:
            self.volume = VolumeCascade()
        for name, cascade in self.named_children():
            if isinstance(cascade, Cascade):
                load_weights(cascade, WEIGHTS_FOLDER / f"{name}.safetensors")
                if not self._learns("filters"):
                    freeze(cascade)

    def _own_parameters(self) -> Iterator[nn.Parameter]:
        return self.parameters()

    @overridable
    def halo(self) -> Sides:
        return self._halo_for("rgb")

    def _halo_for(self, color: str) -> Sides:
        within = self._slice_halo(color)
        if self._spatial_ndim == 2:
            return within
        return tuple(map(sum, zip(_VOLUME_HALO, merging.HALO, (0, within, within), strict=True)))

    @overridable
    def grid(self) -> Sides:
        within = self.chroma.grid
        return within if self._spatial_ndim == 2 else (self.volume.grid, within, within)

    def _slice_halo(self, color: str) -> int:
        return self.luminance.reach + self.chroma.reach * (color != "independent")

    def _plan(self, x: Tensor, measurements: Measurements) -> list[Tile]:
        """Plan the tiles. For a volume, these are for the second pass, across slices."""
        if x.ndim == 4:
            return super()._plan(x, measurements)
        size, grid = x.shape[2:], (self.volume.grid, 2, 2)
        limit = limit_for_samples(_VOXELS, size, _VOLUME_HALO) if is_eager() else None
        return plan_tiles(size, _VOLUME_HALO, grid, limit, requested_tiling())

    def _apply_to_tile(self, x: Tensor, measurements: Measurements, tile: Tile) -> Tensor:
        view = self._view(x, measurements, tile)
        residual = self._noise_within_slices(*_cascade_input(view), view.opponent)
        return from_batch(view.without([residual]), tile.of(x))

    def _apply_in_tiles(self, x: Tensor, measurements: Measurements, tiles: list[Tile]) -> Tensor:
        """A volume takes two passes, as their receptive fields differ too much to share tiles."""
        if x.ndim == 4:
            return super()._apply_in_tiles(x, measurements, tiles)
        slabs = self._plan_first_pass(x, measurements.color)
        estimate = in_tiles(partial(self._first_pass, x, measurements), slabs)
        return in_tiles(partial(self._second_pass, x, measurements, estimate), tiles)

    def _plan_first_pass(self, x: Tensor, color: str) -> list[Tile]:
        """Plan thin slabs: the receptive field is wide within a slice and short across slices."""
        size, depth = x.shape[2:], merging.HALO[0]
        within = self._slice_halo(color) + merging.HALO[1] + ESTIMATE_HALO
        values = math.prod([x.shape[1], *[min(side, _SLICE_TILE) for side in size[1:]]])
        limit = max(_VOXELS // values, depth), _SLICE_TILE, _SLICE_TILE
        return plan_tiles(size, (depth, within, within), (1, *[self.chroma.grid] * 2), limit)

    def _first_pass(self, x: Tensor, measurements: Measurements, tile: Tile) -> Tensor:
        view, kept = self._view(x, measurements, tile), tile.keep[0]
        estimate = self._noise_along_motion(*_cascade_input(view), view.opponent, kept)
        after = view.x.shape[2] - kept.start - estimate.shape[2]
        return F.pad(estimate, (0, 0, 0, 0, kept.start, after))

    def _second_pass(
        self, x: Tensor, measurements: Measurements, estimate: Tensor, tile: Tile
    ) -> Tensor:
        view, estimate = self._view(x, measurements, tile), tile.of(estimate)
        if view.x.shape[2] == 1:
            noise = estimate[:, ::2].clone()
        else:
            noise = _estimate_noise(self.volume, *_cascade_input(view), estimate)
        return from_batch(view.without([noise]), tile.of(x))

    def _noise_along_motion(
        self, x: Tensor, variance: Tensor, spectrum: Tensor, opponent: bool, kept: slice
    ) -> Tensor:
        """Estimate the noise in the `kept` slices, each first averaged with its neighbours.

        Each channel is followed by a map, from 0 to 1, of how well those neighbours matched.
        """
        mean, mean_variance = x, variance
        if x.shape[2] > 1:
            mean, mean_variance = merging.merge_slices(x, variance, spectrum, opponent)
        merged = mean[:, :, kept], select_slices(kept, mean_variance), select_slices(kept, spectrum)
        noise = (x - mean)[:, :, kept] + by_slice(self._noise_within_slices, *merged, opponent)
        similarity = merging.slice_similarity(select_slices(kept, variance), merged[1]).expand_as(
            noise
        )
        return torch.stack([noise, similarity], 2).flatten(1, 2)

    def _noise_within_slices(
        self, x: Tensor, variance: Tensor, spectrum: Tensor, opponent: bool
    ) -> Tensor:
        if not opponent:
            return _estimate_noise(self.luminance, x, variance, spectrum)
        noise = _estimate_noise(self.luminance, x[:, :1], variance[:, :1], spectrum[:, :1])
        guide = (x[:, :1] - noise).expand_as(x[:, 1:])
        chroma = _estimate_noise(self.chroma, x[:, 1:], variance[:, 1:], spectrum[:, 1:], guide)
        return torch.cat([noise, chroma], 1)


def _cascade_input(view: View) -> tuple[Tensor, Tensor, Tensor]:
    """Return a cascade's inputs: the channels, and the noise variance and spectrum of each."""
    (level,) = view.levels
    x, shape = level.values, (*level.values.shape[:2], *[-1] * level.dims)
    variance = level.sigma.square().expand(shape)
    white = variance.new_ones([1] * level.dims + [SCALES, 1])
    spectrum = (white if view.spectrum is None else view.spectrum).expand(shape)
    # The filters ignore a constant offset, but it would increase rounding errors.
    x = x - crop_to(x.detach(), (1,) * level.dims)
    # Treat noise this far below the signal as zero, because its reciprocal would overflow.
    floor = (1e-12 * x.detach().abs().amax(spatial_axes(x), keepdim=True)).square()
    return x, _zero_below(variance, floor), spectrum


@pointwise
def _zero_below(variance: Tensor, floor: Tensor) -> Tensor:
    return torch.where(variance < floor, 0.0, variance)


def _estimate_noise(
    cascade: Cascade, x: Tensor, variance: Tensor, spectrum: Tensor, guide: Tensor | None = None
) -> Tensor:
    """Estimate the noise in each channel of `(N, C, ...)` images with a cascade."""
    planes, variances = (value.flatten(0, 1)[:, None] for value in (x, variance))
    guides = None if guide is None else guide.reshape(planes.shape[0], -1, *x.shape[2:])
    parts = []
    for group in split_batch(planes, variances, spectrum.flatten(0, 1), guides, max_values=_GROUP):
        parts.append(cascade(*group))
    return join_batch(parts).reshape(x.shape) * variance.detach().sign()
