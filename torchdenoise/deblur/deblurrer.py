"""What the deblurrers share: the PSF, the borders, and a model of the image's spectrum."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from torch import Tensor, nn

from ..backend.records import changed
from ..base import Denoiser, Learnable
from ..core.groups import in_groups
from ..core.tiles import Tile, in_tiles
from ..inputs.arguments import Numbers, choice
from ..inputs.images import as_float
from ..ops.borders import corner
from ..ops.channels import take_away
from ..ops.color import BASIS, to_opponent
from ..ops.geometry import Size
from ..ops.guarded import root
from ..ops.statistics import plane_mean
from ..tunable import Tunable
from .fourier import checked_psf, laplacian, psf_for, regularised_inverse, transfer_function
from .margins import with_margins, without_ramp
from .spectrum import PowerLaw, fit_power_law


class Problem(NamedTuple):
    """What a `Deblurrer` is given to solve.

    Attributes:
        y: `(N, C, H, W)` channels of mean 0 that are, or have been extended to be, circularly
            blurred.
        blur: The PSF's spectrum, as `torch.fft.rfft2` gives that of `y`.
        sigma: `(N, C, 1, 1)`, or what broadcasts to it.
        fit_law: Fits a power law to the sharp image's spectrum, which `law` is short for.
        size: That of the part of `y` that was observed.
        opponent: Whether the channels are luminance and chroma.
    """

    y: Tensor
    blur: Tensor
    sigma: Tensor
    fit_law: Callable[[], PowerLaw]
    size: Size
    opponent: bool

    @property
    def law(self) -> PowerLaw:
        return self.fit_law()

    def wiener_filter(self, regularization: Tensor | float = 1.0) -> Tensor:
        """The spectrum of the Wiener filter for `regularization` times the noise power."""
        penalty = regularization * self.law.noise_to_signal(laplacian(self.y))
        return regularised_inverse(self.blur, penalty)


class Deblurrer(Denoiser):
    """The base of the deblurrers. It deals with σ, colour and the borders of the frame.

    A subclass writes `deconvolve`.

    Args:
        psf: `(h, w)`, `(C, h, w)` or `(N, 1 or C, h, w)`, centred on `[h // 2, w // 2]`.
        border: `"unknown"`, or `"periodic"` for images that were blurred circularly.
        sigma, color, learnable, settings: As for `Denoiser`.

    >>> import torch, torchdenoise as td
    >>> class Bold(td.Deblurrer):
    ...     def deconvolve(self, problem):
    ...         spectrum = torch.fft.rfft2(problem.y) * problem.wiener_filter(0.5)
    ...         return torch.fft.irfft2(spectrum, problem.y.shape[-2:])
    >>> Bold(td.psf.disk(2))(torch.rand(3, 40, 40)).shape
    torch.Size([3, 40, 40])
    """

    psf: Tensor
    _group = 2**18

    def __init__(
        self,
        psf: Numbers,
        border: str = "unknown",
        sigma: Numbers | None = None,
        color: str = "auto",
        learnable: Learnable = False,
        *settings: Tunable,
    ) -> None:
        super().__init__(sigma, color, learnable, *settings)
        self.border = border
        psf = checked_psf(psf)
        if isinstance(psf, nn.Parameter):
            self.register_parameter("psf", psf)
        else:
            self.register_buffer("psf", psf)

    def _checked(self, name: str, value: Any) -> Any:
        if name == "border":
            return choice(name, value, ("unknown", "periodic"))
        if name == "psf":
            return (
                checked_psf(value) if isinstance(value, Tensor) else checked_psf(value).to(self.psf)
            )
        return super()._checked(name, value)

    def deconvolve(self, problem: Problem) -> Tensor:
        """The sharp channels, of the shape of `problem.y`."""
        raise NotImplementedError(f"{type(self).__name__} must define deconvolve(problem)")

    def _mixes_channels(self, x: Tensor) -> bool:
        # Channels that are blurred differently cannot be mixed.
        return super()._mixes_channels(x) and (self.psf.ndim == 2 or self.psf.shape[-3] == 1)

    def _process(self, x: Tensor, sigma: Tensor | None) -> Tensor:
        x, layout = as_float(x), self._layout(x, self.halo)

        def run(x: Tensor, sigma: Any, psf: Tensor) -> Tensor:
            noise, opponent, *_ = self._measure(x, sigma, layout)

            def deblurred(tile: Tile) -> Tensor:
                channels = to_opponent(tile.of(x)) if opponent else tile.of(x)
                removed = self._blur_and_noise(channels, tile.of(noise), psf, opponent)
                return take_away(tile.of(x), removed, BASIS if opponent else None)

            return in_tiles(deblurred, layout)

        return in_groups(run, x, sigma, psf_for(self.psf, x), most=self._group)

    def _blur_and_noise(self, x: Tensor, sigma: Tensor, psf: Tensor, opponent: bool) -> Tensor:
        size, dims = tuple(x.shape[2:]), x.ndim - 2
        x = x - corner(x, (1,) * dims)  # Makes a constant image exactly zero.
        x = x - plane_mean(x, dims)
        if sigma.shape[2:] != (1,) * dims:  # A Fourier filter is the same everywhere.
            sigma = root(plane_mean(sigma * sigma, dims))
        if self.border == "periodic":
            fit = partial(fit_power_law, x, psf, sigma)
            problem = Problem(x, transfer_function(psf, x), sigma, fit, size, opponent)
            return x - self.deconvolve(problem)
        x, added = without_ramp(x, psf)
        law = fit_power_law(x, psf, sigma)
        # The margin is a guess, whose error acts as a little noise even where there is none.
        law = changed(law, noise_ratio=law.noise_ratio + 1e-4)
        y = with_margins(x, psf, law)
        problem = Problem(y, transfer_function(psf, y), sigma, lambda: law, size, opponent)
        return x + added - corner(self.deconvolve(problem), size)
