"""The base of the denoisers."""

import math
from abc import ABCMeta
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from torch import Tensor

from .._compat import hook
from ..backend.records import with_fields
from ..core.level import Level
from ..core.settings import Learnable
from ..core.statistics import Statistic, measure_levels
from ..inputs.arguments import Numbers
from ..inputs.docstrings import with_shared_arguments
from ..inputs.images import as_float, from_batch, working_dtype
from ..noise.mad import mad_sigma
from ..noise.profile import NoiseProfile, noise_in_tile
from ..ops.channels import subtract_residual
from ..ops.color import BASIS, opponent_sigma, to_opponent
from ..ops.complex_parts import as_parts, for_both_parts, from_parts
from ..tiling.slices import map_tensors
from ..tiling.tiles import Tile
from ..tunable import Tunable
from .measurements import Measurements
from .method import Method


class View(NamedTuple):
    """A tile, in the form that a denoiser's formula takes.

    Attributes:
        x: The pixels, as floats.
        levels: What the formula is applied to: the levels of a transform, or else the channels.
        rebuild: From the residual of each level, gives that of the channels.
        opponent: Whether the channels are luminance and chroma.
        spectrum: `(N, C, SCALES, 3 or 1)` the noise's variance by scale and orientation, in units
            of σ². None is white. A volume has an axis of slices after C.
        is_complex: Whether the channels are the real and imaginary parts of complex ones.
    """

    x: Tensor
    levels: list[Level]
    rebuild: Callable[[list[Tensor]], Tensor]
    opponent: bool
    spectrum: Tensor | None
    is_complex: bool

    def without(self, residuals: list[Tensor]) -> Tensor:
        """The pixels less these residuals, one for each level."""
        x = subtract_residual(self.x, self.rebuild(residuals), BASIS if self.opponent else None)
        return from_parts(x) if self.is_complex else x


@with_shared_arguments
class Denoiser(Method, metaclass=ABCMeta):
    """The base of all denoisers. It works out σ, and denoises colour as luminance and chroma.

    A subclass writes `residual`, and states its `halo` if it is to be tiled. It names in
    `statistics` what it needs of the whole image. Those are measured first, and then applied.
    `LearnedShrinkage`, whose network needs all channels at once, replaces this step as a whole.

    Args:
        settings: A `Tunable` for each constant that may be learned.

    Attributes:
        halo: The radius of the receptive field, in pixels. None is the whole image.
        grid: The shift, in pixels, that the method commutes with. Both may be given for each axis.

    See Also:
        - `WaveletDenoiser`: The base class for a rule on wavelet coefficients.
        - `Deblurrer`: The base class for deconvolution.
        - `Tunable`: Declares a setting that can be learned.

    Examples:
        >>> import pywt.data, torch, torchdenoise as td
        >>> class Clip(td.Denoiser):
        ...     halo = 1
        ...
        ...     def residual(self, x, sigma):
        ...         around = torch.nn.functional.pad(x, (1, 1, 1, 1), "replicate")
        ...         return (x - torch.nn.functional.avg_pool2d(around, 3, 1)).clamp(-sigma, sigma)
        >>> result = td.Tiled(Clip(), tile=16)(torch.tensor(pywt.data.camera()[:40, :40]))
    """

    def __init__(
        self,
        sigma: Numbers | None = None,
        color: str = "auto",
        learnable: Learnable = False,
        *settings: Tunable,
        spatial_dims: int = 2,
    ) -> None:
        super().__init__(spatial_dims)
        self.color = color
        self._register_with_sigma(sigma, learnable, *settings)

    def statistics(self) -> Mapping[str, Statistic]:
        """Declare what the method needs of the whole image.

        Returns:
            Each `Statistic`, by the keyword under which it is passed. By default there are none.
        """
        return {}

    def residual(self, x: Tensor, sigma: Tensor, *_: Any, **statistics: Any) -> Tensor:
        """Estimate the noise in `(N, C, H, W)` channels, each with its own independent noise.

        `sigma` broadcasts to `x`, and each of the `statistics` is a further keyword argument.

        Returns:
            What to subtract from `x`. It must be a new tensor, because its memory is reused.
        """
        raise NotImplementedError(f"{type(self).__name__} must define residual(x, sigma)")

    def _analyze(self, x: Tensor, given: Measurements) -> Measurements:
        tiles = self._plan(x, given)
        measurements = with_fields(given, noise=self._channel_noise(x, given, tiles))
        if len(tiles) == 1:  # Then the statistics are measured later, so one transform serves both.
            return measurements
        statistics = measure_levels(
            hook(self, "statistics")(), lambda tile: self._view(x, measurements, tile).levels, tiles
        )
        return with_fields(measurements, statistics=statistics)

    def _channel_noise(self, x: Tensor, given: Measurements, tiles: list[Tile]) -> Any:
        """The noise in the channels that are denoised, as given or as estimated."""
        if isinstance(given.noise, NoiseProfile):
            return given.noise
        if given.noise is not None:
            return opponent_sigma(given.noise) if given.is_opponent() else given.noise
        if not self._uses_sigma:
            return x.new_ones([1] * x.ndim, dtype=working_dtype(x))
        # Detached: a median would put the whole gradient of σ on a handful of pixels.
        return self._as_estimate(mad_sigma(x.detach(), given.is_opponent(), tiles))

    def _apply_to_tile(self, x: Tensor, measurements: Measurements, tile: Tile) -> Tensor:
        view, statistics = self._view(x, measurements, tile), measurements.statistics
        if statistics is None:
            statistics = measure_levels(hook(self, "statistics")(), lambda _: view.levels, [tile])
        return from_batch(
            view.without(self._residuals_of_levels(view.levels, statistics)), tile.of(x)
        )

    def _residuals_of_levels(
        self, levels: list[Level], statistics: Mapping[int, Mapping[str, Tensor]]
    ) -> list[Tensor]:
        return [self._residual_of(level, statistics.get(level.index, {})) for level in levels]

    def _view(self, x: Tensor, measurements: Measurements, tile: Tile) -> View:
        x = as_float(x if tile.is_whole else tile.of(x).contiguous())
        sigma, spectrum = noise_in_tile(tile, measurements.noise), None
        if is_complex := x.is_complex():
            x, sigma = as_parts(x), map_tensors(for_both_parts, sigma)
        channels = to_opponent(x) if measurements.is_opponent() else x
        if isinstance(profile := sigma, NoiseProfile):
            sigma = self._as_estimate(profile.sigma_map(channels.detach()))
            spectrum = profile._band_spectrum()
        level = Level(channels, sigma, math.prod(tile.size), x.ndim - 2)
        return View(x, [level], _first, measurements.is_opponent(), spectrum, is_complex)

    def _residual_of(self, level: Level, statistics: Mapping[str, Tensor]) -> Tensor:
        return hook(self, "residual")(level.values, level.sigma, **statistics)


def _first(residuals: list[Tensor]) -> Tensor:
    return residuals[0]
