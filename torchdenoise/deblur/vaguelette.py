"""Space-frequency adaptive deconvolution with vaguelettes, of Jun, Lee, Kim and Paik (2009)."""

from typing import ClassVar

import torch
from torch import Tensor

from ..backend.dispatch import pointwise, recomputed
from ..core.settings import Learnable
from ..inputs.arguments import Numbers, only_planes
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
    """For each band: the low band's local variance v beyond the noise, and its factor s.

    s·v averages to `gain` times the band's own ratio of signal to noise, by its mean `energy`.
    """
    moments = [window_mean(x, _VARIANCE_WINDOW, spacing)[:, :, None] for x in (low, low.square())]
    variance, mean = _variance_beyond(noise, *moments), plane_mean(noise)
    signal = (energy - mean).clamp(min=0)
    return variance, gain * signal / positive(plane_mean(variance) + 1e-3 * mean)


@pointwise
def _variance_beyond(noise: Tensor, mean: Tensor, mean_square: Tensor) -> Tensor:
    return (mean_square.addcmul(mean, mean, value=-1) - noise).relu()


def block_entropy(high: Tensor, unit: Tensor, spacing: int) -> tuple[Tensor, Tensor]:
    """−Σ p·ln p, up to a constant, with p the normalised squares in the block around each value.

    Also returns each block's energy, times `unit`.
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


def rival_entropy(entropy: Tensor) -> Tensor:
    """For LH that of HL, for HL that of LH, and for HH the larger of both."""
    lh, hl, _ = entropy.unbind(-3)
    return torch.stack([hl, lh, torch.maximum(lh, hl)], -3)


@pointwise
def _shrunk(
    high: Tensor,
    noise: Tensor,
    variance: Tensor,
    factor: Tensor,
    entropy: Tensor,
    rival: Tensor,
    total: Tensor,
    unit: Tensor,
    strength: Tensor,
) -> tuple[Tensor, Tensor]:
    """What steps 2 and 3 remove, and their gain. Entropy counts as far as a block is noise."""
    flat = noise / torch.addcmul(positive(noise), variance, factor)
    excess = (noise * unit / total).clamp(max=1) * (entropy - rival).relu()
    gain = (1 - flat) * (flat + torch.exp(excess * -strength))
    return high - high * gain, gain


def smoothed_along_edges(high: Tensor, amount: Tensor) -> Tensor:
    """Smooth LH across, HL down and HH both ways by the taps (t, 1 − 2t, t), t being `amount`.

    Without decimation, that is the same as smoothing the functions that synthesise the bands.
    """

    def smooth(band: Tensor, index: int, dim: int) -> Tensor:
        return _blended(band, band.roll(1, dim), band.roll(-1, dim), amount[:, :, index])

    lh, hl, hh = high.unbind(-3)
    return torch.stack([smooth(lh, 0, -1), smooth(hl, 1, -2), smooth(smooth(hh, 2, -1), 2, -2)], -3)


@pointwise
def _blended(own: Tensor, before: Tensor, after: Tensor, amount: Tensor) -> Tensor:
    return own.lerp((before + after) / 2, 2 * amount)


@recomputed
def removed_from_level(
    low: Tensor,
    high: Tensor,
    noise: Tensor,
    spacing: int,
    edges: Tensor,
    entropy: Tensor,
    smoothing: Tensor | None,
) -> tuple[Tensor, Tensor]:
    """What the four steps take from a level's bands, and the share of noise power that is left."""
    energy = plane_power(high)
    unit = 1 / safe_divisor(energy + noise)
    entropies, total = block_entropy(high, unit, spacing)
    terms = *activity(low, energy, noise, spacing, edges), entropies, rival_entropy(entropies)
    removed, gain = _shrunk(high, noise, *terms, total, unit, entropy)
    if smoothing is not None:
        blur = smoothing * noise / torch.maximum(energy, positive(noise))
        removed = high - smoothed_along_edges(high - removed, blur / (1 + blur) / 3)
    return removed, plane_power(gain).mean(-3)


@with_shared_arguments
class VagueletteDeconvolution(Deblurrer, HasBasis):
    """Shrinks the blurred image's wavelet bands, then synthesises with deconvolved wavelets.

    1. The low band's local variance v gives α = 1/(1 + s·v): 1 on flat ground, 0 on edges.
    2. The flat part α·d of each band is shrunk by 1 − α.
    3. The edge part (1 − α)·d is attenuated where the band's block entropy exceeds its rivals'.
    4. The finest level is synthesised by vaguelettes: wavelets smoothed along the edge direction
       and passed through the regularised inverse of the blur.

    Each step's strength follows from σ and the image; the arguments scale it.

    Args:
        edges: The factor on s. More keeps more detail.
        entropy: How strongly step 3 attenuates; 0 leaves it out.
        smoothing: How much step 4 smooths; 0 leaves it out.
        regularization: The share of the Wiener filter's regularisation that the inverse keeps
            where shrinkage has removed all the noise. It rises fourfold where none was removed.
        wavelet: Any discrete wavelet of PyWavelets.
        levels: The most scales to shrink.
        spatial_dims: Only 2: the method is defined for planes.
        caution: Another name for `regularization`.

    Learnable: `sigma`, `edges`, `entropy`, `smoothing`, `regularization`.

    References:
        Jun, Lee, Kim and Paik (2009), "Space-Frequency Adaptive Image Restoration Using
        Vaguelette-Wavelet Decomposition".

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
        only_planes(spatial_dims, type(self).__name__, "it follows edges across and down")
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
            part, left = removed_from_level(low, high, noise, bank.dilation, *settings)
            removed.append(part)
            if index == 0:  # The inverse must still hold down what the finest bands let through.
                regularization = regularization * (1 + 3 * left)
        denoised = y - self.basis.inverse(torch.zeros_like(low), removed, size)
        # Shrinkage has evened out much of the noise.
        evened = None if problem.noise_map is None else safe_sqrt(problem.noise_map)
        penalty = regularization * problem.noise_to_signal()
        return deconvolved(denoised, problem.blur, penalty, evened)
