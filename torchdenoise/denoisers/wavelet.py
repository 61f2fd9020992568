"""What the wavelet denoisers share: transform, apply a rule to each level, transform back."""

from collections.abc import Sequence

from torch import Tensor

from ..base import Learnable, MultiscaleDenoiser
from ..inputs.arguments import Numbers, odd
from ..noise.profile import SCALES
from ..ops.survey import WHOLE, Survey
from ..tunable import Tunable
from ..wavelets import HasBasis, Level, Transform


class WaveletDenoiser(MultiscaleDenoiser, HasBasis):
    """A `Denoiser` whose subclass implements only `_rule`."""

    def __init__(
        self,
        basis: Transform,
        sigma: Numbers | None,
        color: str,
        learnable: Learnable,
        *settings: Tunable,
    ) -> None:
        super().__init__(sigma, color, learnable, *settings)
        self.basis = basis
        self._group = 2**19 if self.transform == "dtcwt" else None

    @property
    def transform(self) -> str:
        return type(self.basis).__name__.lower()

    @property
    def border(self) -> str:
        return self.basis.border

    def _rule(self, level: Level) -> Tensor:
        """The part of the level's values to remove."""
        raise NotImplementedError

    def _footprint(self) -> tuple[int, int] | None:
        reach, grid = self.basis.reach(), 2**self.levels
        # No rule looks further than a window of windows, and a parent or neighbour.
        coefficients = max(getattr(self, "window", [1])) + 1
        return None if reach is None else (reach + coefficients * grid, grid)

    def _per_band(self, name: str, level: Level) -> Tensor:
        """A `(levels, bands)` setting, shaped to broadcast to the level's values."""
        return self.settings[name](level.values)[level.index, :, None, None]

    def _residual(
        self, x: Tensor, sigma: Tensor, spectrum: Tensor | None = None, survey: Survey = WHOLE
    ) -> Tensor:
        def rule(level: Level) -> Tensor:
            if spectrum is not None:
                tilt = spectrum[:, :, min(level.index, SCALES - 1), None, None, None]
                level.sigma = level.sigma * tilt.sqrt()
            return self._rule(level)

        return self.basis.residual(x, sigma, rule, survey)


def windows_per_level(window: int | Sequence[int], levels: int) -> tuple[int, ...]:
    """One odd window a level, finest first; the last one given serves all coarser levels."""
    given = list(window) if isinstance(window, list | tuple) and window else [window]
    sizes = [odd("window", size) for size in given]
    return tuple(sizes[min(index, len(sizes) - 1)] for index in range(levels))
