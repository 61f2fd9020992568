"""What the wavelet denoisers share: transform, apply a rule to each level, transform back."""

from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor

from ..backend.records import changed
from ..base import Denoiser, Learnable, Overall, View
from ..core.former import hook
from ..core.level import Level
from ..core.settings import overridable
from ..core.statistics import Statistic, measure_image
from ..core.tiles import Tile
from ..inputs.arguments import Numbers, brief, for_each_axis, odd
from ..inputs.images import as_float
from ..inputs.manual import with_shared_arguments
from ..ops.axes import Sides, over_space, widest
from ..ops.color import to_opponent
from ..tunable import Tunable
from ..wavelets import HasBasis, Transform, make_transform

Windows = int | Sequence[Sides]
"""One size, or one a level; and each of those may be one for each axis."""


@with_shared_arguments
class WaveletDenoiser(Denoiser, HasBasis):
    """The base of the wavelet denoisers. A subclass writes `rule`, and states its `rule_halo`.

    What it names in `statistics` is measured over each whole band, and passed to `rule`.

    Args:
        basis: A `DWT` or `SWT`; by default five levels of sym8, or for volumes three of sym4.
        spatial_dims: By default that of `basis`, or else 2.

    Attributes:
        rule_halo: How many coefficients each way the rule looks, besides a parent; 0 if it takes
            each on its own. None is the whole band, and cannot be tiled.

    Examples:
        >>> import torch, torchdenoise as td
        >>> class Clip(td.WaveletDenoiser):
        ...     rule_halo = 0
        ...
        ...     def rule(self, level):
        ...         return level.values.clamp(-2 * level.sigma, 2 * level.sigma)
        >>> result = Clip(td.SWT("db2", 3))(torch.rand(3, 40, 40))
    """

    rule_halo: Any = None
    _takes_profile = True

    def __init__(
        self,
        basis: Transform | None = None,
        sigma: Numbers | None = None,
        color: str = "auto",
        learnable: Learnable = False,
        *settings: Tunable,
        spatial_dims: int | None = None,
    ) -> None:
        dims = max(2, getattr(basis, "spatial_dims", 2)) if spatial_dims is None else spatial_dims
        super().__init__(sigma, color, learnable, *settings, spatial_dims=dims)
        self.basis = (
            make_transform("dwt", None, None, "symmetric", dims) if basis is None else basis
        )
        self._group = 2**19 if self.transform == "dtcwt" else None

    def rule(self, level: Level, *_: Any, **statistics: Any) -> Tensor:
        """The part of the level's values to remove. Each statistic is a keyword argument."""
        raise NotImplementedError(f"{type(self).__name__} must define rule(level)")

    def per_band(self, name: str, level: Level) -> Tensor:
        """A `(levels, bands)` setting, shaped to broadcast to the level's values."""
        return over_space(self.setting(name, level.values)[level.index], level.dims)

    _per_band = per_band  # Its name in release 0.1.0.

    @property
    def transform(self) -> str:
        return type(self.basis).__name__.lower()

    @property
    def border(self) -> str:
        return self.basis.border

    @overridable
    def grid(self) -> int:
        return 2**self.levels

    @overridable
    def halo(self) -> int | None:
        filters = self.basis._halo()
        if filters is None or self.rule_halo is None:
            return None
        return filters + (self.rule_halo + 1) * self.grid

    def _checked(self, name: str, value: Any) -> Any:
        dims = self._spatial_ndim
        if name == "basis" and not (isinstance(value, Transform) and value.spatial_dims == dims):
            example = f'td.DWT("db4", 4, spatial_dims={dims})'
            raise TypeError(
                f"basis must be a {dims}-D transform, such as {example}; got {brief(value)}"
            )
        return super()._checked(name, value)

    def _measure(self, x: Tensor, sigma: Any, layout: list[Tile]) -> Overall:
        overall = super()._measure(x, sigma, layout)
        if not self.basis._sees_offset:
            return overall
        mean = measure_image(Statistic(as_float), x, layout)
        return changed(overall, mean=to_opponent(mean) if overall.opponent else mean)

    def _view(self, x: Tensor, overall: Overall) -> View:
        view = super()._view(x, overall)
        (image,) = view.levels
        if overall.mean is not None:
            image = image.changed(values=image.values - overall.mean)
        levels, rebuild = self.basis._decompose(image)
        if view.spectrum is not None:
            for level in levels:
                shares = self.basis._band_shares(view.spectrum, level.index, tuple(x.shape[2:]))
                level.sigma = level.sigma * shares.sqrt()
        return changed(view, levels=levels, rebuild=rebuild)

    def _removed(self, view: View, level: Level, known: Mapping[str, Tensor]) -> Tensor:
        return hook(self, "rule")(level, **known)


class WindowRule(WaveletDenoiser):
    """A `WaveletDenoiser` that looks at a `window` of coefficients, whose size is per level."""

    window: Any

    @overridable
    def rule_halo(self) -> int:
        return max(map(widest, self.window)) // 2

    def _checked(self, name: str, value: Any) -> Any:
        if name == "window":
            return windows_per_level(value, self.basis)
        return super()._checked(name, value)


def windows_per_level(window: Windows, basis: Transform) -> tuple[Sides, ...]:
    """One odd window a level, finest first; the last one given serves all coarser levels."""
    given = list(window) if isinstance(window, (list, tuple)) and window else [window]
    sizes = [for_each_axis("window", size, basis.spatial_dims, odd) for size in given]
    return tuple(sizes[min(index, len(sizes) - 1)] for index in range(basis.levels))
