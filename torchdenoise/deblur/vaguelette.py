"""Space-frequency adaptive deconvolution with vaguelettes, of Jun, Lee, Kim and Paik (2009)."""

import torch
from torch import Tensor

from ..base import Learnable
from ..inputs.arguments import Numbers
from ..ops.filterbank import analyse
from ..ops.guarded import nonzero, positive
from ..ops.statistics import mean_square
from ..ops.windows import window_mean
from ..tunable import Tunable
from ..wavelets import SWT, HasBasis
from .deblurrer import Deblurrer, Problem
from .fourier import filtered

_VARIANCE_WINDOW = 3
_ENTROPY_WINDOW = 5


def flatness(low: Tensor, high: Tensor, noise: Tensor, spacing: int, gain: Tensor) -> Tensor:
    """α = 1/(1 + s·v) for each band, where v is the low band's local variance beyond the noise.

    s·v averages to `gain` times the band's own ratio of signal to noise.
    """
    mean = window_mean(low, _VARIANCE_WINDOW, spacing)
    variance = (window_mean(low * low, _VARIANCE_WINDOW, spacing) - mean * mean)[:, :, None]
    variance = (variance - noise).clamp(min=0)
    share = variance / positive(variance.mean((-2, -1), keepdim=True) + 1e-3 * noise)
    signal = gain * (mean_square(high) - noise).clamp(min=0) * share
    return noise / positive(noise + signal)


def block_entropy(high: Tensor, noise: Tensor, spacing: int) -> tuple[Tensor, Tensor]:
    """−Σ p·ln p, up to a constant, with p the normalised squares in the block around each value.

    Also returns the share of each block's energy that noise accounts for.
    """
    scale = nonzero(mean_square(high) + noise)
    energy, noise = high * high / scale + 1e-6, noise / scale
    total = window_mean(energy, _ENTROPY_WINDOW, spacing)
    entropy = total.log() - window_mean(energy * energy.log(), _ENTROPY_WINDOW, spacing) / total
    return entropy, noise / torch.maximum(total, noise)


def entropy_excess(entropy: Tensor) -> Tensor:
    """How far LH's entropy exceeds HL's, HL's exceeds LH's, and HH's exceeds both; at least 0."""
    lh, hl, hh = entropy.unbind(-3)
    return torch.stack([lh - hl, hl - lh, hh - torch.maximum(lh, hl)], -3).clamp(min=0)


def smoothed_along_edges(high: Tensor, amount: Tensor) -> Tensor:
    """Smooth LH across, HL down and HH both ways by the taps (t, 1 − 2t, t), t being `amount`.

    Without decimation, that is the same as smoothing the functions that synthesise the bands.
    """

    def smooth(band: Tensor, index: int, dim: int) -> Tensor:
        return band.lerp((band.roll(1, dim) + band.roll(-1, dim)) / 2, 2 * amount[:, :, index])

    lh, hl, hh = high.unbind(-3)
    return torch.stack([smooth(lh, 0, -1), smooth(hl, 1, -2), smooth(smooth(hh, 2, -1), 2, -2)], -3)


class VagueletteDeconvolution(Deblurrer, HasBasis):
    """Shrinks the blurred image's wavelet bands, then synthesises with deconvolved wavelets.

    1. The low band's local variance v gives α = 1/(1 + s·v): 1 on flat ground, 0 on edges.
    2. The flat part α·d of each band is shrunk by 1 − α.
    3. The edge part (1 − α)·d is attenuated where the band's block entropy exceeds its rivals'.
    4. The finest level is synthesised by vaguelettes: wavelets smoothed along the edge direction
       and passed through the regularised inverse of the blur.

    Each step's strength follows from σ and the image; the arguments scale it.

    Args:
        edges: The factor on s.
        entropy: How strongly step 3 attenuates; 0 leaves it out.
        smoothing: How much step 4 smooths; 0 leaves it out.
        caution: The share of the Wiener filter's regularisation that the inverse keeps where
            shrinkage has removed all the noise. It rises fourfold where none was removed.

    Learnable: `sigma`, `edges`, `entropy`, `smoothing`, `caution`.

    >>> import torch, torchdenoise as td
    >>> sharp = torch.eye(4).repeat_interleave(12, 0).repeat_interleave(12, 1)
    >>> blurred = td.add_noise(td.psf.blur(sharp, td.psf.disk(2)), 0.005, seed=0)
    >>> restored = VagueletteDeconvolution(td.psf.disk(2))(blurred)
    >>> bool(td.psnr(restored, sharp) > td.psnr(blurred, sharp) + 3)
    True
    """

    def __init__(
        self,
        psf: Numbers,
        *,
        edges: Numbers = 2.0,
        entropy: Numbers = 1.0,
        smoothing: Numbers = 1.0,
        caution: Numbers = 0.2,
        wavelet: str = "sym4",
        levels: int = 4,
        border: str = "unknown",
        sigma: Numbers | None = None,
        color: str = "auto",
        learnable: Learnable = False,
    ) -> None:
        settings = (
            Tunable("edges", edges, ()),
            Tunable("entropy", entropy, (), zero=True),
            Tunable("smoothing", smoothing, (), zero=True),
            Tunable("caution", caution, ()),
        )
        super().__init__(psf, border, sigma, color, learnable, *settings)
        self.basis = SWT(wavelet, levels, "periodization")

    def _deconvolve(self, problem: Problem) -> Tensor:
        y = low = problem.y
        size = y.shape[-2], y.shape[-1]
        edges, entropy, smoothing, caution = (
            self.settings[name](y) for name in ("edges", "entropy", "smoothing", "caution")
        )
        removed = []
        for index, bank in enumerate(self.basis.banks(size)):
            low, high = analyse(low, bank)
            noise = (problem.sigma[:, :, None] * self.basis.gains_for(y)[index]).square()
            flat = flatness(low, high, noise, bank.dilation, edges)
            entropies, noise_share = block_entropy(high, noise, bank.dilation)
            attenuation = torch.exp(-entropy * noise_share * entropy_excess(entropies))
            gain = (1 - flat) * (flat + attenuation)
            kept = high * gain
            if index == 0:
                # The inverse must still hold down whatever noise the finest bands let through.
                caution = caution * (1 + 3 * mean_square(gain).mean(-3))
                blur = smoothing * noise / torch.maximum(mean_square(high), positive(noise))
                kept = smoothed_along_edges(kept, blur / (1 + blur) / 3)
            removed.append(high - kept)
        denoised = y - self.basis.inverse(torch.zeros_like(low), removed, size)
        return filtered(denoised, problem.wiener_filter(caution))
