"""Denoising noise that depends on the signal: shot noise, speckle and Rician noise."""

from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ..core.settings import Learnable
from ..inputs.arguments import Numbers, choice
from ..inputs.docstrings import with_shared_arguments
from ..inputs.images import as_float, per_image
from ..noise.floor import floor_profile
from ..noise.poisson_gaussian import (
    anscombe,
    fit_poisson_gaussian,
    inverse_anscombe,
    inverse_anscombe_bias,
)
from ..noise.profile import WAVELET, pixel_sigma
from ..noise.working_range import divided
from ..ops.axes import spatial_axes
from ..ops.guarded import safe_divisor, safe_sqrt
from ..ops.statistics import channel_mean
from ..ops.windows import window_mean
from ..preprocess.rician import correct_rician_bias, rician_noise_map, rician_sigma
from ..preprocess.speckle import from_logarithm, least_value, to_logarithm
from ..tiling.slices import by_slice
from ..tunable import Tunable
from ..wavelets.filters import filters_of
from .parts import Composite, call_on_unit_range, default_sigma

_VARIANCE_FLOOR = 0.05**2  # In units of the variance at the mean brightness.


@with_shared_arguments
class VarianceStabilized(Composite):
    """Lets `module` remove noise that depends on the signal, by making that noise uniform first.

    - `"poisson"` noise has the variance gain·x + read_noise², and the Anscombe transform is used.
      Parameters that are not given are estimated per image and channel, allowing for a dark offset.
      A `sigma` is the root mean square of all the noise, and replaces `read_noise`.
    - `"speckle"` multiplies an intensity or an amplitude, and the logarithm is denoised. The result
      is positive and keeps the local mean. The speckle's level and its correlation between pixels
      are estimated. A `sigma` is that of the natural logarithm: about 1/√L for L-look intensity.
    - `"rician"` noise is that of a magnitude, as in MRI. `module` gets a map of it, and the bias is
      then removed. A `sigma` is that of the real and imaginary parts.

    Args:
        module: Any `nn.Module` that keeps the shape of its input. A module of this library must be
            created without `sigma`.
        noise: The kind of noise. Only `"poisson"` takes `gain` and `read_noise`.
        gain: The increase in x per photon: a number, or `(C, 1, 1)` for one per channel.
        read_noise: The standard deviation of the noise where x is 0, in the image's units.
        spatial_dims: By default that of `module`. Pass 3 for a 3-D module from another library.

    Learnable: `gain` and `read_noise`, or, where those are estimated, the factors `shot_gain` and
    `read_gain` on the two parts of the noise.

    Notes:
        Around a fast wavelet denoiser, the transform and the estimate of its parameters take more
        time than `module` does. Give `gain` and `read_noise` if the camera is calibrated. For raw
        photon counts they are 1 and 0.

    See Also:
        - `denoise`: Needs no noise model, and does better at about one photon per pixel or fewer.
        - `LearnedShrinkage`: The most accurate module to wrap.
        - `RichardsonLucy`: For photon counts that are also blurred.

    References:
        - Markku Mäkitalo and Alessandro Foi, "Optimal inversion of the generalized Anscombe
          transformation for Poisson-Gaussian noise". IEEE Trans. Image Processing, 22(1), 91–103,
          2013. doi:10.1109/TIP.2012.2202675. Poisson noise.
        - N. Duan, "Smearing estimate: a nonparametric retransformation method". Journal of the
          American Statistical Association, 78(383), 605–610, 1983. The bias correction for speckle.
        - C. G. Koay and P. J. Basser, "Analytically exact correction scheme for signal extraction
          from noisy magnitude MR signals". Journal of Magnetic Resonance, 179(2), 317–322, 2006.
          The bias correction for Rician noise.

    Examples:
        >>> import torch, torchdenoise as td
        >>> counts = torch.poisson(torch.linspace(1, 50, 64).expand(64, 64))
        >>> result = td.VarianceStabilized(td.MixedPriorBayes(), gain=1, read_noise=0)(counts)
    """

    gain: Any
    read_noise: Any
    _needs_working_range = True

    def __init__(
        self,
        module: nn.Module,
        *,
        noise: str = "poisson",
        gain: Numbers | None = None,
        read_noise: Numbers | None = None,
        learnable: Learnable = False,
        spatial_dims: int | None = None,
    ) -> None:
        super().__init__(module, spatial_dims)
        self.module, self.noise = module, noise
        if noise != "poisson" and (gain is not None or read_noise is not None):
            raise ValueError(f"gain and read_noise describe noise='poisson', not {noise!r}")
        if noise == "speckle":
            self._taps = filters_of(WAVELET).analysis
        settings = []
        for name, value, factor in (("gain", gain, "shot"), ("read_noise", read_noise, "read")):
            if value is None:
                setattr(self, name, None)
                if noise == "poisson":
                    settings.append(Tunable(f"{factor}_gain", 1.0, (), scales=name))
            else:
                settings.append(Tunable(name, value, zero=True))
        self._register(learnable, *settings)

    def _is_fixed(self, name: str) -> bool:
        return name in (
            "noise",
            "gain",
            "read_noise",
            "shot_gain",
            "read_gain",
        ) or super()._is_fixed(name)

    def _checked(self, name: str, value: Any) -> Any:
        if name == "noise":
            return choice(name, value, ("poisson", "speckle", "rician"))
        value = super()._checked(name, value)
        if name == "module" and default_sigma(value, torch.empty(())) is not None:
            raise ValueError(
                "module must be made without sigma=; give gain= and read_noise= instead"
            )
        return value

    @property
    def _has_relative_sigma(self) -> bool:
        return self.noise == "speckle"

    def _process(self, x: Tensor, sigma: Any, unit: Tensor | None) -> Tensor:
        if self.noise == "poisson":
            return self._poisson(as_float(x), sigma, unit)
        return (self._speckle if self.noise == "speckle" else self._rician)(as_float(x), sigma)

    def _speckle(self, x: Tensor, sigma: Any) -> Tensor:
        least = least_value(x)
        logarithm = to_logarithm(x, least)
        sigma = (
            by_slice(partial(floor_profile, taps=self._taps), logarithm) if sigma is None else sigma
        )
        return from_logarithm(call_on_unit_range(self.module, logarithm, sigma), x, least)

    def _rician(self, x: Tensor, sigma: Any) -> Tensor:
        sigma = by_slice(rician_sigma, x) if sigma is None else pixel_sigma(sigma, x)
        mean = call_on_unit_range(self.module, x, rician_noise_map(x, sigma))
        return correct_rician_bias(mean, sigma)

    def _poisson(self, x: Tensor, sigma: Any, image_unit: Tensor | None) -> Tensor:
        mean = channel_mean(x)
        variance, gain = self._poisson_parameters(x, mean, pixel_sigma(sigma, x), image_unit)
        # In units of the noise at the mean, a value u has variance 1 + u·gain/unit.
        unit = safe_sqrt(variance + 3 / 8 * gain * gain)
        model = gain / safe_divisor(unit), _VARIANCE_FLOOR
        z = anscombe((x - mean) / safe_divisor(unit), *model)
        denoised = call_on_unit_range(self.module, z, x.new_ones([1] * x.ndim))
        residual = inverse_anscombe(z, *model) - inverse_anscombe(denoised, *model)
        return x - unit * (residual - inverse_anscombe_bias(denoised, *model))

    def _poisson_parameters(
        self, x: Tensor, mean: Tensor, sigma: Tensor | None, unit: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Return the noise variance at the mean brightness, and the gain."""
        names = [name for name in ("gain", "read_noise") if name in self.settings]
        given = {name: per_image(self.setting(name, x), x, name, x.ndim - 2) for name in names}
        given = {name: divided(value, unit) for name, value in given.items()}
        if "gain" not in given or (sigma is None and "read_noise" not in given):
            variance, slope = fit_poisson_gaussian(x)
        gain = given["gain"] if "gain" in given else slope * self.setting("shot_gain", x)
        if sigma is not None:
            variance = channel_mean(sigma * sigma)
            return variance, gain * variance.detach().sign()
        if "read_noise" in given:
            return (gain * mean).clamp(min=0) + given["read_noise"] ** 2, gain
        # The variance that remains in the darkest regions is treated as read noise.
        above_dark = mean - window_mean(x, 5).amin(spatial_axes(x), keepdim=True)
        read = torch.maximum(variance - slope * above_dark, 0.01 * variance)
        return read * self.setting("read_gain", x) ** 2 + gain * above_dark, gain
