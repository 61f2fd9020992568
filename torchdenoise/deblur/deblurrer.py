"""What the deblurrers share: the PSF, the borders, and a model of the image's spectrum."""

from functools import partial
from typing import Any, NamedTuple

from torch import Tensor, nn

from ..base import Denoiser, Learnable
from ..inputs.arguments import Numbers, choice
from ..ops.groups import in_groups
from ..ops.guarded import root
from ..tunable import Tunable
from .fourier import checked_psf, laplacian, psf_for, regularised_inverse, transfer_function
from .margins import with_margins, without_ramp
from .spectrum import PowerLaw, fit_power_law

_GROUP = 2**18  # Pixels at a time: each has dozens of temporaries.


class Problem(NamedTuple):
    """Images `y` that are, or have been extended to be, circularly blurred.

    `blur` is the PSF's spectrum, and `sigma` has one value a plane. `size` is that of the
    part of `y` that was observed, and `opponent` tells whether it is luminance and chroma.
    """

    y: Tensor
    blur: Tensor
    sigma: Tensor
    law: PowerLaw
    size: tuple[int, int]
    opponent: bool

    def wiener_filter(self, caution: Tensor) -> Tensor:
        """The Wiener filter for `caution` times the noise power."""
        return regularised_inverse(self.blur, caution * self.law.noise_to_signal(laplacian(self.y)))


class Deblurrer(Denoiser):
    """A `Denoiser` for blurred images, whose subclass implements only `_deconvolve`."""

    psf: Tensor

    def __init__(
        self,
        psf: Numbers,
        border: str,
        sigma: Numbers | None,
        color: str,
        learnable: Learnable,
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

    def _deconvolve(self, problem: Problem) -> Tensor:
        raise NotImplementedError

    def _process(self, x: Tensor, sigma: Tensor | None) -> Tensor:
        return in_groups(self._deblur, x, sigma, psf_for(self.psf, x), most=_GROUP)

    def _deblur(self, x: Tensor, sigma: Tensor | None, psf: Tensor) -> Tensor:
        # Channels that are blurred differently cannot be mixed.
        mix = self.color == "auto" and psf.shape[1] == 1 and x.shape[1] == 3
        return self._subtract(partial(self._blur_and_noise, psf, mix), x, sigma, mix)

    def _blur_and_noise(self, psf: Tensor, opponent: bool, x: Tensor, sigma: Tensor) -> Tensor:
        size = x.shape[-2], x.shape[-1]
        x = x - x[..., :1, :1]  # Makes a constant image exactly zero.
        x = x - x.mean((-2, -1), keepdim=True)
        if sigma.shape[-2:] != (1, 1):  # A Fourier filter is the same everywhere.
            sigma = root((sigma * sigma).mean((-2, -1), keepdim=True))
        if self.border == "periodic":
            fixed = "regularization" in self.settings  # Then nothing reads the law.
            law = PowerLaw(sigma, sigma) if fixed else fit_power_law(x, psf, sigma)
            return x - self._deconvolve(
                Problem(x, transfer_function(psf, x), sigma, law, size, opponent)
            )
        x, added = without_ramp(x, psf)
        law = fit_power_law(x, psf, sigma)
        # The margin is a guess, whose error acts as a little noise even where there is none.
        law = law._replace(noise_ratio=law.noise_ratio + 1e-4)
        y = with_margins(x, psf, law)
        sharp = self._deconvolve(Problem(y, transfer_function(psf, y), sigma, law, size, opponent))
        return x + added - sharp[..., : x.shape[-2], : x.shape[-1]]
