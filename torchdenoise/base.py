"""The contract that every module keeps, and the steps by which a denoiser keeps it."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .backend.records import changed
from .backend.seam import full_precision, is_untransformed
from .core.former import adopt_former_names, hook, with_spatial_ndim
from .core.groups import in_groups
from .core.level import Level
from .core.settings import Configurable, Learnable, overridable
from .core.statistics import Statistic, measure_levels
from .core.tiles import Tile, Tiling, asked_tiling, in_tiles, tiles, whole
from .inputs.arguments import Numbers, choice, two_or_three
from .inputs.images import as_batch, as_float, from_batch, per_image, working_dtype
from .inputs.manual import with_shared_arguments
from .noise.estimate import ESTIMATE_HALO, white_sigma
from .noise.profile import NoiseProfile, noise_on
from .ops.axes import Sides, per_axis
from .ops.channels import take_away
from .ops.color import BASIS, opponent_sigma, to_opponent
from .tunable import Tunable

__all__ = ["Denoiser", "ImageModule", "Learnable", "Overall", "View"]


class ImageModule(Configurable):
    """A module that maps images to images of the same shape, dtype and device."""

    _spatial_ndim = 2
    _takes_profile = False

    def __init__(self, spatial_dims: int = 2) -> None:
        super().__init__()
        self._spatial_ndim = two_or_three(spatial_dims)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(with_spatial_ndim(state))

    @overridable
    def spatial_dims(self) -> int:
        """The constructor's argument. A subclass may use this name for a value of its own."""
        return self._spatial_ndim

    def forward(self, x: Tensor, sigma: Numbers | NoiseProfile | None = None) -> Tensor:
        """Process `(H, W)` or `(..., C, H, W)` images whose noise has standard deviation `sigma`.

        Args:
            x: Of any real dtype, which the result keeps. With `spatial_dims=3` the images are
                `(D, H, W)` or `(..., C, D, H, W)`.
            sigma: In the units of `x`: a number, one value per image, a tensor that broadcasts to
                `x`, or for some modules a `NoiseProfile`. Without it, the constructor's is used,
                or else an estimate per image and channel.
        """
        batch = as_batch(x, "x", self._spatial_ndim)
        noise = self._noise_for(x, sigma)
        if batch.numel() == 0:
            return x.clone()
        with full_precision(batch.device.type):
            return from_batch(self._process(batch, noise), x)

    def _process(self, x: Tensor, sigma: Any) -> Tensor:
        """The result for an `(N, C, H, W)` batch of any dtype, and what `_noise_for` made of σ."""
        raise NotImplementedError

    def _noise_for(self, x: Tensor, sigma: Any) -> Tensor | NoiseProfile | None:
        """The σ of the call or the constructor, with the batch's axes; or a profile; or None."""
        like = torch.empty((), dtype=working_dtype(x), device=x.device)
        if not isinstance(sigma, NoiseProfile):
            sigma = self._default_sigma(like) if sigma is None else sigma
            return None if sigma is None else per_image(sigma, x, "sigma", self._spatial_ndim)
        if not self._takes_profile:
            raise TypeError(
                f"sigma is a noise profile, which {type(self).__name__} cannot use. Give it to a "
                "wavelet denoiser, LearnedShrinkage or a deblurrer, or give a number here"
            )
        return sigma.checked_for(as_batch(x, "x", self._spatial_ndim).shape, like)

    def _default_sigma(self, like: Tensor) -> Tensor | None:
        return self.setting("sigma", like) if "sigma" in self.settings else None

    def _as_estimate(self, sigma: Tensor) -> Tensor:
        """A σ worked out by us or a wrapper, times the gain that this module has learned."""
        return sigma * self.setting("sigma_gain", sigma) if "sigma_gain" in self.settings else sigma


def spatial_dims_of(module: object) -> int:
    """That of the first of our modules in any module; otherwise 2."""
    parts = module.modules() if isinstance(module, nn.Module) else []
    return next((part._spatial_ndim for part in parts if isinstance(part, ImageModule)), 2)


class Overall(NamedTuple):
    """What is known of whole images before any rule looks at them.

    Attributes:
        noise: σ in the channels that are denoised, or a profile.
        opponent: Whether those are luminance and chroma.
        pixels: How many pixels a channel has.
        mean: The mean of each of those channels, for a method that needs it.
    """

    noise: Any
    opponent: bool
    pixels: int
    mean: Tensor | None = None


class View(NamedTuple):
    """Images, or a tile of them, made ready for a rule.

    Attributes:
        x: The pixels, as floats.
        levels: What the rule is applied to.
        rebuild: From what it removes of each level, what to remove of the channels.
        opponent: Whether those are luminance and chroma.
        spectrum: `(N, C, SCALES, 3 or 1)` the noise's variance by scale and orientation, in units
            of σ². None is white. A volume has an axis of slices after C.
    """

    x: Tensor
    levels: list[Level]
    rebuild: Callable[[list[Tensor]], Tensor]
    opponent: bool
    spectrum: Tensor | None


