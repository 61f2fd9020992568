"""What a wavelet denoiser may ask of a transform."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from .._compat import upgrade_unpickled
from ..backend.tables import constant
from ..core.level import Level
from ..ops.axes import Sides, over_space, per_axis
from ..ops.geometry import Pyramid, Size

Rebuild = Callable[[list[Tensor]], Tensor]
"""Gives the image made of these parts of each level's values."""


class Transform(nn.Module):
    """A multiscale transform that knows how much noise each of its bands holds."""

    bands: int
    levels: int
    wavelet: str
    border: str
    spatial_dims = 2
    gains: tuple[tuple[float, ...], ...]  # By level and band: what becomes of unit white noise.
    _orientations: tuple[int, ...] = 0, 1, 2  # Which of LH, HL and HH each band is like.
    _sees_offset = True  # Whether a constant reaches the detail bands, and must be taken off first.

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        upgrade_unpickled(self)

    def _gains_for(self, like: Tensor) -> Tensor:
        """The gains as `(levels, bands, 1, 1)`."""
        return over_space(constant(self.gains, like), self.spatial_dims)

    def _freedom(self, index: int, window: Sides) -> list[float]:
        """Per band, the degrees of freedom of the noise's energy in a window of a level."""
        return [math.prod(per_axis(window, self.spatial_dims))] * self.bands

    def _band_shares(self, spectrum: Tensor, index: int, size: Size) -> Tensor:
        """From `(N, C, scales, 3 or 1)` noise variances, those in a level's bands."""
        bands = spectrum[:, :, min(index, spectrum.shape[2] - 1)]
        if bands.shape[2] > 1:
            bands = torch.stack([bands[:, :, k] for k in self._orientations], 2)
        return over_space(bands, 2)

    def _halo(self) -> int | None:
        """How many pixels analysis and synthesis together look; None if they wrap round."""
        raise NotImplementedError

    def _pyramid(self, size: Size) -> Pyramid | None:
        """The transform of an image of this size as bare filter banks, if that is all it is."""
        return None

    def _decompose(self, image: Level) -> tuple[list[Level], Rebuild]:
        """The levels of `(N, C, H, W)` channels, finest first, and the way back from them.

        Only what a rule removes is taken back and subtracted. That leaves an image untouched when
        nothing is removed, even by filters that do not reconstruct exactly.
        """
        raise NotImplementedError


class HasBasis:
    """Reads back the arguments of a module's transform, which cannot be changed once it is made."""

    basis: Any

    @property
    def wavelet(self) -> str:
        return self.basis.wavelet

    @property
    def levels(self) -> int:
        return self.basis.levels
