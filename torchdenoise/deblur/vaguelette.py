"""Space-frequency adaptive deconvolution with vaguelettes, by Jun, Lee, Kim and Paik (2009)."""

from typing import ClassVar

import torch
from torch import Tensor

from ..backend.dispatch import checkpointed, pointwise
from ..core.settings import Learnable
from ..inputs.arguments import Numbers, require_2d
from ..inputs.docstrings import with_shared_arguments
from ..ops.filterbank import analyse
from ..ops.guarded import positive, safe_divisor, safe_sqrt
from ..ops.statistics import plane_mean, plane_power
from ..ops.windows import window_mean
from ..tunable import Tunable
from ..wavelets import SWT, HasBasis
from .common.deblurrer import Deblurrer
from .common.problem import Problem, deconvolved

_VARIANCE_WINDOW = 3
_ENTROPY_WINDOW = 5


def activity(
    low: Tensor, energy: Tensor, noise: Tensor, spacing: int, gain: Tensor
) -> tuple[Tensor, Tensor]:
    """Return, per band, the low band's local variance v in excess of the noise, and a scale s.

    The mean of s·v is `gain` times the band's signal-to-noise ratio, from its mean `energy`.
    """
    moments = [window_mean(x, _VARIANCE_WINDOW, spacing)[:, :, None] for x in (low, low.square())]
    variance, mean = _excess_variance(noise, *moments), plane_mean(noise)
    signal = (energy - mean).clamp(min=0)
    return variance, gain * signal / positive(plane_mean(variance) + 1e-3 * mean)


@pointwise
def _excess_variance(noise: Tensor, mean: Tensor, mean_square: Tensor) -> Tensor:
    return (mean_square.addcmul(mean, mean, value=-1) - noise).relu()


def block_entropy(high: Tensor, unit: Tensor, spacing: int) -> tuple[Tensor, Tensor]:
    """Return the entropy −Σ p·ln p, up to a constant, and the energy times `unit`, of each block.

    p is the squared coefficients in the block around each position, normalised to sum to 1.
    """
    total, weighted = (window_mean(x, _ENTROPY_WINDOW, spacing) for x in _squares(high, unit))
    return _entropy(total, weighted), total


@pointwise
def _squares(high: Tensor, unit: Tensor) -> tuple[Tensor, Tensor]:
    squares = high.square() * unit + 1e-6
    return squares, squares * squares.log()


@pointwise
def _entropy(total: Tensor, weighted: Tensor) -> Tensor:
    return total.log() - weighted / total


def competing_entropy(entropy: Tensor) -> Tensor:
    """Return the entropy to compare each band with: HL for LH, LH for HL, their maximum for HH."""
    lh, hl, _ = entropy.unbind(-3)
    return torch.stack([hl, lh, torch.maximum(lh, hl)], -3)


@pointwise
def _shrinkage_residual(
    high: Tensor,
    noise: Tensor,
    variance: Tensor,
    factor: Tensor,
    entropy: Tensor,
    other_entropy: Tensor,
    total: Tensor,
    unit: Tensor,
    strength: Tensor,
) -> tuple[Tensor, Tensor]:
    """Return what steps 2 and 3 remove, and their gain. Entropy is weighted by noise fraction."""
    flat = noise / torch.addcmul(positive(noise), variance, factor)
    excess = (noise * unit / total).clamp(max=1) * (entropy - other_entropy).relu()
    gain = (1 - flat) * (flat + torch.exp(excess * -strength))
    return high - high * gain, gain


def smooth_along_edges(high: Tensor, amount: Tensor) -> Tensor:
    """Smooth LH horizontally, HL vertically and HH both ways by (t, 1 − 2t, t), with t = `amount`.

    In an undecimated transform, this is the same as smoothing the synthesis functions.
    """

    def smooth(band: Tensor, index: int, dim: int) -> Tensor:
        return _three_tap_filter(band, band.roll(1, dim), band.roll(-1, dim), amount[:, :, index])

    lh, hl, hh = high.unbind(-3)
    return torch.stack([smooth(lh, 0, -1), smooth(hl, 1, -2), smooth(smooth(hh, 2, -1), 2, -2)], -3)


@pointwise
def _three_tap_filter(centre: Tensor, before: Tensor, after: Tensor, amount: Tensor) -> Tensor:
    return centre.lerp((before + after) / 2, 2 * amount)


@checkpointed
def level_residual(
    low: Tensor,
    high: Tensor,
    noise: Tensor,
    spacing: int,
    edges: Tensor,
    entropy: Tensor,
    smoothing: Tensor | None,
) -> tuple[Tensor, Tensor]:
    """Return what the four steps remove from one level, and the fraction of noise power left."""
    energy = plane_power(high)
    unit = 1 / safe_divisor(energy + noise)
    entropies, total = block_entropy(high, unit, spacing)
    terms = *activity(low, energy, noise, spacing, edges), entropies, competing_entropy(entropies)
    removed, gain = _shrinkage_residual(high, noise, *terms, total, unit, entropy)
    if smoothing is not None:
        blur = smoothing * noise / torch.maximum(energy, positive(noise))
        removed = high - smooth_along_edges(high - removed, blur / (1 + blur) / 3)
    return removed, plane_power(gain).mean(-3)


