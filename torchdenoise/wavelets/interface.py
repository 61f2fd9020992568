"""What a shrinkage rule sees of a transform, and what it may ask of one."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from ..ops.constants import constant
from ..ops.geometry import Pyramid
from ..ops.survey import WHOLE, Survey


@dataclass
class Level:
    """The detail bands of one scale.

    Attributes:
        values: `(N, C, bands, h, w)` coefficients; of complex ones, their root mean square part.
        sigma: The root mean square that noise alone would give them; broadcasts to `values`.
        index: 0 for the finest level.
        step: How many pixels apart the coefficients lie.
        survey: Knows the whole image, of which `values` may show only a tile.
        pixels: How many pixels a channel of that image has.
        parents: Gives the next coarser level's values at the same places, scaled to this level's
            noise; zeros at the coarsest.
        spacing: How far apart coefficients lie whose noise is all but independent.
        parts: The real numbers behind each value: 1, or 2 for a complex coefficient.
    """

    values: Tensor
    sigma: Tensor
    index: int
    step: int
    survey: Survey
    pixels: int
    parents: Callable[[], Tensor]
    spacing: int = 1
    parts: int = 1

    def whole(self, reduce: Callable[..., Tensor], *maps: Tensor, additive: bool = True) -> Tensor:
        """`reduce(*maps)` over whole bands; `additive` if it is a mean. See `Survey`."""
        return self.survey.statistic(self.index, self.step, reduce, *maps, additive=additive)


Rule = Callable[[Level], Tensor]
"""Maps a level to the part of its values that is noise."""


class Transform(nn.Module):
    """A multiscale transform that runs a shrinkage rule."""

    bands: int
    levels: int
    wavelet: str
    border: str
    gains: tuple[tuple[float, ...], ...]  # By level and band: what becomes of unit white noise.

    def __setstate__(self, state: dict[str, Any]) -> None:
        if (gains := state["_buffers"].pop("gains", None)) is not None:  # As 0.1.0 pickled them.
            state["gains"] = tuple(map(tuple, gains.flatten(1).tolist()))
            state["_non_persistent_buffers_set"].discard("gains")
        super().__setstate__(state)

    def gains_for(self, like: Tensor) -> Tensor:
        """The gains as `(levels, bands, 1, 1)`."""
        return constant(self.gains, like)[..., None, None]

    def freedom(self, index: int, window: int) -> list[float]:
        """Per band, the degrees of freedom of the noise's energy in a window of a level."""
        return [window**2] * self.bands

    def reach(self) -> int | None:
        """How many pixels analysis and synthesis together look; None if they wrap round."""
        raise NotImplementedError

    def pyramid(self, size: tuple[int, int]) -> Pyramid | None:
        """The transform of an image of this size as bare filter banks, if that is all it is."""
        return None

    def residual(self, x: Tensor, sigma: Tensor, rule: Rule, survey: Survey = WHOLE) -> Tensor:
        """The image made of what `rule` removes from each level of `(N, C, H, W)` images.

        Subtracting this, rather than inverting what is kept, leaves an image untouched when nothing
        is removed, even by filters that do not reconstruct exactly.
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
