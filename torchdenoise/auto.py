"""The denoiser that measures the noise of real images."""

import math
from typing import Any, cast

import torch
from torch import Tensor, nn

from ._compat import moved_from_auto
from .backend.dispatch import full_precision
from .backend.records import with_fields
from .base import ImageModule, Learnable, Measurements, Method
from .base.measurements import PER_PLANE
from .compose.parts import call_on_unit_range, checked_submodule
from .compose.subspace import SUBSPACE_HALO, as_separate_images, denoise_in_subspace
from .core.settings import overridable
from .denoisers.learned_shrinkage import LearnedShrinkage
from .inputs.arguments import Numbers, choice, number
from .inputs.docstrings import with_shared_arguments
from .inputs.images import as_float, as_nonempty_batch, from_batch, none_if_empty
from .noise.estimator import HasEstimator, NoiseEstimator
from .noise.mad import ESTIMATE_HALO, mad_sigma
from .noise.profile import NoiseProfile, pixel_sigma, plain_profile, with_scaled_chroma
from .noise.working_range import multiplied
from .ops.axes import Sides, add_spatial_axes, max_side, per_axis
from .preprocess.bayer import as_color_images, as_mosaics, has_diagonal_green
from .preprocess.channels import (
    COLORS,
    MIN_SPECTRAL_CHANNELS,
    are_unrelated,
    choose_color,
    detect_color,
)
from .preprocess.clipping import correct_clipping_bias
from .preprocess.faint_events import EVENT_HALO, with_faint_events
from .preprocess.hot_pixels import HOT_PIXEL_HALO, HotPixels, replace_hot_pixels
from .preprocess.missing import fill_by_mirroring, find_missing, select
from .preprocess.noise_kinds import (
    NOISE_KINDS,
    after_denoising,
    as_applied,
    before_denoising,
    changes_input,
    check_suits_complex,
    corrects_bias,
    measure_kind,
)
from .preprocess.principal_components import Basis, measure_basis
from .preprocess.tone_curve import TONE_CURVE_HALO, correct_tone_curve_bias
from .tiling.plan import plan_tiles
from .tiling.slices import by_slice, middle_slice
from .tiling.strips import sample_slices, sample_strips
from .tiling.tiles import Tile, requested_tiling, single_tile
from .tunable import Tunable

_MAX_EXCESS_NOISE = 1.6
__getattr__ = moved_from_auto


