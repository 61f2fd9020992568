"""The interface between wavelet denoisers and transforms."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from .._compat import upgrade_unpickled
from ..backend.tables import constant
from ..core.level import Level
from ..ops.axes import Sides, add_spatial_axes, per_axis
from ..ops.geometry import Pyramid, Size

Rebuild = Callable[[list[Tensor]], Tensor]
"""A function that reconstructs an image from one tensor of detail coefficients per level."""


class Transform(nn.Module):
    """A multiscale transform that also gives the noise level of each of its bands."""

    bands: int
    levels: int
    wavelet: str
    border: str
    spatial_dims = 2
    gains: tuple[tuple[float, ...], ...]  # The σ of unit white noise, by level and band.
    _orientations: tuple[int, ...] = 0, 1, 2  # Which of LH, HL and HH each band is closest to.
    _sees_offset = True  # Whether a constant offset reaches the details and must be subtracted.

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        upgrade_unpickled(self)

    def _gains_for(self, like: Tensor) -> Tensor:
        """Return the gains as a `(levels, bands, 1, 1)` tensor."""
        return add_spatial_axes(constant(self.gains, like), self.spatial_dims)

    def _degrees_of_freedom(self, index: int, window: Sides) -> list[float]:
        """Return, per band, the degrees of freedom of the noise energy in a window of a level."""
        return [math.prod(per_axis(window, self.spatial_dims))] * self.bands

    def _band_variances(self, spectrum: Tensor, index: int, size: Size) -> Tensor:
        """Return the noise variances of a level's bands, from a `(N, C, scales, 3 or 1)` table."""
        bands = spectrum[:, :, min(index, spectrum.shape[2] - 1)]
        if bands.shape[2] > 1:
            bands = torch.stack([bands[:, :, k] for k in self._orientations], 2)
        return add_spatial_axes(bands, 2)

    def _halo(self) -> int | None:
        """Return the receptive field radius of analysis plus synthesis, or None if periodic."""
        raise NotImplementedError

    def _pyramid(self, size: Size) -> Pyramid | None:
        """Return the transform for this size as plain filter banks, or None if it needs more."""
        return None

    def _decompose(self, image: Level) -> tuple[list[Level], Rebuild]:
        """Return the levels of `(N, C, H, W)` images, finest first, and the inverse transform.

        Only the part that a rule removes is inverted and subtracted. If nothing is removed, the
        image is therefore unchanged, even for filters without perfect reconstruction.
        """
        raise NotImplementedError


class HasBasis:
    """A mixin that exposes the arguments of a module's transform as read-only properties."""

    basis: Any

    @property
    def wavelet(self) -> str:
        return self.basis.wavelet

    @property
    def levels(self) -> int:
        return self.basis.levels