@with_shared_arguments
class Denoiser(ImageModule):
    """The base of all denoisers. It works out σ, and denoises colour as luminance and chroma.

    A subclass writes `residual`, and states its `halo` if it is to be tiled. It names in
    `statistics` what it needs of the whole image. Those are measured first, and then applied.

    Args:
        settings: A `Tunable` for each constant that may be learned.

    Attributes:
        halo: How many pixels each way the result at a pixel looks. None is the whole image.
        grid: The shift, in pixels, that the method commutes with. Both may be given for each axis.

    Examples:
        >>> import torch, torchdenoise as td
        >>> class Clip(td.Denoiser):
        ...     halo = 1
        ...
        ...     def residual(self, x, sigma):
        ...         around = torch.nn.functional.pad(x, (1, 1, 1, 1), "replicate")
        ...         return (x - torch.nn.functional.avg_pool2d(around, 3, 1)).clamp(-sigma, sigma)
        >>> result = td.Tiled(Clip(), tile=16)(torch.rand(3, 40, 40))
    """

    sigma: Any
    halo: Any = None
    grid: Any = 1
    _uses_sigma = True
    # For a method with many temporaries: the values, and the pixels a side, to take at a time.
    _group: int | None = None
    _largest_tile: int | None = None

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
        if sigma is None:
            self.sigma = None
            noise = [Tunable("sigma_gain", 1.0, ())] if self._uses_sigma else []
        else:
            noise = [Tunable("sigma", sigma, zero=True)]
        self._register(learnable, *noise, *settings)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        adopt_former_names(cls)

    def statistics(self) -> Mapping[str, Statistic]:
        """What the method needs of the whole image, by the names under which it is passed."""
        return {}

    def residual(self, x: Tensor, sigma: Tensor, *_: Any, **statistics: Any) -> Tensor:
        """What to subtract from `(N, C, H, W)` channels, each with its own independent noise.

        `sigma` broadcasts to `x`, and each of the `statistics` is a further keyword argument. The
        result must be a new tensor, as its memory is used again.
        """
        raise NotImplementedError(f"{type(self).__name__} must define residual(x, sigma)")

    def _checked(self, name: str, value: Any) -> Any:
        return choice(name, value, ("auto", "independent")) if name == "color" else value

    def _process(self, x: Tensor, sigma: Any) -> Tensor:
        layout = self._layout(x, self.halo)

        def run(x: Tensor, sigma: Any) -> Tensor:
            return self._denoise(x, self._measure(x, sigma, layout), layout)

        return in_groups(run, x, sigma, most=self._group, singly=len(layout) > 1)

    def _layout(self, x: Tensor, halo: Sides | None) -> list[Tile]:
        """The tiles to work in: usually one, the whole image."""
        size, asked = x.shape[2:], asked_tiling()
        if (largest := self._largest_tile) is not None and is_untransformed(x):
            # A side is not cut for a quarter more: with its halo, a tile reads about as much.
            wanted = map(min, size, per_axis(asked.tile, len(size))) if asked else size
            asked = Tiling([side if 4 * side <= 5 * largest else largest for side in wanted], None)
        if asked is None or asked.covers(size):
            return whole(size)
        if halo is None:
            return asked.for_unknown(size)
        halo = [side + ESTIMATE_HALO for side in per_axis(halo, len(size))]
        grid = [math.lcm(side, 2) for side in per_axis(self.grid, len(size))]
        return tiles(size, asked.tile, halo, grid)

    def _measure(self, x: Tensor, sigma: Any, layout: list[Tile]) -> Overall:
        """The noise, as given or as estimated from the whole image."""
        pixels = math.prod(x.shape[2:])
        if isinstance(sigma, NoiseProfile):
            return Overall(sigma, sigma.opponent, pixels)
        opponent = self._mixes_channels(x)
        if sigma is not None:
            sigma = opponent_sigma(sigma) if opponent else sigma
        elif self._uses_sigma:
            # Detached: a median would put the whole gradient of σ on a handful of pixels.
            sigma = self._as_estimate(white_sigma(x.detach(), opponent, layout))
        else:
            sigma = x.new_ones([1] * x.ndim, dtype=working_dtype(x))
        return Overall(sigma, opponent, pixels)

    def _mixes_channels(self, x: Tensor) -> bool:
        return self.color == "auto" and x.shape[1] == 3

    def _denoise(self, x: Tensor, overall: Overall, layout: list[Tile]) -> Tensor:
        """Measure the method's statistics, then apply them. A single tile's view serves both."""
        single = self._view(as_float(x), overall) if len(layout) == 1 else None

        def view_of(tile: Tile) -> View:
            return self._view_on(tile, x, overall) if single is None else single

        statistics = hook(self, "statistics")()
        known = measure_levels(statistics, lambda tile: view_of(tile).levels, layout)
        return in_tiles(lambda t: from_batch(self._restore(view_of(t), known), t.of(x)), layout)

    def _view_on(self, tile: Tile, x: Tensor, overall: Overall) -> View:
        return self._view(
            as_float(tile.of(x).contiguous()), changed(overall, noise=noise_on(tile, overall.noise))
        )

    def _view(self, x: Tensor, overall: Overall) -> View:
        channels = to_opponent(x) if overall.opponent else x
        sigma, spectrum = overall.noise, None
        if isinstance(profile := overall.noise, NoiseProfile):
            sigma = self._as_estimate(profile.sigma_map(channels.detach()))
            spectrum = profile.band_spectrum
        level = Level(channels, sigma, overall.pixels, x.ndim - 2)
        return View(x, [level], _first, overall.opponent, spectrum)

    def _restore(self, view: View, known: Mapping[int, Mapping[str, Tensor]]) -> Tensor:
        removed = [self._removed(view, level, known.get(level.index, {})) for level in view.levels]
        return take_away(view.x, view.rebuild(removed), BASIS if view.opponent else None)

    def _removed(self, view: View, level: Level, known: Mapping[str, Tensor]) -> Tensor:
        return hook(self, "residual")(level.values, level.sigma, **known)


def _first(removed: list[Tensor]) -> Tensor:
    return removed[0]