@with_shared_arguments
class AutoDenoiser(HasEstimator, Method):
    """Measures the noise's profile with a small network, and removes that noise with `denoiser`.

    This is `denoise` as a module. Impulse noise is removed. NaN, infinities and a few hot pixels
    are returned unchanged, and do not affect the others. The bias that clipping or a
    camera's tone curve gives to noise is corrected, and faint stars and flashes are put back.
    In a volume, each slice's noise is measured.

    A module does not branch on the values of an image, so only `denoise` detects a Bayer mosaic or
    spectral channels, takes masks and `nodata`, and gives warnings. For the same reason, on a GPU
    and in a traced graph, `color="auto"` computes both treatments of three channels and selects
    one. Give `color` there, which saves two thirds of the work.

    Args:
        strength: A factor on the noise level: 0 changes nothing, and above 1 smooths more.
        noise: The kind of noise, as for `denoise`.
        chroma_strength: A further factor on the level of colour noise, in an RGB image or a mosaic.
        faint_signal: The share of faint stars and flashes that is put back after denoising; 0
            turns that off.
        denoiser: Any module that denoises; by default `LearnedShrinkage`. One from another library
            gets images from 0 to 1, and one σ per image on that scale if its `forward` takes one.
        sigma: The standard deviation of white noise, in the image's units and in any form that the
            other modules take. If None, the noise's profile is measured.
        color: What the channels are: `"rgb"`, `"independent"`, many correlated `"spectral"` ones
            (see `Subspace`), or one that is a Bayer `"mosaic"`. `"auto"` takes three channels as
            RGB unless they are clearly unrelated.

    Learnable: `strength`, and `sigma` if given. `faint_signal` and `denoiser`, which stands for the
    parameters of the default denoiser, are learned only if they are named.

    Notes:
        With the default denoiser it uses two small trained networks, and `denoise` lists what they
        can get wrong. It is the best choice for noise that is correlated or uneven. On a small
        image it takes about twice as long as `LearnedShrinkage` alone. Change `strength` first.

    See Also:
        - `denoise`: The same steps as a function, which also takes arrays and PIL images.
        - `LearnedShrinkage`: Faster, if the noise is white.
        - `analyze`: Shows what is measured in an image.

    Examples:
        >>> import pywt.data, torch, torchdenoise as td
        >>> noisy = td.add_noise(torch.tensor(pywt.data.camera()[96:160, 224:288]) / 255, 0.1)
        >>> result = td.AutoDenoiser(strength=0.8)(noisy)  # keeps a little grain
        >>> faster = td.AutoDenoiser(denoiser=td.MixedPriorBayes())(noisy)
        >>> profile = td.AutoDenoiser().noise_profile(noisy)
    """

    shrinkage: Any  # The denoiser, under the name that stored modules have for it.
    _colors = COLORS
    _weights = ("denoiser",)
    _learned_if_named = "denoiser", "faint_signal"
    _takes_complex = True
    _masks_nan = True

    def __init__(
        self,
        strength: Numbers = 1.0,
        *,
        noise: str = "auto",
        chroma_strength: float = 1.0,
        faint_signal: Numbers = 1.0,
        denoiser: nn.Module | None = None,
        sigma: Numbers | None = None,
        color: str = "auto",
        learnable: Learnable = False,
        spatial_dims: int = 2,
    ) -> None:
        super().__init__(spatial_dims)
        # The placeholder keeps the order of a `state_dict`. The denoiser depends on `learnable`.
        self.shrinkage, self.color, self.estimator = nn.Identity(), color, NoiseEstimator()
        self.noise, self.chroma_strength = noise, chroma_strength
        settings = [Tunable("strength", strength, (), zero=True)]
        if sigma is None:
            self.sigma = None
        else:
            settings.append(Tunable("sigma", sigma, zero=True))
        self._register(learnable, *settings, Tunable("faint_signal", faint_signal, (), zero=True))
        self.denoiser = denoiser

    @property
    def denoiser(self) -> Any:
        return self.shrinkage

    @denoiser.setter
    def denoiser(self, value: nn.Module | None) -> None:
        dims = self._spatial_ndim
        learns = self._learns("denoiser")
        inner = LearnedShrinkage(learnable=learns, spatial_dims=dims) if value is None else value
        inner = checked_submodule("denoiser", inner, dims)
        if learns and not list(inner.parameters()):
            name = type(inner).__name__
            raise ValueError(f"learnable names the denoiser, so make it as {name}(learnable=True)")
        self.shrinkage, self._has_default_denoiser = inner, value is None

    def __setattr__(self, name: str, value: Any) -> None:
        # `nn.Module` would register a module under this name, and not call the setter.
        if name == "denoiser":
            object.__setattr__(self, name, value)
        else:
            super().__setattr__(name, value)

    def _checked(self, name: str, value: Any) -> Any:
        if name == "noise":
            return choice(name, value, tuple(NOISE_KINDS))
        return number(name, value) if name == "chroma_strength" else super()._checked(name, value)

    def _arguments(self) -> dict[str, Any]:
        arguments = super()._arguments()
        if self._has_default_denoiser:
            arguments.pop("denoiser", None)
        return arguments

    @torch.no_grad()
    def noise_profile(self, x: Tensor) -> NoiseProfile:
        """Estimate the noise in `x`.

        With `color="auto"`, three channels are taken as RGB. `analyze` also detects what they are.

        Returns:
            A `NoiseProfile`, which any module takes as its `sigma`.
        """
        batch = as_nonempty_batch(x, self._spatial_ndim, complex_ok=True)
        with full_precision(batch.device.type):
            batch, _, unit = self._rescaled(fill_by_mirroring(batch, find_missing(batch)), None)
            profile = self._analyze(batch, self._given(batch, None)).noise
            return profile if self._has_relative_sigma else multiplied(profile, unit)

    @overridable
    def halo(self) -> Sides | None:
        return self._halo_for(self.color if self.color in ("mosaic", "spectral") else "rgb")

    @overridable
    def grid(self) -> Sides:
        return self._grid_for(self.color)

    @property
    def _needs_whole_planes(self) -> bool:
        return NOISE_KINDS[self.noise] is None

    @property
    def _has_relative_sigma(self) -> bool:
        return self.noise == "speckle"

    def _halo_for(self, color: str) -> Sides | None:
        return None if self._needs_whole_planes else self._local_halo(color)

    def _local_halo(self, color: str) -> Sides | None:
        """The halo, leaving aside any filter that needs whole planes."""
        inner = self.denoiser
        added = HOT_PIXEL_HALO + TONE_CURVE_HALO + (NOISE_KINDS[self.noise] or 0)
        if color == "spectral":
            color, added = "independent", added + SUBSPACE_HALO
        halo = inner._halo_for(color) if isinstance(inner, Method) else getattr(inner, "halo", None)
        if halo is None:
            return None
        dims = self._spatial_ndim
        pairs = zip(per_axis(halo, dims), EVENT_HALO[-dims:], strict=True)
        # A wide halo serves both steps, as its outer part has next to no influence.
        sides = [min(own + more, max(own, 3 * more // 2)) for own, more in pairs]
        return self._in_pixels(tuple(sides), color, added)

    def _grid_for(self, color: str) -> Sides:
        return self._in_pixels(getattr(self.denoiser, "grid", 1), color)

    def _in_pixels(self, sides: Sides, color: str, more: int = 0) -> Sides:
        """The denoiser's `sides`, with `more` within a slice. It sees a mosaic at half its size."""
        *depth, height, width = per_axis(sides, self._spatial_ndim)
        within = (max(height, width) + more) * (2 if color == "mosaic" else 1)
        return (*depth, within, within) if depth else within

    def _process(self, x: Tensor, sigma: Any, unit: Tensor | None) -> Tensor:
        missing = find_missing(x)
        filled, result = fill_by_mirroring(x, missing), None
        may_be_rgb = self.color == "auto" and x.shape[1] == 3 and not x.is_complex()
        if not may_be_rgb or isinstance(sigma, NoiseProfile):
            return select(missing, x, super()._process(filled, sigma, unit))
        unrelated = add_spatial_axes(are_unrelated(middle_slice(filled)), x.ndim - 1)
        for color, chosen in (("rgb", ~unrelated), ("independent", unrelated)):
            if none_if_empty(chosen) is not None:
                own = self._take_steps(filled, Measurements(sigma, color))
                result = own if result is None else select(chosen, own, result)
        return select(missing, x, cast(Tensor, result))

    def _given(self, x: Tensor, sigma: Any, detect: bool = False) -> Measurements:
        """`detect` reads the values of a single image, to find out what its channels are."""
        if x.is_complex():
            check_suits_complex(self.noise)
            return super()._given(x, sigma)
        should_detect = detect and self.color == "auto" and not isinstance(sigma, NoiseProfile)
        color = choose_color(detect_color(x) if should_detect else self.color, x.shape[1], sigma)
        green = has_diagonal_green(x) if color == "mosaic" else None
        has_many = detect and self.color == "auto" and x.shape[1] >= MIN_SPECTRAL_CHANNELS
        if color == "spectral" or has_many:
            basis = self._measure_basis(x, sigma)
            if color == "spectral" or 3 * basis.correlated.sum() >= x.shape[1]:
                return Measurements(sigma, "spectral", basis=basis)
        return Measurements(sigma, color, diagonal_green=green)

    def _measure(self, x: Tensor, sigma: Any) -> tuple[Tensor, Measurements]:
        """Take the first step for one image, reading its values. Also return it in its unit."""
        x, sigma, unit = self._rescaled(x, sigma)
        unit = None if unit is None or (unit == 1).all() else unit  # On a GPU it is not yet known.
        return x, self._analyze(x, with_fields(self._given(x, sigma, detect=True), unit=unit))

    def _measure_basis(self, x: Tensor, sigma: Any) -> Basis:
        x = sample_slices(x if self._needs_whole_planes else sample_strips(x))
        if self.noise != "auto":
            x = by_slice(
                before_denoising, x, self.noise, by_slice(measure_kind, as_float(x), self.noise)
            )
        return measure_basis(x, sigma if isinstance(sigma, Tensor) else None)

    def _analyze(self, x: Tensor, given: Measurements) -> Measurements:
        # A plain σ says that the noise is white, so nothing else is looked for.
        kind = "white" if self.noise == "auto" and isinstance(given.noise, Tensor) else self.noise
        images, is_blind = split_if_mosaic(x.detach(), given), given.noise is None
        # A mosaic's noise is independent between its colour planes, so each is measured alone.
        measured = by_slice(self._analyze_planes, images, kind, given.color == "rgb", is_blind)
        fields = {name: getattr(measured, name) for name in PER_PLANE}
        return with_fields(given, noise=measured.noise if is_blind else given.noise, **fields)

    def _analyze_planes(self, x: Tensor, kind: str, opponent: bool, is_blind: bool) -> Measurements:
        x = as_float(x if self._needs_whole_planes else sample_strips(x))
        statistics = measure_kind(x, kind)
        x = sample_strips(before_denoising(x, kind, statistics))
        white, profile, check = mad_sigma(x), None, None
        if is_blind and kind == "white":
            profile = plain_profile((mad_sigma(x, True) if opponent else white)[..., 0], opponent)
        elif is_blind:
            without_hot = replace_hot_pixels(x, white).replaced
            profile, check = self.estimator.profile(without_hot, opponent)
        color = "rgb" if opponent else "independent"
        return Measurements(
            profile, color, white_sigma=white, kind_statistics=statistics, cross_check=check
        )

    def _plan(self, x: Tensor, measurements: Measurements) -> list[Tile]:
        """Volumes, and denoisers that measure the whole image, are left to tile themselves."""
        size, color = x.shape[2:], measurements.color
        limit, halo = getattr(self.denoiser, "_largest_tile", None), self._halo_for(color)
        if x.ndim == 5 or limit is None or halo is None:
            return single_tile(size)
        halo = max_side(halo) + max_side(self._in_pixels(ESTIMATE_HALO, color))
        grid = math.lcm(max_side(self._grid_for(color)), 2)
        return plan_tiles(size, halo, grid, self._in_pixels(limit, color), requested_tiling())

    def _apply_to_tile(self, x: Tensor, measurements: Measurements, tile: Tile) -> Tensor:
        x, measurements = tile.of(x), measurements.in_tile(tile)
        images, noise = split_if_mosaic(x, measurements), self._scaled_noise(x, measurements)
        profile = noise if isinstance(noise, NoiseProfile) else None
        statistics = self._kind_statistics(measurements)
        additive = images
        if changes_input(self.noise, statistics):
            additive = by_slice(before_denoising, images, self.noise, statistics)
        hot = by_slice(replace_hot_pixels, additive, measurements.white_sigma, profile)
        if measurements.color == "spectral":
            basis = _where_noise_is_independent(measurements)
            denoised = denoise_in_subspace(self._denoise, hot.replaced, noise, basis)
        else:
            denoised = self._denoise(*self._for_denoiser(hot.replaced, noise, measurements))
        denoised = denoised.reshape(images.shape)
        result = by_slice(self._finish, images, additive, hot, denoised, profile, statistics)
        if measurements.color == "mosaic":
            result = as_mosaics(result, measurements.diagonal_green, tuple(x.shape[2:]))
        return from_batch(result, x)

    def _denoise(self, x: Tensor, noise: Any) -> Tensor:
        """One of our modules takes the three steps itself, on this tile."""
        inner, x = self.denoiser, x.contiguous()
        if x.is_complex() and not getattr(inner, "_takes_complex", False):
            return torch.complex(self._denoise(x.real, noise), self._denoise(x.imag, noise))
        is_ours = isinstance(inner, ImageModule)
        denoised = inner(x, noise) if is_ours else call_on_unit_range(inner, x, noise)
        return with_faint_events(denoised, x, noise, self.setting("faint_signal", x.real))

    def _kind_statistics(self, measurements: Measurements) -> Any:
        noise = measurements.noise
        sigma = noise if isinstance(noise, Tensor) and measurements.color != "mosaic" else None
        is_wanted = self.setting("strength", measurements.white_sigma) > 0
        return as_applied(self.noise, measurements.kind_statistics, sigma, is_wanted)

    def _scaled_noise(self, x: Tensor, measurements: Measurements) -> Any:
        noise, strength = measurements.noise, self.setting("strength", measurements.white_sigma)
        if not isinstance(noise, NoiseProfile):
            if measurements.color == "mosaic" and noise.numel() > 1:
                noise = split_if_mosaic(noise.expand_as(x), measurements)
            return noise * strength
        scales = noise.scales
        if (check := measurements.cross_check) is not None:
            # A strength above 1 must have an effect even where the network found next to no noise.
            scales = scales.maximum(check.floor[..., 0] * (1 - 1 / strength.clamp(min=1)))
        return with_fields(noise, scales=scales, curve=noise.curve * strength)

    def _for_denoiser(
        self, x: Tensor, noise: Any, measurements: Measurements
    ) -> tuple[Tensor, Any]:
        if not measurements.is_opponent():
            return as_separate_images(x, noise) if x.shape[1] == 3 else (x, noise)
        if isinstance(noise, NoiseProfile) and not noise.opponent:
            noise = pixel_sigma(noise, x)
        is_scaled = self.chroma_strength != 1
        return x, with_scaled_chroma(noise, self.chroma_strength) if is_scaled else noise

    def _finish(
        self,
        x: Tensor,
        additive: Tensor,
        hot: HotPixels,
        means: Tensor,
        profile: NoiseProfile | None,
        statistics: Any,
    ) -> Tensor:
        """Correct the bias of the local means that a denoiser estimates, and put hot pixels back.

        The result gets the dtype of `x` here, slice by slice, so that no float volume is kept.
        """
        if profile is not None and not (corrects_bias(self.noise) or x.is_complex()):
            variance = profile.pixel_variance(means.detach())
            means = correct_tone_curve_bias(means, hot.replaced, variance, profile)
            means = correct_clipping_bias(means, variance, profile)
        if none_if_empty(hot.mask) is not None:
            means = torch.where(hot.mask, as_float(additive), means)
        return from_batch(after_denoising(means, x, self.noise, statistics), x)


def split_if_mosaic(x: Tensor, measurements: Measurements) -> Tensor:
    """A mosaic is denoised as two colour images."""
    is_mosaic = measurements.color == "mosaic"
    return as_color_images(x, measurements.diagonal_green) if is_mosaic else x


def _where_noise_is_independent(measurements: Measurements) -> Basis:
    """Noise far above what the regression found is shared, and is removed channel by channel."""
    basis, noise = measurements.basis, measurements.noise
    if not isinstance(noise, NoiseProfile):
        return basis
    is_shared = noise._sigma()[..., None, None] > _MAX_EXCESS_NOISE * basis.sigma
    return with_fields(basis, related=basis.related & ~is_shared)
