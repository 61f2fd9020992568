"""The adaptive filter of Woo and Kim (2018), which estimates noise from local mixture models."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from ..backend.dispatch import checkpointed
from ..base.denoiser import Denoiser
from ..core.settings import Learnable, overridable
from ..inputs.arguments import (
    MAX_WINDOW,
    Numbers,
    choice,
    integer,
    limit_product,
    odd,
    require_2d,
)
from ..inputs.docstrings import with_shared_arguments
from ..io.progress import progress_bar
from ..noise.synthesis import as_generator
from ..ops.borders import crop_to
from ..ops.guarded import positive, safe_divisor, safe_sqrt
from ..ops.neighbours import map_patches, patches
from ..ops.steps import step_function
from ..ops.windows import window_moments
from ..tunable import Tunable
from .local_wiener import wiener_residual
from .mixture.gibbs import fit_gibbs
from .mixture.model import Fit
from .mixture.variational import fit_variational

Inference = Callable[[Tensor, Tensor], Fit]
_CHUNK = 2**20  # The number of values that are fitted at a time.
_TILE = 1024
_MAX_WINDOW, _MAX_WORK = 51, 2**24
_DEFAULTS = {
    "variational": {"iterations": 10, "stride": 4},
    "gibbs": {"iterations": 200, "stride": 1},
}
_MAXIMA = {"iterations": 100_000, "stride": MAX_WINDOW}


def summarise(infer: Inference, values: Tensor, sigma: Tensor) -> Tensor:
    """Fit a mixture to `(..., n)` values, and stack five statistics on the last axis.

    In the units of the values, they are: the log pseudo-marginal likelihood (LPML); the total
    variance; the variance within the components; the variance of the predicted values; and the
    centre's predicted value minus the mean of the predicted values.
    """
    count = values.shape[-1]
    values = values - values[..., count // 2, None]  # Makes a constant patch exactly zero.
    values = values - values.mean(-1, keepdim=True)
    total = (values * values).mean(-1, keepdim=True)
    # Variation far below the noise level need not be resolved, so the scale has a lower limit.
    scale = safe_divisor(safe_sqrt(torch.maximum(total, 1e-2 * sigma * sigma)))
    noise = (sigma / scale).square().clamp(min=1e-3)
    fit = infer((values / scale).reshape(-1, count), noise.reshape(-1, 1))
    score, within, predicted = (part.reshape(*total.shape[:-1], -1) for part in fit)
    predicted = (predicted - predicted.mean(-1, keepdim=True)) * scale
    between = (predicted * predicted).mean(-1, keepdim=True)
    centre = predicted[..., count // 2, None]
    return torch.cat((score - scale.log(), total, within * scale * scale, between, centre), -1)


_summarise_recomputed = checkpointed(summarise)


@with_shared_arguments
class DirichletAdaptiveFilter(Denoiser):
    """Lee's filter y − min(1, σt²/s²)·(y − m), with σt² estimated from a strip through the pixel.

    A Dirichlet-process mixture of Gaussians is fitted to a vertical and a horizontal strip, each
    `window` wide and `length` long. Normally the strip with the better leave-one-out score gives
    σt². Where noise is over half of both strips' variance, the other strip gives it. σ controls
    that choice, and sets the prior on the variance of the components.

    Args:
        window: The side of the filter's window, and the width of a strip, in pixels: odd, from 3 to
            51.
        length: The length of a strip, in pixels: odd, and at least `window`.
        gain: A factor on σt². Larger values smooth more.
        noise_from: `"within"`: σt² is `gain` times the variance within the components.
            `"predictive"`: a literal reading of the paper, which is close to a box blur.
        inference: `"variational"` is deterministic and differentiable. `"gibbs"` is the paper's
            sampler: it has no gradients, and suits only small crops.
        iterations: The number of variational updates (default 10) or Gibbs sweeps (default 200).
        stride: Strips are fitted this many pixels apart (4, or 1 for Gibbs) and interpolated.
        generator: A `torch.Generator` or a seed, for the Gibbs sampler.
        spatial_dims: Only 2: the method is defined for 2-D images.

    Learnable: `sigma`, `gain`.

    Notes:
        It is included to reproduce the paper. On strong noise it is a little more accurate than
        `LocalWiener`, for hundreds of times the work, and it has no advantage on noise that is not
        Gaussian. Change `gain` first. A larger `stride` saves time.

    See Also:
        - `LocalWiener`: The same filter with one noise level, and far faster.
        - `MixedPriorBayes`: Faster and more accurate on white noise, Gaussian or not.

    References:
        - Ho-young Woo and Yeong-hwa Kim, "Noise reduction algorithm for an image using
          nonparametric Bayesian method". The Korean Journal of Applied Statistics, 31(5), 555–572,
          2018. doi:10.5351/KJAS.2018.31.5.555. In Korean.
        - David M. Blei and Michael I. Jordan, "Variational inference for Dirichlet process
          mixtures". Bayesian Analysis, 1(1), 121–143, 2006. doi:10.1214/06-BA104. The variational
          inference.
        - Radford M. Neal, "Markov chain sampling methods for Dirichlet process mixture models".
          Journal of Computational and Graphical Statistics, 9(2), 249–265, 2000. The Gibbs sampler.

    Examples:
        >>> import pywt.data, torch, torchdenoise as td
        >>> noisy = td.add_noise(torch.tensor(pywt.data.camera()[96:160, 224:288]) / 255, 0.1)
        >>> result = td.DirichletAdaptiveFilter(length=15)(noisy)
    """

    iterations: Any
    stride: Any

    def __init__(
        self,
        window: int = 5,
        *,
        length: int = 25,
        gain: Numbers = 1.3,
        noise_from: str = "within",
        inference: str = "variational",
        iterations: int | None = None,
        stride: int | None = None,
        generator: torch.Generator | int | None = None,
        sigma: Numbers | None = None,
        color: str = "auto",
        learnable: Learnable = False,
        spatial_dims: int = 2,
    ) -> None:
        require_2d(spatial_dims, type(self).__name__, "its strips run along rows and columns")
        super().__init__(sigma, color, learnable, Tunable("gain", gain, ()))
        self.window, self.length, self.noise_from = window, length, noise_from
        self.inference, self.iterations, self.stride = inference, iterations, stride
        self.generator = generator

    def _checked(self, name: str, value: Any) -> Any:
        value, names = self._check_argument(name, value), ("window", "length", "iterations")
        if name in names:
            sizes = dict.fromkeys(names, 1) | vars(self) | {name: value}
            limit_product(" × ".join(names), [sizes[key] for key in names], _MAX_WORK)
        return value

    def _check_argument(self, name: str, value: Any) -> Any:
        match name:
            case "window":
                return odd(name, value, 3, min(_MAX_WINDOW, getattr(self, "length", _MAX_WINDOW)))
            case "length":
                return odd(name, value, self.window)
            case "noise_from":
                return choice(name, value, ("within", "predictive"))
            case "inference":
                return choice(name, value, _DEFAULTS)
            case "iterations" | "stride":
                default = _DEFAULTS[self.inference][name]
                return integer(name, default if value is None else value, maximum=_MAXIMA[name])
            case "generator":
                as_generator(value, torch.device("cpu"), name)
        return super()._checked(name, value)

    @overridable
    def halo(self) -> int:
        return self.length // 2 + self.stride

    @overridable
    def grid(self) -> int:
        return self.stride

    @property
    def _largest_tile(self) -> int | None:  # type: ignore[override]
        return _TILE if self.inference == "variational" else None

    def residual(self, x: Tensor, sigma: Tensor) -> Tensor:
        if self.inference == "variational":
            infer = partial(fit_variational, iterations=self.iterations)
            return self._filter(x, sigma, partial(_summarise_recomputed, infer))
        values = 2 * patches(x, (self.window, self.length), self.stride).numel()
        values += x.numel() * self.window**2 * (self.noise_from == "predictive")
        cost = f"Gibbs: {self.iterations} sweeps over {values:,} values"
        with progress_bar(cost, values * self.iterations, " draws", announce=True) as bar:
            generator = as_generator(self.generator, x.device)
            sample = partial(fit_gibbs, sweeps=self.iterations, generator=generator)
            return self._filter(x, sigma, partial(summarise, partial(sample, on_sweep=bar.update)))

    def _filter(self, x: Tensor, sigma: Tensor, fit: Callable[..., Tensor]) -> Tensor:
        noise = self._strip_noise(x, sigma, fit) * self.setting("gain", x)
        if self.noise_from == "within":
            return wiener_residual(x, noise, self.window) * sigma.detach().sign()
        square = patches(x, (self.window, self.window))
        *_, variance, offset = map_patches(fit, square, sigma, max_values=_CHUNK).unbind(-1)
        kept = offset * (1 - noise / torch.maximum(variance, positive(noise)))
        return (window_moments(x, self.window)[0] - kept) * sigma.detach().sign()

    def _strip_noise(self, x: Tensor, sigma: Tensor, fit: Callable[..., Tensor]) -> Tensor:
        """Estimate the noise variance σt² at every pixel."""
        if sigma.shape[-2:] != (1, 1):
            sigma = patches(sigma.expand(x.shape), (1, 1), self.stride)[..., 0, 0]
        vertical, horizontal = (
            map_patches(fit, patches(x, shape, self.stride), sigma, max_values=_CHUNK)
            for shape in ((self.length, self.window), (self.window, self.length))
        )
        vertical_wins = vertical[..., :1] > horizontal[..., :1]
        index = 2 if self.noise_from == "within" else 3
        better = torch.where(vertical_wins, vertical, horizontal)[..., index]
        worse = torch.where(vertical_wins, horizontal, vertical)[..., index]
        has_features = step_function(
            torch.maximum(vertical[..., 1], horizontal[..., 1]), 2 * sigma * sigma
        )
        noise = worse + has_features * (better - worse)
        size = [(count - 1) * self.stride + 1 for count in noise.shape[-2:]]
        noise = F.interpolate(noise, size, mode="bilinear", align_corners=True)
        return crop_to(noise, tuple(x.shape[-2:]))
