"""Richardson-Lucy deconvolution, for images with Poisson (photon) noise."""

from functools import partial
from itertools import islice
from typing import Any

import torch
from torch import Tensor

from ..backend.records import with_fields
from ..base.measurements import Measurements
from ..core.settings import Learnable
from ..inputs.arguments import Numbers, choice, integer, short_repr
from ..inputs.docstrings import with_shared_arguments
from ..noise.working_range import divided
from ..ops.axes import spatial_axes
from ..ops.guarded import safe_divisor
from ..ops.windows import window_mean
from ..preprocess.saturation import Saturation
from ..tiling.strips import sample_strips
from ..tiling.tiles import Tile, with_progress
from ..tunable import Tunable
from .common.deblurrer import BORDERS, Deblurrer
from .common.observation import Observation, observe
from .common.richardson_lucy_iteration import Iterates, estimate_at, richardson_lucy_iterates
from .common.stopping import first_minimum, risks, stopped_at

_MAX_ITERATIONS = 100_000


@with_shared_arguments
class RichardsonLucy(Deblurrer):
    """Maximum-likelihood deconvolution for Poisson noise, stopped before it fits the noise.

    Pixel values are treated as counts above `background`. Unlike other modules, it is therefore
    invariant to an offset only if `background` is offset too. Channels are deblurred separately.

    Args:
        iterations: The number of iterations. Giving it selects the textbook method, as in
            scikit-image, with no special treatment of saturated pixels. By default each image and
            channel stops at the iteration with the lowest estimated error.
        background: A lower bound on the result, such as the camera's offset or the sky level: one
            number, or one per channel. By default 0, or the lowest local mean if that is negative.
        accelerate: Whether to use momentum, with which n iterations equal about n²/8 plain ones. By
            default it is used only when `iterations` is not given.
        max_iterations: The upper limit on the automatically chosen number of iterations.
        border: `"unknown"`, `"no-fill"` or `"periodic"` as for the other deblurrers, or `"zero"`
            for no light from outside the frame, as scikit-image assumes.
        sigma: The standard deviation of the noise, in the image's units. It is used only to choose
            the number of iterations. If None, it is estimated.
        color: Has no effect, because channels are never mixed.

    Learnable: `sigma`, `background` if given.

    Notes:
        It suits photon counts, such as images of stars and cells. On photographs with Gaussian
        noise it is the least accurate deblurrer here. The run time grows with the number of
        iterations, and choosing that number takes a further pass. Set `background` first.

    See Also:
        - `PlugAndPlayDeconvolution`: More accurate on photon counts too, with a trained prior.
        - `ForWaRD`: More accurate on photographs.

    References:
        - William Hadley Richardson, "Bayesian-Based Iterative Method of Image Restoration". Journal
          of the Optical Society of America, 62(1), 55–59, 1972. doi:10.1364/JOSA.62.000055.
        - L. B. Lucy, "An iterative technique for the rectification of observed distributions". The
          Astronomical Journal, 79(6), 745–754, 1974. doi:10.1086/111605.
        - M. Bertero and P. Boccacci, "A simple method for the reduction of boundary effects in the
          Richardson-Lucy approach to image deconvolution". Astronomy & Astrophysics, 437(1),
          369–374, 2005. doi:10.1051/0004-6361:20052717. The treatment of the borders.
        - R. Giryes, M. Elad and Y. C. Eldar, "The Projected GSURE for Automatic Parameter Tuning in
          Iterative Shrinkage Methods". Applied and Computational Harmonic Analysis, 2011.
          arXiv:1003.3985. The stopping rule.

    Examples:
        >>> import torch, torchdenoise as td
        >>> psf = td.psf.gaussian(1.5)
        >>> stars = 10 + 5000 * (torch.rand(64, 64) < 0.005)
        >>> counts = torch.poisson(td.psf.blur(stars.float(), psf).relu())
        >>> sharp = td.RichardsonLucy(psf, background=10)(counts)
    """

    background: Any
    _mixes_channels = False

    def __init__(
        self,
        psf: Numbers,
        iterations: int | None = None,
        *,
        background: Numbers | None = None,
        accelerate: bool | None = None,
        max_iterations: int = 100,
        border: str = "unknown",
        sigma: Numbers | None = None,
        color: str = "auto",
        learnable: Learnable = False,
        spatial_dims: int = 2,
    ) -> None:
        if background is None:
            self.background = None
        settings = [] if background is None else [Tunable("background", background, zero=True)]
        super().__init__(psf, border, sigma, color, learnable, *settings, spatial_dims=spatial_dims)
        self.iterations, self.max_iterations = iterations, max_iterations
        self.accelerate = accelerate

    def _checked(self, name: str, value: Any) -> Any:
        if name == "max_iterations" or (name == "iterations" and value is not None):
            return integer(name, value, maximum=_MAX_ITERATIONS)
        if name == "accelerate" and not isinstance(value, bool | None):
            raise TypeError(f"accelerate must be True, False or None; got {short_repr(value)}")
        if name == "border":
            return choice(name, value, (*BORDERS, "zero"))
        return super()._checked(name, value)

    def _is_fixed(self, name: str) -> bool:
        return name == "background" or super()._is_fixed(name)

    def _constant_fill(self, x: Tensor) -> Tensor | None:
        return super()._constant_fill(x) if self.iterations is None else None

    def _saturation(self, x: Tensor) -> Saturation:
        saturation = super()._saturation(x)
        return saturation if self.iterations is None else Saturation(saturation.minimum)

    def _analyze(self, x: Tensor, given: Measurements) -> Measurements:
        known = self._observe(x, given)
        known = with_fields(known, statistics={"background": self._background(x, known)})
        if self.iterations is not None:
            return known
        known = self._measure_noise(x, known)
        background, stop = known.statistics["background"], self._stopping_iteration(x, known)
        return with_fields(known, statistics={"background": background, "stop": stop})

    def _background(self, x: Tensor, known: Measurements) -> Tensor:
        dims = self._spatial_ndim
        if "background" not in self.settings:  # Averaged, so that read noise does not lower it.
            means = window_mean(observe(x, known, sample_strips).pixels, 5, 1, dims)
            return means.amin(spatial_axes(x), keepdim=True).clamp(max=0)
        levels = self.setting("background", known.saturation.minimum).reshape(-1, *[1] * dims)
        if len(levels) not in (1, x.shape[1]):
            raise ValueError(
                f"background has {len(levels)} values, but the image has {x.shape[1]} channel(s)"
            )
        return divided(levels[None], known.unit)

    def _stopping_iteration(self, x: Tensor, known: Measurements) -> Tensor:
        """Return the iteration with the lowest estimated error over all tiles, per channel."""
        tiles, iterate = self._plan(x, known), partial(self._iterates, known)
        with torch.no_grad():
            if len(tiles) == 1:
                stop = first_minimum(risks(iterate, x, known, tiles[0]))
            else:
                curves = [list(risks(iterate, x, known, tile)) for tile in with_progress(tiles)]
                stop = first_minimum(iter(torch.stack(list(map(torch.stack, curves))).sum(0)))
        # The start is a constant, which has a low error if all is faint, but none of the flux.
        stop = stop.clamp(min=1)
        # This factor is 1. Its gradient expresses that more noise means an earlier stop.
        sigma = safe_divisor(known.rms_sigma)
        return stop * (sigma.detach() / sigma)

    def _deblur(self, observed: Observation, measurements: Measurements, tile: Tile) -> Tensor:
        estimates = self._iterates(measurements, observed)
        if self.iterations is None:
            return stopped_at(measurements.statistics["stop"], estimates)
        return estimate_at(self.iterations, estimates)

    def _iterates(self, known: Measurements, observed: Observation) -> Iterates:
        background = known.statistics["background"]
        shift = -torch.minimum(known.saturation.minimum, background).clamp(max=0)
        accelerate = self.iterations is None if self.accelerate is None else self.accelerate
        settings = known.psf, background, shift, self.border, accelerate
        count = (self.iterations or self.max_iterations) + 1
        return islice(richardson_lucy_iterates(observed, *settings), count)
