"""Base classes of the wavelet denoisers: transform, apply a rule to each level, and invert."""

from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor

from .._compat import hook
from ..backend.records import with_fields
from ..base.denoiser import Denoiser, View
from ..base.measurements import Measurements
from ..core.level import Level
from ..core.settings import Learnable, overridable
from ..core.statistics import Statistic, measure_image
from ..inputs.arguments import Numbers, for_each_axis, odd, short_repr
from ..inputs.docstrings import with_shared_arguments
from ..inputs.images import as_float
from ..ops.axes import Sides, add_spatial_axes, max_side
from ..ops.color import to_opponent
from ..ops.complex_parts import as_parts
from ..tiling.tiles import Tile
from ..tunable import Tunable
from ..wavelets import HasBasis, Transform, make_transform
from ..wavelets.magnitudes import as_magnitudes

Windows = int | Sequence[Sides]
"""One window size, or one per level. Each entry may itself have one size per axis."""


@with_shared_arguments
class WaveletDenoiser(Denoiser, HasBasis):
    """The base class of the wavelet denoisers. A subclass defines `rule` and sets `rule_halo`.

    Each entry of `statistics` is measured over the whole of each band, and passed to `rule`.

    Args:
        basis: A `DWT` or `SWT`; by default five levels of sym8, or for volumes three of sym4.
        spatial_dims: By default that of `basis`, or else 2.

    Attributes:
        rule_halo: The radius of the rule's receptive field in coefficients, not counting the
            parent; 0 for a pointwise rule. None means the whole band, which prevents tiling.

    See Also:
        - `Level`: The input of the rule.
        - `Statistic`: Declares what the rule needs of a whole band.
        - `Denoiser`: The base class for a method that works on pixels.

    Examples:
        >>> import pywt.data, torch, torchdenoise as td
        >>> class Clip(td.WaveletDenoiser):
        ...     rule_halo = 0
        ...
        ...     def rule(self, level):
        ...         return level.values.clamp(-2 * level.sigma, 2 * level.sigma)
        >>> result = Clip(td.SWT("db2", 3))(torch.tensor(pywt.data.camera()[:40, :40]))
    """

    rule_halo: Any = None
    _takes_complex = True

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
        if basis is None:
            basis = make_transform("dwt", None, None, "symmetric", dims)
        self.basis = basis
        self._group = 2**19 if self.transform == "dtcwt" else None

    def rule(self, level: Level, *_: Any, **statistics: Any) -> Tensor:
        """Estimate the noise in one level. Statistics are passed by keyword.

        Returns:
            The part of `level.values` to remove, of the same shape.
        """
        raise NotImplementedError(f"{type(self).__name__} must define rule(level)")

    def per_band(self, name: str, level: Level) -> Tensor:
        """Look up a `(levels, bands)` setting.

        Returns:
            This level's row, shaped to broadcast to `level.values`.
        """
        return add_spatial_axes(self.setting(name, level.values)[level.index], level.dims)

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
                f"basis must be a {dims}-D transform, such as {example}; got {short_repr(value)}"
            )
        return super()._checked(name, value)

    def _analyze(self, x: Tensor, given: Measurements) -> Measurements:
        if self.basis._sees_offset:
            mean = measure_image(Statistic(as_float), x, self._plan(x, given))
            given = with_fields(given, mean=to_opponent(mean) if given.is_opponent() else mean)
        return super()._analyze(x, given)

    def _view(self, x: Tensor, measurements: Measurements, tile: Tile) -> View:
        view = super()._view(x, measurements, tile)
        (image,) = view.levels
        if measurements.mean is not None:
            image = image.changed(values=image.values - as_parts(measurements.mean))
        levels, rebuild = self.basis._decompose(image)
        if view.spectrum is not None:
            for level in levels:
                size = tuple(view.x.shape[2:])
                variances = self.basis._band_variances(view.spectrum, level.index, size)
                level.sigma = level.sigma * variances.sqrt()
        if view.is_complex:
            levels, rebuild = as_magnitudes(levels, rebuild)
        return with_fields(view, levels=levels, rebuild=rebuild)

    def _residual_of(self, level: Level, statistics: Mapping[str, Tensor]) -> Tensor:
        return hook(self, "rule")(level, **statistics)


class WindowRule(WaveletDenoiser):
    """A `WaveletDenoiser` whose rule uses a `window` of coefficients, with one size per level."""

    window: Any

    @overridable
    def rule_halo(self) -> int:
        return max(map(max_side, self.window)) // 2

    def _checked(self, name: str, value: Any) -> Any:
        if name == "window":
            return windows_per_level(value, self.basis)
        return super()._checked(name, value)


def windows_per_level(window: Windows, basis: Transform) -> tuple[Sides, ...]:
    """Return one odd window per level, finest first, repeating the last for all coarser levels."""
    given = list(window) if isinstance(window, (list, tuple)) and window else [window]
    sizes = [for_each_axis("window", size, basis.spatial_dims, odd) for size in given]
    return tuple(sizes[min(index, len(sizes) - 1)] for index in range(basis.levels))