@with_shared_arguments
class VagueletteDeconvolution(Deblurrer, HasBasis):
    """Shrinks the blurred image's wavelet bands, then synthesises with deconvolved wavelets.

    1. The low band's local variance v gives α = 1/(1 + s·v): 1 in flat regions, 0 on edges.
    2. The flat part α·d of each band is shrunk by 1 − α.
    3. The edge part (1 − α)·d is attenuated where block entropy exceeds that of the other bands.
    4. The finest level is synthesised by vaguelettes: wavelets smoothed along the edge direction
       and passed through the regularised inverse of the blur.

    The strength of each step is derived from σ and the image; the arguments scale it.

    Args:
        edges: A factor on s. Larger values keep more detail.
        entropy: The strength of the attenuation in step 3; 0 disables it.
        smoothing: The strength of the smoothing in step 4; 0 disables it.
        regularization: The regularisation of the inverse, relative to the Wiener filter's, when
            shrinkage has removed all the noise. It is four times larger when none was removed.
        wavelet: Any discrete wavelet of PyWavelets.
        levels: The maximum number of wavelet levels to shrink.
        spatial_dims: Must be 2: the method is defined only for 2-D images.
        caution: An alias of `regularization`.

    Learnable: `sigma`, `edges`, `entropy`, `smoothing`, `regularization`.

    Notes:
        It is included to reproduce the paper. Its accuracy lies between that of the Wiener filter
        and that of `ForWaRD`, and it takes about twice as long as `ForWaRD`. Change
        `regularization` first; larger values give less noise and a less sharp result.

    See Also:
        - `ForWaRD`: More accurate, and faster.
        - `WienerDeconvolution`: Faster still, and a little less accurate.

    References:
        - Sinyoung Jun, Eunsung Lee, Sangjin Kim and Joonki Paik, "Space-Frequency Adaptive Image
          Restoration Using Vaguelette-Wavelet Decomposition". Paper 2009-46SP-6-12, 2009. In
          Korean.

    Examples:
        >>> import torch, torchdenoise as td
        >>> psf = td.psf.disk(2)
        >>> blurred = td.add_noise(td.psf.blur(torch.ones(48, 48).tril(), psf), 0.01)
        >>> sharp = td.VagueletteDeconvolution(psf)(blurred)
    """

    _stored_as: ClassVar = {"regularization": "caution"}

    def __init__(
        self,
        psf: Numbers,
        *,
        edges: Numbers = 2.0,
        entropy: Numbers = 1.0,
        smoothing: Numbers = 1.0,
        regularization: Numbers = 0.2,
        wavelet: str = "sym4",
        levels: int = 4,
        border: str = "unknown",
        sigma: Numbers | None = None,
        color: str = "auto",
        learnable: Learnable = False,
        spatial_dims: int = 2,
        caution: Numbers | None = None,
    ) -> None:
        require_2d(spatial_dims, type(self).__name__, "it smooths along rows and columns")
        settings = (
            Tunable("edges", edges, ()),
            Tunable("entropy", entropy, (), zero=True),
            Tunable("smoothing", smoothing, (), zero=True),
            Tunable("regularization", regularization if caution is None else caution, ()),
        )
        super().__init__(psf, border, sigma, color, learnable, *settings)
        self.basis = SWT(wavelet, levels, "periodization")

    def deconvolve(self, problem: Problem) -> Tensor:
        y = low = problem.y
        size = y.shape[-2], y.shape[-1]
        names = "edges", "entropy", "smoothing", "regularization"
        edges, entropy, smoothing, regularization = (self.setting(name, y) for name in names)
        removed, sigma = [], problem.sigma
        sigma = sigma if problem.noise_map is None else sigma * safe_sqrt(problem.noise_map)
        for index, bank in enumerate(self.basis._banks(size)):
            low, high = analyse(low, bank)
            noise = (sigma[:, :, None] * self.basis._gains_for(y)[index]).square()
            settings = edges, entropy, smoothing if index == 0 else None
            residual, noise_left = level_residual(low, high, noise, bank.dilation, *settings)
            removed.append(residual)
            if index == 0:  # The inverse must still suppress the noise left in the finest bands.
                regularization = regularization * (1 + 3 * noise_left)
        denoised = y - self.basis.inverse(torch.zeros_like(low), removed, size)
        # Shrinkage has made the noise more uniform, hence the square root.
        noise_map = None if problem.noise_map is None else safe_sqrt(problem.noise_map)
        penalty = regularization * problem.noise_to_signal()
        return deconvolved(denoised, problem.blur, penalty, noise_map)
