"""What a shrinkage rule sees of a transform, and what it may ask of one."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from ..ops.geometry import Pyramid


@dataclass
class Level:
    """The detail bands of one scale.

    Attributes:
        values: `(N, C, bands, h, w)` coefficients.
        sigma: The root mean square that noise alone would give them; broadcasts to `values`.
        index: 0 for the finest level.
        pixels: How many pixels a channel of the image has.
    """

    values: Tensor
    sigma: Tensor
    index: int
    pixels: int


Rule = Callable[[Level], Tensor]
"""Maps a level to the part of its values that is noise."""


class Transform(nn.Module):
    """A multiscale transform that runs a shrinkage rule."""

    bands: int
    levels: int
    wavelet: str
    border: str
    gains: Tensor

    def _set_gains(self, gains: list[list[float]]) -> None:
        self.register_buffer("gains", torch.tensor(gains)[..., None, None], persistent=False)

    def pyramid(self, size: tuple[int, int]) -> Pyramid | None:
        """The transform of an image of this size as bare filter banks, if that is all it is."""
        return None

    def residual(self, x: Tensor, sigma: Tensor, rule: Rule) -> Tensor:
        """The image made of what `rule` removes from each level of `(N, C, H, W)` images.

        Subtracting this, rather than inverting what is kept, leaves an image untouched when nothing
        is removed, even by filters that do not reconstruct exactly.
        """
        raise NotImplementedError
