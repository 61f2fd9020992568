"""Wiener-like shrinkage in learned filter banks."""

import math
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from ..backend.seam import is_untransformed, pointwise
from ..base import Denoiser, Learnable, Overall, View
from ..core.groups import in_groups
from ..core.level import Level
from ..core.planes import by_slice, of_slices
from ..core.settings import overridable
from ..core.shipped import freeze, load_shipped
from ..core.tiles import Tile, asked_tiling, in_tiles, tile_of_at_most, tiles, whole
from ..inputs.arguments import Numbers
from ..inputs.images import from_batch
from ..inputs.manual import with_shared_arguments
from ..noise.estimate import ESTIMATE_HALO
from ..noise.profile import SCALES
from ..ops.axes import Sides, per_axis, spatial_axes
from ..ops.borders import corner
from .learned import merging
from .learned.cascade import Cascade, VolumeCascade, chroma_cascade, luminance_cascade

FOLDER = Path(__file__).with_name("learned")
_GROUP = 2**18  # Pixels at a time: each has dozens of temporaries.
_SLICE_TILE, _VOXELS = 1024, 2**22  # The most at a time within slices, and across them.
# The stages look further, but what lies there counts for next to nothing.
_ACROSS_HALO = 20, 16, 16


@with_shared_arguments
class LearnedShrinkage(Denoiser):
    """A few stages of undecimated filter bank, gain from local band energy, and synthesis.

    Six stages over three scales denoise grey or luminance; six smaller ones denoise chroma, guided
    by the denoised luminance. One set of 48,804 parameters, fitted on the Kodak images and
    generated ones, serves every σ, and the noise of real devices too. With `spatial_dims=3`, each
    slice is first merged with its neighbours along their motion, and five more stages improve the
    result across slices; both only as far as the slices agree.

    Args:
        learnable: Whether σ and the stages are parameters, or a tuple of `"sigma"` and `"filters"`.

    Learnable: `sigma`, and `filters`, which stands for all the parameters of the stages.

    Examples:
        >>> import torch, torchdenoise as td
        >>> noisy = td.add_noise(torch.linspace(0, 1, 64).expand(3, 64, 64), 0.1)
        >>> result = td.LearnedShrinkage()(noisy, sigma=0.1)
        >>> tunable = td.LearnedShrinkage(learnable="filters")  # for td.fit on your own images
    """

    _weights = ("filters",)
    _takes_profile = True
    _largest_tile = 2048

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
                load_shipped(cascade, FOLDER / f"{name}.safetensors")
                if not self._learns("filters"):
                    freeze(cascade)

    @overridable
    def halo(self) -> Sides:
        return self._halo_for(3)

    def _halo_for(self, channels: int, more: int = 0) -> Sides:
        """With `more` added within a slice."""
        within = self._slice_halo(channels) + more
        if self._spatial_ndim == 2:
            return within
        return tuple(map(sum, zip(_ACROSS_HALO, merging.HALO, (0, within, within), strict=True)))

    @overridable
    def grid(self) -> Sides:
        within = self.chroma.grid
        return within if self._spatial_ndim == 2 else (self.volume.grid, within, within)

    def _slice_halo(self, channels: int) -> int:
        return self.luminance.reach + self.chroma.reach * (channels == 3)

    def _layout(self, x: Tensor, halo: Sides | None) -> list[Tile]:
        """For volumes, that of the stages across slices."""
        if x.ndim == 4:
            return super()._layout(x, halo)
        size, asked = x.shape[2:], asked_tiling()
        if not is_untransformed(x):
            return whole(size)
        tile = tile_of_at_most(_VOXELS, size, _ACROSS_HALO)
        tile = tile if asked is None else list(map(min, tile, per_axis(asked.tile, 3)))
        return tiles(size, tile, _ACROSS_HALO, (self.volume.grid, 2, 2))

    def _denoise(self, x: Tensor, overall: Overall, layout: list[Tile]) -> Tensor:
        if x.ndim == 4:
            return super()._denoise(x, overall, layout)

        def first_estimate(tile: Tile) -> Tensor:
            kept, told = tile.keep[0], _told(self._view_on(tile, x, overall))
            found = self._along_motion(*told, kept)
            return F.pad(found, (0, 0, 0, 0, kept.start, told[0].shape[2] - kept.stop))

        first = in_tiles(first_estimate, self._slabs(x))

        def refined(tile: Tile) -> Tensor:
            view = self._view_on(tile, x, overall)
            return from_batch(self._restore(view, {0: {"first": tile.of(first)}}), tile.of(x))

        return in_tiles(refined, layout)

    def _slabs(self, x: Tensor) -> list[Tile]:
        """The tiles for the first estimate, which looks far within a slice, and little across."""
        size, within = x.shape[2:], self._slice_halo(x.shape[1]) + merging.HALO[1] + ESTIMATE_HALO
        if not is_untransformed(x):
            return whole(size)
        values = math.prod([min(side, _SLICE_TILE) for side in size[1:]], start=x.shape[1])
        tile = max(_VOXELS // values, merging.HALO[0]), _SLICE_TILE, _SLICE_TILE
        return tiles(size, tile, (merging.HALO[0], within, within), (1, *[self.chroma.grid] * 2))

    def _removed(self, view: View, level: Level, known: Any) -> Tensor:
        if level.dims == 2:
            return self._within_slices(*_told(view))
        if level.values.shape[2] == 1:
            return known["first"][:, ::2].clone()
        return _noise_in(self.volume, *_told(view), known["first"])

    def _along_motion(self, x: Tensor, variance: Tensor, spectrum: Tensor, kept: slice) -> Tensor:
        """The noise in some slices of volumes, each first merged with its neighbours.

        Each channel is followed by a map of how far it is related to those.
        """
        mean, left = x, variance
        if x.shape[2] > 1:
            mean, left = merging.merged(x, variance, spectrum, self._mixes_channels(x))
        told = mean[:, :, kept], of_slices(kept, left), of_slices(kept, spectrum)
        noise = (x - mean)[:, :, kept] + by_slice(self._within_slices, *told)
        related = merging.relatedness(of_slices(kept, variance), told[1]).expand_as(noise)
        return torch.stack([noise, related], 2).flatten(1, 2)

    def _within_slices(self, x: Tensor, variance: Tensor, spectrum: Tensor) -> Tensor:
        if not self._mixes_channels(x):
            return _noise_in(self.luminance, x, variance, spectrum)
        noise = _noise_in(self.luminance, x[:, :1], variance[:, :1], spectrum[:, :1])
        guide = (x[:, :1] - noise).expand_as(x[:, 1:])
        chroma = _noise_in(self.chroma, x[:, 1:], variance[:, 1:], spectrum[:, 1:], guide)
        return torch.cat([noise, chroma], 1)


def _told(view: View) -> tuple[Tensor, Tensor, Tensor]:
    """What a cascade takes: the channels, and the variance and spectrum of the noise in each."""
    (level,) = view.levels
    x, each = level.values, (*level.values.shape[:2], *[-1] * level.dims)
    variance = level.sigma.square().expand(each)
    white = variance.new_ones([1] * level.dims + [SCALES, 1])
    spectrum = (white if view.spectrum is None else view.spectrum).expand(each)
    # The filters ignore an offset, but rounding does not.
    x = x - corner(x.detach(), (1,) * level.dims)
    # Noise this far below the signal is none, and its reciprocal would overflow.
    least = (1e-12 * x.detach().abs().amax(spatial_axes(x), keepdim=True)).square()
    return x, _beyond(variance, least), spectrum


@pointwise
def _beyond(variance: Tensor, least: Tensor) -> Tensor:
    return torch.where(variance < least, 0.0, variance)


def _noise_in(
    cascade: Cascade, x: Tensor, variance: Tensor, spectrum: Tensor, guide: Tensor | None = None
) -> Tensor:
    """Run a cascade on each channel of `(N, C, ...)` images."""
    planes, variances = (value.flatten(0, 1)[:, None] for value in (x, variance))
    guides = None if guide is None else guide.reshape(planes.shape[0], -1, *x.shape[2:])
    noise = in_groups(cascade, planes, variances, spectrum.flatten(0, 1), guides, most=_GROUP)
    return noise.reshape(x.shape) * variance.detach().sign()
